"""A closed tandem of two pass-and-swap queues

Each queue is order independent. A job that completes takes the place of the next job behind it
that it can swap with. That one does the same, and the last to be pushed out joins the other queue.
"""

from collections.abc import Iterator
from fractions import Fraction

import pfqn

Queue = tuple[int, ...]
State = tuple[Queue, Queue]
SWAPS = {frozenset(pair) for pair in ((0, 2), (1, 2), (1, 3))}
# For each queue, the servers that can take each class, and their speeds.
SERVERS = (({0}, {1}, {0, 1}, {1, 2}), ({0, 1}, {0}, {1}, {2}))
SPEEDS = ((1, 2, 3), (2, 1, 4))


def speed(queue: int, jobs: Queue) -> int:
    servers = set().union(*(SERVERS[queue][job] for job in jobs))
    return sum(SPEEDS[queue][server] for server in servers)


def completed(jobs: Queue, position: int) -> tuple[Queue, int]:
    """The jobs that stay, and the one that leaves."""
    staying, moving = list(jobs[:position]), jobs[position]
    for job in jobs[position + 1 :]:
        if {job, moving} in SWAPS:
            job, moving = moving, job
        staying.append(job)
    return tuple(staying), moving


def moves(state: State) -> Iterator[tuple[int, State]]:
    for queue, jobs in enumerate(state):
        for k in range(len(jobs)):
            staying, leaving = completed(jobs, k)
            other = (*state[1 - queue], leaving)
            rate = speed(queue, jobs[: k + 1]) - speed(queue, jobs[:k])
            yield rate, (other, staying) if queue else (staying, other)


def weight(state: State) -> Fraction:
    product = Fraction(1)
    for queue, jobs in enumerate(state):
        for k in range(len(jobs)):
            product /= speed(queue, jobs[: k + 1])
    return product


process = pfqn.Process.from_function(((0, 0, 0, 1, 1, 2, 2, 3, 3), ()), moves)

if __name__ == "__main__":
    print(pfqn.verify(process, weight=weight))
