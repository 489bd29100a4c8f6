"""The rows that `_kernels/common/packing.pxd` explains, and the networks that they can hold."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

from pfqn.dynamics.lowering import FIFO, LIFO, NO_ROWS, RANKED, ArcRow, PairRow, StationRow
from pfqn.dynamics.programs import Span
from pfqn.dynamics.quantities import Quantities
from pfqn.errors import NotApplicableError
from pfqn.model import features
from pfqn.model.mechanisms import Blocking

COMPILED = features.BASIC.union(
    features.CALENDAR_FAILURES,
    features.SKIP,
    features.SIZES,
    features.CLASS_MAX,
    features.ARRIVALS,
    features.PATIENCE,
    features.BALKING,
    features.PRIORITIES,
    features.WEIGHTS,
    features.CHOICES,
)
# The orders whose line has a field for each job.
LINES = (FIFO, LIFO, RANKED)


class NotCompiledError(NotApplicableError):
    """Only the readable dynamics can build this chain."""


def require_compiled(quantities: Quantities) -> None:
    view = quantities.view
    if keys := features.unsupported(view.features, COMPILED):
        raise NotCompiledError(f"The compiled chain does not support {keys}.")
    if view.skips:
        raise NotCompiledError("The compiled chain does not let jobs skip a station.")
    if (view.chooses & view.refusable & view.uses(Blocking.RS_FD)).any():
        raise NotCompiledError("The compiled chain does not let a job insist on its choice.")
    if view.balking and any(q in view.balking for route in view.routes for q in route):
        raise NotCompiledError("In the compiled chain, only jobs from outside can balk.")


@dataclass(kw_only=True)
class Node(StationRow):
    ceiling: int
    floor: int
    shares: bool
    queue: int = -1
    pairs: Span
    arcs: Span
    counters: Span
    line: Span
    conditions: Span = NO_ROWS
    jumps: Span = NO_ROWS


@dataclass(kw_only=True)
class Pair(PairRow):
    """While a job is followed, a pair has two copies."""

    count_field: int = -1
    phases: int = 1
    own_phase: int = -1
    unbound: int = -1
    job_phases: int = 1
    matrices: int = 0
    marked: int = 0
    is_watched: bool = False
    is_plain: bool = False
    counters: Span = NO_ROWS
    turn: int = -1
    patience: int = -1
    stream: int = -1
    jumps: Span = NO_ROWS


@dataclass(kw_only=True)
class Arc(ArcRow):
    bound: int = -1
    held: int = -1
    queue: int = -1


class Jump(NamedTuple):
    source: int
    target: int
    flag: bool
    rate: Any
