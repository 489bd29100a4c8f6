"""A state of a single-class network with exponential service."""

from __future__ import annotations

from typing import Any, NamedTuple

# A job's sender and its destination.
Job = tuple[int, int]


class State(NamedTuple):
    """`jobs` counts each job at the station that it has not yet left.

    `bound` lists the jobs in service that already have a destination (BBS-SO, BBS-SNO, RS-FD).
    `blocked` lists the finished jobs that wait for room (BAS), the first to be blocked first.
    """

    jobs: tuple[int, ...]
    bound: tuple[Job, ...] = ()
    blocked: tuple[Job, ...] = ()

    def held_at(self, station: int) -> int:
        return sum(sender == station for sender, _ in self.blocked)

    def bound_at(self, station: int) -> list[int]:
        return [target for sender, target in self.bound if sender == station]

    def binding(self, job: Job) -> State:
        return self._replace(bound=tuple(sorted((*self.bound, job))))

    def unbinding(self, job: Job) -> State:
        return self._replace(bound=without(self.bound, job))


class Transition(NamedTuple):
    """An event, with the stations that a job leaves in it, and the one that loses a job."""

    rate: Any
    state: State
    departures: tuple[int, ...] = ()
    lost_at: int | None = None


def without(jobs: tuple[Job, ...], job: Job) -> tuple[Job, ...]:
    position = jobs.index(job)
    return jobs[:position] + jobs[position + 1 :]
