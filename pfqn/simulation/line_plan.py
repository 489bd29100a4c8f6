"""A line as the settings of the kernel that simulates it with no event list."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from pfqn._kernels.simulation.line_baseline import SAMPLERS
from pfqn.dynamics.timer import CYCLE, FIRST_BIN, SOJOURN, WAITING, Timer
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.features import BASIC, FAILURES
from pfqn.model.mechanisms import Discipline
from pfqn.model.moments import scv_of, shape_of
from pfqn.model.phases import phases_of
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.simulation.samplers import sampler_of
from pfqn.structure.lines import bas_line
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

SUPPORTS = BASIC | FAILURES
# Distributions are recorded up to this many jobs.
MOST_COUNTED = 4094
_MOST_SERVERS, _MOST_ROOM = 64, 30_000
# Beyond these, single precision or the range of a float would show in the draws.
_MOST_SHAPE, _MOST_SCV = 1000, 100
# Beside the clock of a long run, a time that is smaller by this factor would be rounded away.
_MOST_RATIO = 1e7

Law = tuple[int, Array]


class Stage(NamedTuple):
    """A station, or the arrivals. The kernel keeps its latest `ring` departures.

    `sampler` is one of SAMPLERS. If that is the last, `kind` and `law` are a `sampler_of`; so are
    the times up and down of each of the `modes`.
    """

    servers: int
    waiting_room: int | None
    ring: int
    sampler: int
    kind: int
    law: Array
    modes: tuple[tuple[Law, Law], ...] = ()


class Stopwatch(NamedTuple):
    """A part's time is from the departure of one stage to that of another, each so many steps ago.

    One that is negative counts as 0. The first bin ends at the `unit`.
    """

    begin: int
    begin_lag: int
    end: int
    end_lag: int
    unit: float


class LinePlan(NamedTuple):
    """`order` has the stations along the line. Any arrivals are a stage before them.

    `slowest` is the longest mean time that a stage needs for a part, repairs included.
    """

    view: View
    order: list[int]
    stages: list[Stage]
    has_arrivals: bool
    slowest: float
    is_random: bool
    stopwatch: Stopwatch | None = None


def line_plan(view: View, counts_jobs: bool = False, timer: Timer | None = None) -> LinePlan | None:
    """None unless the recursion holds for this network."""
    order = bas_line(view) if view.is_within(SUPPORTS) else None
    if order is None or not all(_fits(view, i) for i in order):
        return None
    if (stopwatch := _stopwatch(view, order, timer) if timer else None) is None and timer:
        return None
    scope, means = view.network.scope, (1 / view.rates).astype(float)
    block_law = cache(lambda service: _block_law(service, scope))
    law = cache(lambda service: _law(service, scope))
    stages, times = [], []
    if has_arrivals := bool(view.arrivals):
        times.append(float(1 / view.arrival_rates[order[0]]))
        gaps = np.array([times[0], 0, 0])
        stages.append(Stage(1, None, _ring(_MOST_SERVERS), SAMPLERS.index("exponential"), 0, gaps))
    for i, following in timed(zip(order, [*order[1:], order[-1]], strict=True)):
        servers, room = int(view.servers[i]), int(view.room[i])
        modes = view.stations[i].failure_modes
        held = room if room < UNLIMITED else counts_jobs * (MOST_COUNTED + 1)
        ring = _ring(max(held, int(view.servers[following])))
        waiting_room = room - servers if room < UNLIMITED else None
        failures = tuple((law(mode.up), law(mode.down)) for mode in modes)
        stages.append(Stage(servers, waiting_room, ring, *block_law(view.service(i)), failures))
        repairs = sum(float(mode.down.mean(scope) / mode.up.mean(scope)) for mode in modes)
        times.append(means[i] * (1 + repairs) / servers)
    if not 1e-100 < max(times) < min(_MOST_RATIO * means.min(), 1e100):
        return None
    laws = {view.service(i) for i in order}
    laws |= {own for s in view.stations for m in s.failure_modes for own in (m.up, m.down)}
    is_random = has_arrivals or any(own.kind != "deterministic" for own in laws)
    return LinePlan(view, order, stages, has_arrivals, max(times), is_random, stopwatch)


def _stopwatch(view: View, order: list[int], timer: Timer) -> Stopwatch | None:
    """The recursion knows the k-th departure, which is the k-th part's only if none overtakes."""
    if timer.kind == CYCLE:
        return None
    first = order.index(view.station_of[timer.pairs[0]])
    last = len(order) - 1 if timer.kind == SOJOURN else order.index(timer.goal)
    passed, is_wait = order[first : last + 1], timer.kind == WAITING
    if not passed or any(view.stations[i].discipline is not Discipline.FCFS for i in passed):
        return None
    if not is_wait and view.servers[passed].max() > 1:
        return None
    # At a saturated station, a part enters as the one before it leaves.
    before = first + bool(view.arrivals) - 1
    end = last + bool(view.arrivals)
    return Stopwatch(
        max(before, 0), int(before < 0), end, int(is_wait), FIRST_BIN * timer.scale(view)
    )


def _fits(view: View, i: int) -> bool:
    """Several servers share one clock for each failure mode, so that must have no memory."""
    servers, room = view.servers[i], view.room[i]
    forgets = all(m.up.is_exponential(view.network.scope) for m in view.stations[i].failure_modes)
    has_room = room <= _MOST_ROOM or room >= UNLIMITED
    return bool(servers <= min(room, _MOST_SERVERS) and has_room and (servers == 1 or forgets))


def _ring(steps: int) -> int:
    """A power of two that reaches so many steps back."""
    return 1 << steps.bit_length()


def _law(service: Service, scope: Scope) -> Law:
    kind, numbers = sampler_of(service, scope)
    return kind, np.array(numbers, float)


def _block_law(service: Service, scope: Scope) -> tuple[int, int, Array]:
    if found := _vectorized(service, scope):
        return SAMPLERS.index(found[0]), 0, np.array(found[1:], float)
    return len(SAMPLERS) - 1, *_law(service, scope)


def _vectorized(service: Service, scope: Scope) -> tuple[str, float, float, float] | None:
    """A sampler, its scale, and its two other numbers."""
    kind, mean, scv = service.kind, float(service.mean(scope)), scv_of(service, scope)
    if service.is_exponential(scope):
        return "exponential", mean, 0, 0
    if kind == "deterministic":
        return kind, mean, 0, 0
    if kind == "uniform":
        low, width = sampler_of(service, scope)[1]
        return kind, width, 0, low
    if not 1 / _MOST_SHAPE <= scv <= _MOST_SCV or kind == "phase-type":
        return None
    if kind in ("lognormal", "weibull"):
        scale, power = sampler_of(service, scope)[1]
        return kind, math.exp(scale) if kind == "lognormal" else scale, power, 0
    if kind in ("gamma", "erlang") or (kind == "fitted" and scv < 0.02):
        return "gamma", mean / shape_of(service, scope), shape_of(service, scope), 0
    start, hidden, ending, _ = phases_of(service, scope)
    if any(hidden[0]):  # all stages but one, and the chance of that one too
        return "gamma", float(1 / ending[-1][0]), len(start) - 1, float(start[0])
    if len(start) > 2 or min(start) < 1 / _MOST_SHAPE**2:
        return None
    (chance, rare), (_, usual) = sorted(zip(start, (row[0] for row in ending), strict=True))
    return "hyperexponential", float(1 / usual), float(chance), float(usual / rare)
