"""From the lattice's weights to the totals of every pair, each as a sum of positive terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.productform.lattice.engine import Engine, Question
from pfqn.productform.lattice.factor import Factor, Rows
from pfqn.results.measures import TOTALS
from pfqn.structure.scaling import Scaling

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


class Measurement:
    def __init__(self, engine: Engine) -> None:
        self.engine, self.view = engine, engine.view
        self.hub_routing = engine.factors[0].table.hub_routing
        self._known: dict[Hashable, Array] = {}
        self._scale = cache(self._admission_scale)
        # The mean of the rarest refusal, or of the smallest share of service that is stopped.
        self.rarest: Any = 1
        terms = [term for p in self.view.pairs for term in self._terms(p)]
        names = (*TOTALS, "work", "refused work", "blocked", "blocking")
        self.totals = {name: engine.arithmetic.full(self.view.pair_count, 0) for name in names}
        self._add_up(terms)
        self._mend_loops()
        self.blocked_sets = self._move_blocked_jobs()

    def _terms(self, p: int) -> list[Term]:
        view, i, rate = self.view, self.view.station_of[p], self.view.rates[p]
        mechanism = self.view.mechanisms[i]
        stop_factor = tuple(view.departure_control(p)) if mechanism is Blocking.STOP else ()
        terms = [Term("jobs", p, JOBS, 1), Term("busy", p, BUSY, 1)]
        if self.engine.factors[i].table.extra:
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
        like = next(own[0] for own in self.engine.factors[j].table.dimensions if q in own)
        return regions, Admission(like, True, p if i == j else None)

    def _admitted(self, admission: Admission) -> Array:
        table = self.engine.factors[self.view.station_of[admission.pair]].table
        values = (table.acceptance if admission.accepts else table.refusal)(
            admission.pair, admission.sender
        )
        if self.hub_routing and table.station != self.hub_routing.hub:
            values = values * table.routing_factor(admission.pair)
        # Past the end of a table a curve may have no value, and no job is there to ask for it.
        return np.where(values == values, values, 0)

    def _admission_scale(self, admission: Admission) -> Array:
        return self.engine.factors[self.view.station_of[admission.pair]].mean(
            self._admitted(admission)
        )

    def _values(self, i: int, admission: Admission | None) -> Array:
        """With no free dimension, the loads do not enter, and like stations share the values."""
        factor = self.engine.factors[i]
        key = factor.table.likeness if factor.bound == len(factor.loads) else i, admission
        if key not in self._known:
            self._known[key] = self._cell_values(i, admission)
        return self._known[key]

    def _cell_values(self, i: int, admission: Admission | None) -> Array:
        """By kind, by dimension and by cell; the last kind is 1."""
        factor = self.engine.factors[i]
        own = 1 if admission is None else self._admitted(admission)
        rows = [
            [factor.mean(values * own) for values in _quantities(factor, d)]
            for d in range(len(factor.loads))
        ]
        return self.engine.working(np.array(rows).reshape(len(rows), 8, factor.logs.size)).swapaxes(
            0, 1
        )

    def _question(self, i: int, admission: Admission | None) -> Question:
        factor, j = (
            self.engine.factors[i],
            -1 if admission is None else self.view.station_of[admission.pair],
        )
        values = self._values(i, admission if j == i else None)

        def read(rows: Rows, weights: Array) -> Array:
            return _means(factor, values, rows, weights)

        if admission is None or j == i:
            return Question(i, read)
        return Question(i, read, j, self._scale(admission))

    def _weight(self, weighting: Weighting) -> Array | None:
        if weighting == Weighting():
            return None
        control, admitted = self._on_lattice(weighting.control), self._on_lattice(weighting.regions)
        if weighting.part == "capped":
            control = np.minimum(control, 1)
        elif weighting.part == "lacking":
            control = self._lacking(weighting.control)
            control = np.maximum(np.where(control == control, control, 1), 0)
        return np.asarray(control * (admitted if weighting.admitted else 1 - admitted))

    def _totals(self, members: tuple[int, ...]) -> Integers:
        """The jobs on an axis, shaped to span the lattice."""
        axes = self.engine.axes
        (a,) = (a for a, axis in enumerate(axes) if axis.members == members)
        return np.arange(axes[a].most + 1).reshape([-1] + [1] * (len(axes) - a - 1))

    def _lacking(self, scalings: Sequence[Scaling]) -> Any:
        """1 less their product. Each reads its own axis alone."""
        total: Any = 0
        for k, scaling in enumerate(scalings):
            rest = self.view.lacking([scaling], self._totals)
            total = total + self._on_lattice(scalings[:k]) * rest
        return total

    def _on_lattice(self, scalings: Sequence[Scaling]) -> Any:
        product: Any = 1
        for scaling in scalings:
            values = self.view.along(scaling, self._totals(scaling.members))
            product = product * np.where(values == values, values, 0)
        return product

    def _add_up(self, terms: list[Term]) -> None:
        station = self.view.station_of
        passes: dict[Weighting, list[Term]] = {}
        for term in terms:
            passes.setdefault(term.weighting, []).append(term)
        for weighting, own in passes.items():  # the first is the plain one
            keys = dict.fromkeys((station[term.pair], term.admission) for term in own)
            found = self.engine.ask(
                {key: self._question(*key) for key in keys}, self._weight(weighting)
            )
            if weighting == Weighting():
                self.constant = found[station[0], None][-1, 0]
                if not self.constant > (0 if self.engine.dtype is object else 1e-200):
                    raise FloatingPointError
            for term in own:
                means, i = found[station[term.pair], term.admission], station[term.pair]
                row = -1 if term.kind is None else term.kind
                mean = means[row, self.view.at[i].index(term.pair)] / self.constant
                self.totals[term.total][term.pair] += term.scale * mean
                if term.total in ("lost", "wasted"):
                    self.rarest = min(self.rarest, mean)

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


def _quantities(factor: Factor, d: int) -> list[Array]:
    table = factor.table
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
    jobs = share * (factor.jobs - over)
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


def _means(factor: Factor, values: Array, rows: Rows, weights: Array) -> Array:
    """By kind and by pair of the station. A pair has its load's share of what its part has."""
    own = factor.view.at[factor.table.station]
    cells = np.zeros((len(factor.tied) + 1, factor.logs.size), weights.dtype)
    for row, counts in zip(cells, (*rows.counts.T, 1), strict=True):
        np.add.at(row, rows.cells, weights * counts)
    means = np.zeros((len(values), len(own)), weights.dtype)
    for k, part in enumerate(factor.parts):
        mass = cells[-1]
        if part.dimension < factor.bound:
            mass = cells[k] / factor.cell_counts[part.dimension]
        sums = values[:, part.dimension] @ mass
        for p in part.pairs:
            share = 1 if len(part.pairs) == 1 else factor.view.loads[p] / part.load
            means[:, own.index(p)] = sums * share
    means[-1] = values[-1, 0] @ cells[-1]
    return means
