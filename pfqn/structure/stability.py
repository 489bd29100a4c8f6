"""Whether the stations can keep up with the arrivals, as far as the loads alone show it."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Any

import numpy as np

from pfqn.errors import Fault, UnstableError
from pfqn.model.features import SERVICE_BY_LOAD
from pfqn.model.mechanisms import KEEPS_DESTINATION, REDRAWS, Blocking, Choice
from pfqn.model.ranges import MAX_JOBS
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import endless, joining_of, product_of, stretch_of
from pfqn.structure.view import View

# A load this near 1 counts as 1: rounding could not tell on which side it lies.
CRITICAL = 1 - 1e-12
_SLOWEST = Decimal("1e-300")


def require_capacity(view: View) -> None:
    """Raise if arrivals that cannot be lost bring a station more work than it can do."""
    if view.is_closed:
        return
    loads = view.loads if _follows_routing(view) else _least_loads(view)
    for i, own in enumerate(view.at):
        load: Any = 0
        for p in (p for p in own if loads[p] and view.chains[view.chain_of[p]].population is None):
            counts = MAX_JOBS if view.most_at[i] >= UNLIMITED else 1, endless(view.most_at[i])
            speed = product_of(view, view.speed(p), *counts)
            if view.by_load[p]:
                speed = speed.times(stretch_of(view, p, *counts).inverse())
            load += loads[p] / np.longdouble(str(min(max(speed.high, _SLOWEST), 1 / _SLOWEST)))
        if not load:
            continue
        load /= availability(view, i)
        servers = min(endless(int(view.servers[i])), endless(view.most_at[i]))
        if servers < math.inf and (load := load / servers) >= CRITICAL:
            raise overload(view, i, load)


def _least_loads(view: View) -> list[Any]:
    """Those of the outside arrivals that a long queue neither refuses nor loses."""
    loads: list[Any] = [0] * view.pair_count
    for p in view.arrivals if view.has_routing and not view.network.regions else ():
        i = view.station_of[p]
        is_controlled = view.arrival_control(p) or view.departure_control(p)
        if not (view.refuses[i] or is_controlled or view.setting(p, "patience")):
            joining = np.longdouble(str(joining_of(view, p, MAX_JOBS, math.inf).low))
            loads[p] = view.arrival_rates[p] / view.rates[p] * joining
    return loads


def availability(view: View, i: int) -> Any:
    """The share of the time that a server is up, if it is never starved or blocked."""
    modes, scope = view.stations[i].failure_modes, view.scope
    lost = sum(mode.down.mean(scope) / mode.up.mean(scope) for mode in modes)
    return view.arithmetic.number(1 / (1 + lost)) if modes else 1


def conserves_jobs(view: View) -> bool:
    """Whether the `loads` are the work that the stations get."""
    return SERVICE_BY_LOAD.isdisjoint(view.features) and _follows_routing(view)


def _follows_routing(view: View) -> bool:
    """Whether every arrival enters, and then follows the routing probabilities."""
    choices = np.array([max(len(view.routes[p]) for p in own or [0]) for own in view.at])
    keeps_target = view.uses(*KEEPS_DESTINATION, Blocking.BBS_O) | (choices <= 1)
    return not (
        view.is_closed
        or view.region_pairs
        or view.adaptive.any()
        or view.is_impatient.any()
        or view.gates
        or view.skips
        or any(choice not in (None, Choice.ROUND_ROBIN) for choice in view.choices)
        or (view.chooses & view.refusable & view.uses(*REDRAWS)).any()
        or view.refuses[view.entries].any()
        or any(station.saturated for station in view.stations)
        or (view.refusable & (view.uses(Blocking.LOSS) | ~keeps_target)).any()
        or any(view.arrival_control(p) or view.departure_control(p) for p in view.pairs)
    )


def overload(view: View, i: int, load: Any, blocked: bool = False) -> UnstableError:
    how = "as blocking lets it pass them on" if blocked else "as it can serve them"
    cause = f"the network is unstable: jobs reach {view.names[i]} {float(load):.6g} times as fast"
    if view.orders[i].is_ranked:
        last = max(view.at[i], key=view.ranks.__getitem__)
        how += f", and the class {view.classes[view.class_of[last]]} comes last"
    fault = Fault(f"stations.{view.names[i]}", f"{cause} {how}.", relief(view, i, blocked))
    return UnstableError(fault, view.network.source)


def relief(view: View, i: int, blocked: bool) -> str:
    """What would make the network stable. A cure for station `i` alone can overload the next."""
    finite = 'give every station a capacity and `blocking = "Loss"`'
    if any(own.population for own in view.class_limits.values()):
        finite = "give the open classes a `max`"
    if not view.stations[i].rate_factors and not any(s.saturated for s in view.stations):
        slow = "it and the stations after it" if blocked else "the service"
        return f"Lower the arrival rates, speed up {slow}, or {finite}."
    if not view.stations[i].rate_factors:
        return f"Slow the saturated station, or {finite}."
    return f"Keep the rates of {view.names[i]} above its arrivals at long queues, or {finite}."
