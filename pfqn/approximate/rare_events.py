"""How much of a mean hangs on events that a simulation has seen too seldom, as the model tells.

A run cannot show what it has missed, and its replications agree all the better for having missed
the same thing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pfqn.model.arithmetic import Arithmetic, Array
from pfqn.model.evaluation import Scope
from pfqn.model.flows import Flows
from pfqn.model.graph import reachable, reversed_graph
from pfqn.model.intervals import Interval, Residue
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import Discipline
from pfqn.model.moments import scv_of, shape_of
from pfqn.model.phases import phases_of
from pfqn.model.places import Places
from pfqn.model.service import Service
from pfqn.model.stationary import stationary
from pfqn.model.tails import endless, log_tail, next_residue, period_of, product_of

# A transition counts as seen once the replications together are expected to make it this often.
_SEEN = 400
# The same for the longest services of a continuous distribution, whose weight falls off by degrees.
_LONGEST = 30
# Jobs that go round more often than this behind a rare route make flows that no margin covers.
_MOST_ROUNDS = 30

Rows = list[dict[int, float]]


class Unseen(NamedTuple):
    """A `share` of some mean comes from the `events`."""

    share: float
    events: str


def unseen(flows: Flows, services: Array, loads: Array, longest: Sequence[int]) -> Unseen:
    """The worst case. The run had so many `services` at each place, which bring these `loads`,
    and each station's queue reached `longest`.
    """
    found = (*_of_routing(flows, services), *_of_services(flows, services))
    return max((*found, *_of_queues(flows, services, loads, longest)), default=Unseen(0, ""))


def _behind(flows: Flows, rows: Rows, counts: Array, times: Array) -> tuple[float, int, float]:
    """In a jump chain whose nodes were left `counts` times, and each take `times`: the share of
    the time that lies behind rare jumps, the heaviest node there, and its visits for each entry.
    """
    seen = [
        [j for j, chance in row.items() if chance * n >= _SEEN]
        for row, n in zip(rows, counts, strict=True)
    ]
    root = int(np.argmax(counts))
    main = reachable(seen, [root]).keys() & reachable(reversed_graph(seen), [root]).keys()
    if len(main) == len(rows):
        return 0, 0, 0
    arcs = [(i, j, chance) for i, row in enumerate(rows) for j, chance in row.items() if i != j]
    senders, targets, chances = map(np.array, zip(*arcs, strict=True))
    visits = stationary(
        len(rows),
        senders,
        targets,
        chances.astype(np.longdouble),
        Arithmetic(),
        flows.layout.budget,
    )
    behind = ~np.isin(np.arange(len(rows)), list(main))
    entries = (visits[senders] * chances)[~behind[senders] & behind[targets]].sum()
    weights = visits * times
    share = float(weights[behind].sum() / weights.sum()) if counts[root] >= _SEEN else 1
    return share, int(np.argmax(weights * behind)), float(visits[behind].max() / entries)


def _of_routing(flows: Flows, services: Array) -> Iterator[Unseen]:
    places, outside = flows.places, flows.places.size
    for chain in places.chains:
        if chain.population == 0 or any(map(places.is_adaptive, chain.places)):
            continue
        nodes, own = list(chain.places), list(chain.places)
        routes, counts, times = [flows.routes[p] for p in own], services[own], 1 / flows.rates[own]
        if chain.population is None:
            sources = [p for p in own if flows.layout.stations[places.station[p]].saturated]
            entries = {
                p: flows.arrivals.get(p) or flows.rates[p]
                for p in own
                if p in sources or p in flows.arrivals
            }
            leaving = sum(
                n * route.get(outside, 0) for n, route in zip(counts, routes, strict=True)
            )
            routes.append({p: rate / sum(entries.values()) for p, rate in entries.items()})
            nodes, counts, times = [*own, outside], np.append(counts, leaving), np.append(times, 0)
        number = {p: k for k, p in enumerate(nodes)}
        rows = [{number[q]: float(chance) for q, chance in route.items()} for route in routes]
        share, heaviest, rounds = _behind(flows, rows, counts, times)
        if chain.population is None and counts[-1] < _SEEN:
            yield Unseen(1, "the jobs that leave the network")
        elif share:
            name = places.name(nodes[heaviest])
            yield Unseen(1 if rounds > _MOST_ROUNDS else share, f"the jobs that go to {name}")


def _of_services(flows: Flows, services: Array) -> Iterator[Unseen]:
    """The wait in a long queue grows with the second moment of the times that hold it up."""
    places, layout = flows.places, flows.layout
    is_long = max(places.most_at) > _SEEN
    for p in places.everywhere:
        i, service = places.station[p], places.service(p)
        if services[p] < _SEEN or service.is_exponential(flows.scope):
            continue
        queues = (
            layout.stations[i].discipline is not Discipline.PS and layout.servers[i] < UNLIMITED
        )
        share = _long_share(flows, service, float(services[p]), 1 + (is_long and queues))
        yield Unseen(share, f"the longest services at {places.name(p)}")


def _long_share(flows: Flows, service: Service, count: float, order: int) -> float:
    """The share of E[S ** order] that comes from the services which are too rare in `count`."""
    kind, scope, rare = service.kind, flows.scope, _LONGEST / count
    if kind in ("deterministic", "uniform", "erlang") or (
        kind == "fitted" and scv_of(service, scope) < 1
    ):
        return 0
    if kind not in ("lognormal", "weibull", "gamma"):
        return _of_phases(flows, service, scope, count, order)
    from scipy import special

    if kind == "lognormal":
        spread = math.sqrt(math.log1p(scv_of(service, scope)))
        return float(special.ndtr(special.ndtri(rare) + order * spread))
    shape = shape_of(service, scope)
    if kind == "weibull":
        return float(special.gammaincc(1 + order / shape, -math.log(rare)))
    return float(special.gammaincc(shape + order, float(special.gammainccinv(shape, rare))))


def _of_phases(flows: Flows, service: Service, scope: Scope, count: float, order: int) -> float:
    phases = phases_of(service, scope)
    start, hidden, ending = (np.array(own, dtype=float) for own in phases[:3])
    rates = hidden + (ending if phases.is_shared else ending * start)
    totals, links = rates.sum(axis=1), [np.flatnonzero(row).tolist() for row in rates]
    used = sorted(reachable(links, np.flatnonzero(start).tolist()))
    rates, totals, ending = rates[np.ix_(used, used)], totals[used], ending[used].sum(axis=1)
    if len(used) == 1:
        return 0
    senders, targets = np.nonzero(rates * ~np.eye(len(used), dtype=bool))
    wide = rates[senders, targets].astype(np.longdouble)
    shares = stationary(len(used), senders, targets, wide, Arithmetic(), flows.layout.budget)
    counts = (count * shares * totals / (shares @ ending)).astype(float)
    rows = [{int(k): row[k] for k in np.flatnonzero(row)} for row in rates / totals[:, None]]
    # A phase matters to the second moment by how long it lasts, its returns to itself included.
    stays = 1 / (totals - np.diag(rates) * phases.is_shared)
    share, _, rounds = _behind(flows, rows, counts, stays ** (order - 1) / totals)
    return min(1, share * rounds if order > 1 and not phases.is_shared and rounds > 1 else share)


def _of_queues(
    flows: Flows, services: Array, loads: Array, longest: Sequence[int]
) -> Iterator[Unseen]:
    """A rate factor may turn the weights round, beyond the longest queue that the run has had."""
    places = flows.places
    for p in places.everywhere:
        i = places.station[p]
        is_open = places.chains[places.chain_of[p]].population is None
        if is_open and places.speed(p) and services[p] and longest[i] < places.most_at[i]:
            ratio = partial(_ratio, places, p, float(loads[list(places.at[i])].sum()))
            period = period_of(places, places.speed(p))
            beyond = log_tail(ratio, longest[i], endless(places.most_at[i]), period)
            seen = math.log(services[p] * (longest[i] + 1))
            share = 1 if beyond is None else math.exp(min(beyond - seen, 0))
            yield Unseen(share, f"queues of more than {longest[i]:,} jobs at {places.name(p)}")


def _ratio(
    places: Places, p: int, load: float, low: int, high: float, residue: Residue
) -> Interval:
    """That of a birth-death chain with the load that the run has shown."""
    servers = endless(int(places.layout.servers[places.station[p]]))
    speed = product_of(places, places.speed(p), low + 1, high + 1, next_residue(residue))
    speed = speed.times(Interval.of(min(low + 1, servers), min(high + 1, servers)))
    accepted = product_of(places, places.filters[p], low * (len(places.classes) == 1), high)
    return Interval.of(load).times(accepted).times(speed.inverse())
