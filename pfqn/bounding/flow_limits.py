"""The most throughput that a network can have, whatever its capacities."""

from __future__ import annotations

import math

from pfqn.model.features import BASIC, CALENDAR_FAILURES
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.structure.stability import availability
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import endless, product_of
from pfqn.structure.view import View

SUPPORTS = BASIC | CALENDAR_FAILURES
_MOST_STEPS = 100_000


def throughput_limit(view: View, reference: int | None, jobs: int) -> float:
    """That of the `reference` station, or else of the jobs that get through.

    `flows` must have the least capacities, so that every refusal shows. No more than `jobs` are in
    the network. No station serves more than its servers can, nor more than it is sent.
    """
    controls = (view.arrival_control(p) + view.departure_control(p) for p in view.pairs)
    if (
        not view.is_within(SUPPORTS)
        or any(scaling.curve for own in controls for scaling in own)
        or Blocking.RECIRCULATE in view.mechanisms
    ):
        return math.inf
    speeds = [
        float(view.rates[p]) * float(product_of(view, view.speed(p), 1, endless(jobs)).high)
        for p in view.pairs
    ]
    most = [
        speed * min(endless(int(view.servers[i])) * float(availability(view, i)), endless(jobs))
        for speed, i in zip(speeds, view.station_of, strict=False)
    ]
    has_choice = [len(route) > 1 for route in view.routes]
    refusable = view.refusable | bool(view.regions)
    loses, redraws = refusable & view.uses(Blocking.LOSS), refusable & view.uses(*REDRAWS)
    # Where a refused job draws again, any share of the jobs may take any route.
    is_free = [
        view.is_adaptive(p) or (has_choice[p] and redraws[view.station_of[p]]) for p in view.pairs
    ]
    if view.is_closed and not any(is_free):
        for chain in (own for own in view.chains if own.pairs):
            demands = {p: float(view.visits[p]) for p in chain.pairs if view.visits[p]}
            cycles = min(most[p] / visits for p, visits in demands.items())
            alone = sum(visits / speeds[p] for p, visits in demands.items())
            cycles = min(cycles, jobs / alone) if alone and jobs < UNLIMITED else cycles
            for p in chain.pairs:
                most[p] = cycles * demands[p] if p in demands else 0
    elif not view.has_routing:
        return math.inf
    shares = [
        {q: 1.0 if is_free[p] else float(x) for q, x in route.items()}
        for p, route in enumerate(view.chances)
    ]
    if view.has_routing:
        _propagate(
            view,
            most,
            shares,
            [not (is_free[p] or loses[view.station_of[p]]) for p in view.pairs],
        )
    if reference is not None:
        return sum(most[p] for p in view.at[reference])
    leaving = sum(
        most[p] * own[view.pair_count] for p, own in enumerate(shares) if view.pair_count in own
    )
    sources = (most[p] for p in view.pairs if view.stations[view.station_of[p]].saturated)
    return min(leaving, float(sum(view.arrival_rates.values())) + sum(sources))


def _propagate(
    view: View, most: list[float], shares: list[dict[int, float]], keeps_target: list[bool]
) -> None:
    """Lower the limits along the routes, and against those on which no job is lost or rerouted."""
    senders: list[dict[int, float]] = [{} for _ in range(view.pair_count + 1)]
    for p, own in enumerate(shares):
        for q, share in own.items():
            senders[q][p] = share
    for sweep in range(2 + _MOST_STEPS // sum(map(len, shares))):
        before = list(most)
        for p in view.pairs[:: -1 if sweep % 2 else 1]:
            if not view.stations[view.station_of[p]].saturated:
                sent = sum(most[s] * share for s, share in senders[p].items())
                most[p] = min(most[p], float(view.arrival_rates.get(p, 0)) + sent)
            onward = (
                most[q] / x for q, x in shares[p].items() if keeps_target[p] and q < view.pair_count
            )
            most[p] = min([most[p], *onward])
        if most == before:
            return
