"""A state of a network, and an event that changes it."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

# The jobs at each pair: a station and a class.
Counts = tuple[int, ...]
# A job's pair and its destination.
Move = tuple[int, int]
UNDRAWN = -1


class Job(NamedTuple):
    """A job has a phase only in phase-type service, and a target only once it is bound to one."""

    pair: int
    phase: int = UNDRAWN
    target: int = UNDRAWN


class Line(NamedTuple):
    """The jobs at a station that have not finished; `waiting` has the next to be served first."""

    serving: tuple[Job, ...] = ()
    waiting: tuple[Job, ...] = ()


class State(NamedTuple):
    """`counts` has each job at the pair that it has not yet left, and `lines` by station.

    `blocked` lists the finished jobs that wait for room (BAS), the first to be blocked first.
    `phases` are those of the MAPs.
    """

    counts: Counts
    lines: tuple[Line, ...]
    blocked: tuple[Move, ...] = ()
    phases: tuple[int, ...] = ()

    def with_line(self, station: int, line: Line) -> State:
        return State(self.counts, replaced(self.lines, station, line), self.blocked, self.phases)

    def timed(self, clock: int | None, phase: int) -> State:
        """With a MAP, if there is one, in this phase."""
        return self if clock is None else self._replace(phases=replaced(self.phases, clock, phase))


class Transition(NamedTuple):
    """An event, with the moves that jobs make in it, and the pair that loses a job."""

    rate: Any
    state: State
    moves: tuple[Move, ...] = ()
    lost_at: int | None = None


def without(items: tuple[T, ...], item: T) -> tuple[T, ...]:
    position = items.index(item)
    return items[:position] + items[position + 1 :]


def replaced(items: tuple[T, ...], position: int, item: T) -> tuple[T, ...]:
    changed = list(items)
    changed[position] = item
    return tuple(changed)
