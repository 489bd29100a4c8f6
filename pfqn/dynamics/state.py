"""A state of a network, and an event that changes it."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")

# The jobs at each pair: a station and a class.
Counts = tuple[int, ...]
# A job's pair and its destination.
Move = tuple[int, int]
UNDRAWN = -1
# In the place of a sender, each of these marks something else that happens at a pair. The last
# three are for the flows into and out of the network, and are given only on request.
ABANDONS, LOST, EXITS, ADMITTED, OFFERED = range(-1, -6, -1)


class Job(NamedTuple):
    """A job has a phase only in phase-type service, and a target only once it is bound to one.

    `server` is the condition of its server, if that is one of several that fail. `patience` is the
    phase of that time. `load` stands for the jobs that its service began with, if that matters.
    """

    pair: int
    phase: int = UNDRAWN
    target: int = UNDRAWN
    server: int = UNDRAWN
    patience: int = UNDRAWN
    load: int = UNDRAWN


class Line(NamedTuple):
    """The jobs at a station that have not finished; `waiting` has the next to be served first."""

    serving: tuple[Job, ...] = ()
    waiting: tuple[Job, ...] = ()


class Server(NamedTuple):
    """One that can fail, and that no job in service carries. It may be `held` by a blocked job."""

    station: int
    held: tuple[int, ...]
    condition: int


class State(NamedTuple):
    """`counts` has each job at the pair that it has not yet left, and `lines` by station.

    `blocked` lists the finished jobs that wait for room (BAS), the first to be blocked first.
    `phases` are those of the MAPs and the arrivals, and the turns of round robin. `outside` has the
    destination of each job that waits outside a region, the next to enter first.
    """

    counts: Counts
    lines: tuple[Line, ...]
    blocked: tuple[Move, ...] = ()
    phases: tuple[int, ...] = ()
    servers: tuple[Server, ...] = ()
    outside: tuple[int, ...] = ()

    def with_line(self, station: int, line: Line) -> State:
        return State(self.counts, replaced(self.lines, station, line), *self[2:])

    def timed(self, clock: int | None, phase: int) -> State:
        """With one of the `phases`, if there is one, set anew."""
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
