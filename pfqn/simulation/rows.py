"""The fields that the event simulator adds to the lowered network."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

from pfqn.dynamics.lowering import NO_ROWS, ArcRow, PairRow, StationRow
from pfqn.dynamics.programs import Span

# The kind of a distribution, and where its numbers start.
Time = tuple[int, int]
NO_TIME = (-1, 0)


@dataclass(kw_only=True)
class Station(StationRow):
    is_saturated: bool
    queue: int  # the station that keeps the jobs blocked on the way here
    pair: int  # its first
    pairs: Span
    is_read: bool  # whether others' speeds can change with any job here
    is_plain: bool  # one server and one pair, and a service that nothing speeds up or slows
    senders: Span  # the stations whose service depends on the room here
    is_impatient: bool  # whether jobs abandon
    max_forked: int
    modes: Span  # of failure
    first_server: int  # among all that fail


@dataclass(kw_only=True)
class Pair(PairRow):
    time: Time = NO_TIME  # of a service
    clock: int = -1  # the pair that keeps the phase of its MAP
    loads: Span = NO_ROWS
    stream: Time = NO_TIME  # between arrivals that are not Poisson
    patience: Time = NO_TIME
    offer: int = -1  # an arc to here from outside, for a job that skips or has waited outside
    gate: int = -1  # its region, if jobs wait outside that
    fit: Span = NO_ROWS  # scalings that are 0 if that region excludes one more
    waits: bool = False  # rather than being lost
    priority: int = 0
    joins_at: int = -1  # of a fork: the pair in which its job goes on
    quorum: int = 0  # of a join
    is_watched: bool = False  # whether the timer starts when a job enters


@dataclass(kw_only=True)
class Arc(ArcRow):
    tasks: Span = NO_ROWS  # of the numbers: the chance of each count, and then the counts


class Mode(NamedTuple):
    up: Time
    down: Time
    by_calendar: bool


class Load(NamedTuple):
    jobs: int
    time: Time
    scale: Span
