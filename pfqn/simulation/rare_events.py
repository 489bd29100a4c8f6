"""How much of a mean hangs on events that a simulation has seen too seldom, as the model tells.

A run cannot show what it has missed, and its replications agree all the better for having missed
the same thing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.intervals import SHARE, Enclosure, Interval, Residue, enclose
from pfqn.model.expressions.parser import Expression, Node
from pfqn.model.moments import scv_of, shape_of
from pfqn.model.phases import phases_of
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Arithmetic, Array
from pfqn.numerics.graph import reachable, reversed_graph
from pfqn.numerics.stationary import stationary
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import (
    endless,
    joining_of,
    log_tail,
    next_residue,
    period_of,
    product_of,
    stretch_of,
)
from pfqn.structure.view import View

# A transition counts as seen once the replications together are expected to make it this often.
_SEEN = 400
# The same for the longest services of a continuous distribution, whose weight falls off by degrees.
_LONGEST = 30
# Jobs that go round more often than this behind a rare route make flows that no margin covers.
_MOST_ROUNDS = 30
_ROUNDS_OF_TRACE = 32
# The routes that only show a join's classes have less than this.
_NONE = 1e-200

Rows = list[dict[int, float]]


class Unseen(NamedTuple):
    """A `share` of some mean comes from the `events`."""

    share: float
    events: str


def unseen(
    view: View, services: Array, loads: Array, jobs: Array, longest: Sequence[int]
) -> Unseen:
    """The worst case. The run had so many `services` at each pair, which bring these `loads`.
    Each station had so many `jobs` on average, and its queue reached `longest`.
    """
    headroom = float((np.array(view.most_at) / np.maximum(jobs, 1)).max())
    found = (*_of_routing(view, services), *_of_services(view, services, max(headroom, 1)))
    found += (*_of_failures(view, services, max(headroom, 1)), *_of_arrivals(view, services))
    found += tuple(_of_tasks(view, services))
    return max((*found, *_of_queues(view, services, loads, longest)), default=Unseen(0, ""))


def _behind(view: View, rows: Rows, counts: Array, times: Array) -> tuple[float, int, float]:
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
        view.budget,
    )
    behind = ~np.isin(np.arange(len(rows)), list(main))
    entries = (visits[senders] * chances)[~behind[senders] & behind[targets]].sum()
    weights = visits * times
    share = float(weights[behind].sum() / weights.sum()) if counts[root] >= _SEEN else 1
    return share, int(np.argmax(weights * behind)), float(visits[behind].max() / entries)


def _of_routing(view: View, services: Array) -> Iterator[Unseen]:
    outside, services = view.pair_count, services.copy()
    for tasks in (list(own) for own in view.at if view.has_forks and own):
        if view.setting(tasks[0], "join"):  # it counts tasks, whose jobs go on in their own class
            services[tasks] = services[tasks].sum()
    for chain in view.chains:
        if chain.population == 0 or any(map(view.is_adaptive, chain.pairs)):
            continue
        nodes, own = list(chain.pairs), list(chain.pairs)
        routes, counts, times = [view.chances[p] for p in own], services[own], 1 / view.rates[own]
        if chain.population is None:
            sources = [p for p in own if view.stations[view.station_of[p]].saturated]
            entries = {
                p: view.arrival_rates.get(p) or view.rates[p]
                for p in own
                if p in sources or p in view.arrival_rates
            }
            leaving = sum(
                n * route.get(outside, 0) for n, route in zip(counts, routes, strict=True)
            )
            routes.append({p: rate / sum(entries.values()) for p, rate in entries.items()})
            nodes, counts, times = [*own, outside], np.append(counts, leaving), np.append(times, 0)
        number = {p: k for k, p in enumerate(nodes)}
        rows = [{number[q]: float(chance) for q, chance in route.items()} for route in routes]
        share, heaviest, rounds = _behind(view, rows, counts, times)
        if chain.population is None and counts[-1] < _SEEN:
            yield Unseen(1, "the jobs that leave the network")
        elif share > _NONE:
            name = view.pair_name(nodes[heaviest])
            yield Unseen(1 if rounds > _MOST_ROUNDS else share, f"the jobs that go to {name}")


def _of_services(view: View, services: Array, headroom: float) -> Iterator[Unseen]:
    for p in (own for own in view.pairs if services[own] >= _SEEN):
        i, usual = view.station_of[p], view.service(p)
        for service in (usual, *(own.service for own in view.by_load[p] if own.service)):
            shares = view.orders[i].shares and service.is_renewal()
            holds_up = not shares and view.servers[i] < UNLIMITED
            share = _unseen_share(view, service, float(services[p]), headroom * holds_up)
            yield Unseen(share, f"the longest services at {view.pair_name(p)}")


def _unseen_share(view: View, time: Service, count: float, headroom: float) -> float:
    """A queue grows with the second moment of the times that hold it up, but to no more than
    `headroom` times its mean.
    """
    if time.is_exponential(view.scope):
        return 0
    share = _long_share(view, time, count, 1)
    return (
        max(share, min(share * headroom, _long_share(view, time, count, 2))) if headroom else share
    )


def _of_failures(view: View, services: Array, headroom: float) -> Iterator[Unseen]:
    """A repair takes its share of the time, and holds up the jobs of that many services."""
    for i, station in enumerate(view.stations):
        own = list(view.at[i])
        for mode in station.failure_modes:
            work, jobs = float((services[own] / view.rates[own]).sum()), float(services[own].sum())
            up, down = (float(time.mean(view.scope)) for time in (mode.up, mode.down))
            if (count := work / up) < _SEEN:
                share = min(1, down / up * min(headroom, 1 + down * jobs / work)) if work else 1
            else:
                share = max(
                    _unseen_share(view, mode.down, count, headroom),
                    _unseen_share(view, mode.up, count, 0),
                )
            yield Unseen(share, f"the failures at {view.names[i]}")


def _of_arrivals(view: View, services: Array) -> Iterator[Unseen]:
    """A long gap only empties a queue; but the phases of a MAP can fill one."""
    for p, time in view.streams.items():
        count, headroom = max(float(services[p]), _SEEN), UNLIMITED * (time.kind == "map")
        share = _unseen_share(view, time, count, headroom)
        yield Unseen(share, f"the rarest arrivals at {view.pair_name(p)}")


def _of_tasks(view: View, services: Array) -> Iterator[Unseen]:
    """A queue grows with the square of the number of tasks that come at once."""
    for p in view.pairs if view.has_forks else ():
        for given in (own for own in view.setting(p, "tasks") or () if isinstance(own, Mapping)):
            chances = np.array([float(view.value(chance)) for chance in given.values()])
            squares = chances * np.array([int(count) for count in given]) ** 2
            rare = squares[chances * services[p] < _SEEN].sum()
            share = float(rare / squares.sum()) if rare else 0
            yield Unseen(share, f"the largest numbers of tasks at {view.pair_name(p)}")


def _long_share(view: View, service: Service, count: float, order: int) -> float:
    """The share of E[S ** order] that comes from the services which are too rare in `count`."""
    kind, scope, rare = service.kind, view.scope, _LONGEST / count
    if kind == "trace":  # each replication must have been through it
        return float(count < _ROUNDS_OF_TRACE * len(service.settings[0][1]))
    if kind == "pareto":
        return float(rare ** max(1 - order / shape_of(service, scope), 0))
    if kind in ("deterministic", "uniform", "erlang", "normal", "immediate") or (
        kind == "fitted" and scv_of(service, scope) < 1
    ):
        return 0
    if kind not in ("lognormal", "weibull", "gamma"):
        return _of_phases(view, service, scope, count, order)
    from scipy import special

    if kind == "lognormal":
        spread = math.sqrt(math.log1p(scv_of(service, scope)))
        return float(special.ndtr(special.ndtri(rare) + order * spread))
    shape = shape_of(service, scope)
    if kind == "weibull":
        return float(special.gammaincc(1 + order / shape, -math.log(rare)))
    return float(special.gammaincc(shape + order, float(special.gammainccinv(shape, rare))))


def _of_phases(view: View, service: Service, scope: Scope, count: float, order: int) -> float:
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
    shares = stationary(len(used), senders, targets, wide, Arithmetic(), view.budget)
    counts = (count * shares * totals / (shares @ ending)).astype(float)
    rows = [{int(k): row[k] for k in np.flatnonzero(row)} for row in rates / totals[:, None]]
    # A phase matters to the second moment by how long it lasts. That of a MAP lasts through its
    # returns to itself, and matters by the jobs that pile up while it is slower than the mean.
    stays = 1 / (totals - np.diag(rates) * phases.is_shared)
    if phases.is_shared:
        stays = 1 + stays * np.maximum(float(shares @ ending / shares.sum()) - ending, 0)
    share, _, rounds = _behind(view, rows, counts, stays ** (order - 1) / totals)
    return min(1, share * rounds if order > 1 and not phases.is_shared and rounds > 1 else share)


def _of_queues(
    view: View, services: Array, loads: Array, longest: Sequence[int]
) -> Iterator[Unseen]:
    """Rates or routing may turn the weights round, beyond the longest queue of the run."""
    for p in view.pairs:
        i = view.station_of[p]
        if not (services[p] and longest[i] < view.most_at[i]):
            continue
        queue = _LongQueue(view, p, float(loads[list(view.at[i])].sum()), longest)
        if queue.changes or queue.falling or view.by_load[p]:
            beyond = log_tail(queue.ratio, longest[i], endless(view.most_at[i]), queue.period)
            seen = math.log(services[p] * (longest[i] + 1))
            share = 1 if beyond is None else math.exp(min(beyond - seen, 0))
            yield Unseen(share, f"queues of more than {longest[i]:,} jobs at {view.pair_name(p)}")


class _LongQueue:
    """The queue at a pair as a birth-death chain, with the `load` that the run has shown.

    `changes` are the factors of its arrivals that read its length: controls, balking, and the
    routing probabilities that can bring jobs to it.
    """

    def __init__(self, view: View, p: int, load: float, longest: Sequence[int]) -> None:
        self.view = view
        self.p, self.i, self.load, self.longest = p, view.station_of[p], load, longest
        is_open = view.chains[view.chain_of[p]].population is None
        # A closed network also starts with its jobs piled up where the rates change.
        speeds = view.speed(p) if is_open or view.adaptive.any() else []
        self.falling = speeds + [g for g in view.departure_control(p) if g.curve]
        rising = [g for g in view.arrival_control(p) if g.curve]
        self.period = period_of(view, (*rising, *self.falling))
        self.changes = [partial(product_of, view, rising)] * bool(rising)
        self.changes += [partial(joining_of, view, p)] * (p in view.balking)
        if view.adaptive.any():
            self.changes += [partial(self._share, *own) for own in self._feeding()]
        # What one waiting job adds to the departures, beside one server.
        times = [view.setting(q, "patience") for q in view.at[self.i]]
        longest_wait = max(float(own.mean(view.scope)) if own else math.inf for own in times)
        self.impatience = 1 / (longest_wait * float(view.rates[p]))

    def _feeding(self) -> Iterator[tuple[int, Node]]:
        view = self.view
        upstream = reachable(reversed_graph([*view.routes, {}]), [self.p])
        for sender, route in enumerate(view.routes):
            at = view.station_of[sender]
            for q, share in route.items():
                leaves = share.state if isinstance(share, Expression) and q in upstream else ()
                if isinstance(share, Expression) and self.i in (self._read(x, at) for x in leaves):
                    yield at, share.tree

    def _read(self, leaf: Node, at: int) -> int:
        return self.view.index[leaf.value] if leaf.op == "jobs" else at

    def _share(self, at: int, tree: Node, low: int, high: float) -> Interval:
        def others(leaf: Node) -> Enclosure | None:
            if (j := self._read(leaf, at)) != self.i:
                return Enclosure.of(Interval.of(0, self.longest[j]))
            is_part = leaf.op == "n" and leaf.value
            return Enclosure.of(Interval.of(0, high)) if is_part else None

        return enclose(tree, self.view.network.scope, low, high, others).values.within(SHARE)

    def ratio(self, low: int, high: float, residue: Residue) -> Interval:
        view, seen = self.view, self.longest[self.i]
        servers = endless(int(view.servers[self.i]))
        out = product_of(view, self.falling, low + 1, high + 1, next_residue(residue))
        out = out.times(Interval.of(min(low + 1, servers), min(high + 1, servers)))
        if view.by_load[self.p]:
            out = out.times(stretch_of(view, self.p, low + 1, high + 1).inverse())
        if self.impatience and servers <= low:
            waiting = Interval.of(low + 1 - servers, high + 1 - servers)
            out = out.plus(waiting.times(Interval.of(self.impatience)))
        first = low * (len(view.classes) == 1)
        into = product_of(view, view.filters[self.p], first, high).times(Interval.of(self.load))
        # The load has these factors in it already, as they were in the run. If they had fallen
        # where the run ended and rise again, it may have the least of them.
        for change in self.changes:
            later, known = change(low, high).high, change(0, seen)
            latest = change(max(seen - self.period, 0), seen).high
            held = known.low if latest < min(later, known.high) else known.high
            if later > held:
                into = into.times(Interval.of(float(later / held) if held else math.inf))
        return into.times(out.inverse())
