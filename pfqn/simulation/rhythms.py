"""What a run with nearly fixed times still owes to its start.

Replications that keep the same rhythm agree, so their spread says nothing of this error.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import accumulate

import numpy as np

from pfqn.model.moments import scv_of
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Array
from pfqn.simulation.line_plan import SUPPORTS
from pfqn.simulation.rare_events import Unseen
from pfqn.structure.lines import bas_line
from pfqn.structure.stability import availability
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding

# Below this squared coefficient of variation, a filling buffer can be too slow to show as a drift.
_STEADY = 1e-4


def remembered(view: View, services: Array) -> Unseen:
    """The worst case. One replication had so many `services` at each pair."""
    found = [*_of_cycles(view, services)]
    for i, parts in _fillings(view):
        if services[i] < 3 * parts:
            found.append(Unseen(1, f"the slow filling of the buffer at {view.names[i]}"))
    return max(found, default=Unseen(0, ""))


def _of_cycles(view: View, services: Array) -> Iterator[Unseen]:
    """A run ends within a cycle, which may count in full, until chance has blurred the rhythm."""
    for pairs, per_service, scv, name in _cycles(view):
        if count := float(services[pairs] @ per_service):
            # The warm-up has a third as many cycles.
            sharpness = math.exp(-2 * math.pi**2 * scv * count / 3)
            yield Unseen(min(sharpness / count, 1), name)


@finding
def _cycles(view: View) -> list[tuple[list[int], Array, float, str]]:
    """The pairs that count each, its share of their services, and its squared variation."""
    found = []
    for i, station in enumerate(view.stations):
        own = list(view.at[i])
        for mode in station.failure_modes:
            up, down = (float(time.mean(view.scope)) for time in (mode.up, mode.down))
            variance = _scv(view, mode.up) * up**2 + _scv(view, mode.down) * down**2
            cycles = 1 / (view.rates[own] * up * int(view.servers[i]))
            scv = variance / (up + down) ** 2
            found.append((own, cycles, scv, f"the stops at {view.names[i]}"))
    clocks = dict(view.streams)
    is_fixed = view.is_closed and all(_scv(view, view.service(p)) < _STEADY for p in view.pairs)
    for p in view.pairs:
        if view.stations[view.station_of[p]].saturated or (is_fixed and len(view.routes[p]) == 1):
            clocks[p] = view.service(p)
    for p, time in clocks.items():
        found.append(([p], np.ones(1), _scv(view, time), f"the rhythm at {view.pair_name(p)}"))
    return [own for own in found if own[2] < 0.1]


def _scv(view: View, time: Service) -> float:
    return scv_of(time, view.scope) if time.is_renewal() else float(time.kind == "map")


@finding
def _fillings(view: View) -> list[tuple[int, float]]:
    """In a line, the parts that it takes each buffer to reach its level from an empty start."""
    if not view.is_within(SUPPORTS) or (order := bas_line(view)) is None:
        return []
    times = [view.service(i) for i in order]
    for mode in (mode for station in view.stations for mode in station.failure_modes):
        times += [mode.up, mode.down]
    if view.arrivals or (scv := sum(_scv(view, time) for time in times)) > _STEADY:
        return []
    rates = [float(view.rates[i] * int(view.servers[i]) * availability(view, i)) for i in order]
    supplied, taken = accumulate(rates, min), reversed([*accumulate(reversed(rates[1:]), min)])
    found, places = [], sum(int(view.room[i]) for i in order[1:] if view.room[i] < UNLIMITED)
    for i, into, out in zip(order[1:], supplied, taken, strict=False):
        gap = (into - out) / out if abs(into - out) > 1e-15 * out else 0
        by_drift = places / gap if gap > 0 else scv / gap**2 if gap else math.inf
        parts = min(by_drift, places**2 / scv if scv else math.inf)
        if parts < math.inf and view.room[i] > view.servers[i]:
            found.append((i, parts))
    return found
