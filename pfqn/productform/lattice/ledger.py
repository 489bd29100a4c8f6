"""The totals of every pair of a product form, each as a sum of means that are never negative."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.tables import StationTable
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array
from pfqn.results.measures import TOTALS
from pfqn.structure.scaling import Scaling
from pfqn.structure.view import View

# What is known of a pair: its jobs; its busy servers, and those times the rate factor; the same
# two times the hub's part of the routing; its jobs that are really blocked on the way here; and
# its share of the chance that any are.
JOBS, BUSY, WORK, ROUTED_BUSY, ROUTED_WORK, BLOCKED, BLOCKING = range(7)


class Weighting(NamedTuple):
    """A factor on the lattice: a(n) or d(n), and the event that regions admit a move or not.

    `part` takes the `control` whole, up to 1 ("capped"), or what it lacks of 1 ("lacking").
    """

    control: tuple[Scaling, ...] = ()
    part: str = "whole"
    regions: tuple[Scaling, ...] = ()
    admitted: bool = True


class Admission(NamedTuple):
    """That a station accepts, or refuses, a job for a pair. A `sender` is at that station."""

    pair: int
    accepts: bool
    sender: int | None = None


class Term(NamedTuple):
    """`scale` times the mean of one `kind` of quantity at `pair`; with no kind, of 1."""

    total: str
    pair: int
    kind: int | None
    scale: Any
    weighting: Weighting = Weighting()
    admission: Admission | None = None


class Ledger:
    """An algorithm adds each of the `terms` to its one of the `totals`, and then calls `close`."""

    def __init__(self, view: View, tables: Sequence[StationTable]) -> None:
        self.view, self.tables, self.hub_routing = view, tables, tables[0].hub_routing
        names = [*TOTALS, "work", "refused work", "blocked", "blocking"]
        if view.has_routing and any(map(view.arrival_control, view.arrivals)):
            names += ["offered", "admitted"]
        self.totals = {name: view.arithmetic.full(view.pair_count, 0) for name in names}

    def terms(self) -> list[Term]:
        return [term for p in self.view.pairs for term in self._terms(p)]

    def close(self) -> dict[tuple[int, int], Any]:
        """Gives the chance that each station's jobs are blocked for each other."""
        self._mend_loops()
        return self._move_blocked_jobs()

    def _terms(self, p: int) -> list[Term]:
        view, i, rate = self.view, self.view.station_of[p], self.view.rates[p]
        mechanism = self.view.mechanisms[i]
        stop_factor = tuple(view.departure_control(p)) if mechanism is Blocking.STOP else ()
        terms = [Term("jobs", p, JOBS, 1), Term("busy", p, BUSY, 1)]
        if self.tables[i].extra:
            terms += [Term("blocked", p, BLOCKED, 1), Term("blocking", p, BLOCKING, 1)]
        if stop_factor:
            terms.append(Term("wasted", p, BUSY, 1, Weighting(stop_factor, "lacking")))
        routes_by_state = (
            self.hub_routing is not None
            and p in self.hub_routing.scalings
            and i == self.hub_routing.hub
        )
        if routes_by_state and p in view.routes[p]:
            terms.append(Term("work", p, WORK, rate))
        shares: dict[tuple[tuple[Scaling, ...], Admission | None], Any] = {}
        for q, share in self.view.chances[p].items() or [(p, 1)]:
            if not (routes_by_state and q == p):
                way = ((), None) if mechanism is Blocking.BAS else self._way(p, q, routes_by_state)
                shares[way] = shares.get(way, 0) + (1 if routes_by_state else share)
        for (regions, admission), share in shares.items():
            whole = Weighting(stop_factor, "whole", regions)
            capped = whole._replace(part="capped") if stop_factor else whole
            terms.append(Term("useful", p, ROUTED_BUSY, share, capped, admission))
            terms.append(Term("leaving", p, ROUTED_WORK, share * rate, whole, admission))
            if regions:
                terms.append(Term("wasted", p, ROUTED_BUSY, share, capped._replace(admitted=False)))
            if admission:
                refusal = admission._replace(accepts=False)
                terms.append(Term("wasted", p, ROUTED_BUSY, share, capped, refusal))
                terms.append(Term("refused work", p, ROUTED_WORK, share * rate, capped, refusal))
        if p in view.arrivals and self.view.has_routing:
            regions, admission = self._way(view.pair_count, p, False)
            weighting = Weighting(tuple(view.arrival_control(p)), "whole", regions)
            rate = self.view.arrival_rates[p]
            if "offered" in self.totals:
                terms.append(Term("offered", p, None, rate, weighting._replace(regions=())))
                terms.append(Term("admitted", p, None, rate, weighting, admission))
            if regions:
                terms.append(Term("lost", p, None, rate, weighting._replace(admitted=False)))
            if admission:
                terms.append(
                    Term("lost", p, None, rate, weighting, admission._replace(accepts=False))
                )
        return terms

    def _way(
        self, p: int, q: int, routes_by_state: bool
    ) -> tuple[tuple[Scaling, ...], Admission | None]:
        """What a move must get past: the regions, and its destination."""
        view = self.view
        scalings = view.admission(p, q)
        regions = tuple(scaling for scaling in scalings if scaling.station is None)
        i, j = view.station_of[p], view.station_of[q]
        if q == view.pair_count:
            return regions, None
        tight = i != j and self.view.room[j] < view.population_of(view.at[j])
        if not (tight or routes_by_state or len(scalings) > len(regions)):
            return regions, None
        # All pairs of one dimension are treated alike.
        like = next(own[0] for own in self.tables[j].dimensions if q in own)
        return regions, Admission(like, True, p if i == j else None)

    def admitted(self, admission: Admission) -> Array:
        table = self.tables[self.view.station_of[admission.pair]]
        values = (table.acceptance if admission.accepts else table.refusal)(
            admission.pair, admission.sender
        )
        if self.hub_routing and table.station != self.hub_routing.hub:
            values = values * table.routing_factor(admission.pair)
        # Past the end of a table a curve may have no value, and no job is there to ask for it.
        return np.where(values == values, values, 0)

    def _mend_loops(self) -> None:
        """A hub's own share is what its other arcs leave over."""
        totals = self.totals
        for p in np.flatnonzero(totals["work"]):
            totals["useful"][p] = max(totals["useful"][p], totals["busy"][p] - totals["wasted"][p])
            totals["leaving"][p] = max(
                totals["leaving"][p], totals["work"][p] - totals["refused work"][p]
            )

    def _move_blocked_jobs(self) -> dict[tuple[int, int], Any]:
        """Put them back at their senders. Gives the chance that each station blocks for each."""
        totals, station, view = self.totals, self.view.station_of, self.view
        blocked_sets: dict[tuple[int, int], Any] = {}
        for p, route in enumerate(view.chances):
            for q in (q for q in route if q < self.view.pair_count and totals["blocked"][q]):
                share = view.visits[p] * route[q] / view.visits[q]
                for name in ("jobs", "busy", "wasted"):
                    totals[name][p] += share * totals["blocked"][q]
                pair = station[p], station[q]
                blocked_sets[pair] = blocked_sets.get(pair, 0) + share * totals["blocking"][q]
        return blocked_sets


def quantities(table: StationTable, d: int, all_jobs: Array) -> list[Array]:
    """Each kind, for one dimension of a table whose cells hold `all_jobs`; and last, 1."""
    p, one = table.dimensions[d][0], table.arithmetic.number(1)
    share = table.counts[d] * one / np.maximum(table.total, 1)
    over = np.maximum(table.total - table.room, 0)
    busy = share * table.serving
    work = busy * np.where(share > 0, table.rate_factor(p), one)
    routing_factor = (
        table.routing_factor(p)
        if table.hub_routing and table.station == table.hub_routing.hub
        else 1
    )
    jobs = share * (all_jobs - over)
    return [
        jobs,
        busy,
        work,
        busy * routing_factor,
        work * routing_factor,
        share * over,
        share * (over > 0),
        0 * share + 1,
    ]
