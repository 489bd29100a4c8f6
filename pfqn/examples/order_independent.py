"""An order-independent loss queue

A job is served by all of the servers that can take its class and serve no job ahead of it. The
state is the sequence of the classes, the oldest first.
"""

from collections.abc import Iterator
from fractions import Fraction

import pfqn

Queue = tuple[str, ...]
ARRIVALS = {"a": Fraction(1), "b": Fraction(2), "c": Fraction(1, 2)}
SERVERS = {"a": {0}, "b": {0, 1}, "c": {1, 2}}
SPEEDS = (2, 3, 1)
ROOM = 6


def speed(jobs: Queue) -> int:
    """The total rate of these jobs, which does not depend on their order."""
    return sum(SPEEDS[server] for server in set().union(*(SERVERS[job] for job in jobs)))


def moves(jobs: Queue) -> Iterator[tuple[Fraction | int, Queue, str]]:
    if len(jobs) < ROOM:
        for job, rate in ARRIVALS.items():
            yield rate, (*jobs, job), "arrival"
    for k in range(len(jobs)):
        yield speed(jobs[: k + 1]) - speed(jobs[:k]), jobs[:k] + jobs[k + 1 :], "departure"


def weight(jobs: Queue) -> Fraction:
    product = Fraction(1)
    for k, job in enumerate(jobs):
        product *= ARRIVALS[job] / speed(jobs[: k + 1])
    return product


process = pfqn.Process.from_function((), moves, counts={"jobs": len})

if __name__ == "__main__":
    print(pfqn.verify(process, weight=weight))
