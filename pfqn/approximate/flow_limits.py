"""The most throughput that a network can have, whatever its capacities."""

from __future__ import annotations

import math

from pfqn.model.flows import Flows
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.model.tails import endless, product_of

_MOST_STEPS = 100_000


def throughput_limit(flows: Flows, reference: int | None, jobs: int) -> float:
    """That of the `reference` station, or else of the jobs that get through.

    `flows` must have the least capacities, so that every refusal shows. No more than `jobs` are in
    the network. No station serves more than its servers can, nor more than it is sent.
    """
    places, layout = flows.places, flows.layout
    controls = (places.arrival_control(p) + places.departure_control(p) for p in places.everywhere)
    if (
        any(scaling.curve for own in controls for scaling in own)
        or Blocking.RECIRCULATE in layout.mechanisms
    ):
        return math.inf
    speeds = [
        float(flows.rates[p]) * float(product_of(places, places.speed(p), 1, endless(jobs)).high)
        for p in places.everywhere
    ]
    most = [
        speed * endless(min(int(layout.servers[i]), jobs))
        for speed, i in zip(speeds, places.station, strict=False)
    ]
    has_choice = [len(route) > 1 for route in places.routes]
    refusable = layout.refusable | bool(layout.regions)
    loses, redraws = refusable & layout.uses(Blocking.LOSS), refusable & layout.uses(*REDRAWS)
    # Where a refused job draws again, any share of the jobs may take any route.
    is_free = [
        places.is_adaptive(p) or (has_choice[p] and redraws[places.station[p]])
        for p in places.everywhere
    ]
    if layout.is_closed and not any(is_free):
        for chain in (own for own in places.chains if own.places):
            demands = {p: float(flows.visits[p]) for p in chain.places if flows.visits[p]}
            cycles = min(most[p] / visits for p, visits in demands.items())
            alone = sum(visits / speeds[p] for p, visits in demands.items())
            cycles = min(cycles, jobs / alone) if alone and jobs < UNLIMITED else cycles
            for p in chain.places:
                most[p] = cycles * demands[p] if p in demands else 0
    elif not layout.has_routing:
        return math.inf
    shares = [
        {q: 1.0 if is_free[p] else float(x) for q, x in route.items()}
        for p, route in enumerate(flows.routes)
    ]
    if layout.has_routing:
        _propagate(
            flows,
            most,
            shares,
            [not (is_free[p] or loses[places.station[p]]) for p in places.everywhere],
        )
    if reference is not None:
        return sum(most[p] for p in places.at[reference])
    leaving = sum(most[p] * own[places.size] for p, own in enumerate(shares) if places.size in own)
    sources = (most[p] for p in places.everywhere if layout.stations[places.station[p]].saturated)
    return min(leaving, float(sum(flows.arrivals.values())) + sum(sources))


def _propagate(
    flows: Flows, most: list[float], shares: list[dict[int, float]], keeps_target: list[bool]
) -> None:
    """Lower the limits along the routes, and against those on which no job is lost or rerouted."""
    places = flows.places
    senders: list[dict[int, float]] = [{} for _ in range(places.size + 1)]
    for p, own in enumerate(shares):
        for q, share in own.items():
            senders[q][p] = share
    for sweep in range(2 + _MOST_STEPS // sum(map(len, shares))):
        before = list(most)
        for p in places.everywhere[:: -1 if sweep % 2 else 1]:
            if not flows.layout.stations[places.station[p]].saturated:
                sent = sum(most[s] * share for s, share in senders[p].items())
                most[p] = min(most[p], float(flows.arrivals.get(p, 0)) + sent)
            onward = (
                most[q] / x for q, x in shares[p].items() if keeps_target[p] and q < places.size
            )
            most[p] = min([most[p], *onward])
        if most == before:
            return
