"""From the lattice's weights to the totals of every place, each as a sum of positive terms."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pfqn.model.arithmetic import Array, Integers
from pfqn.model.mechanisms import Blocking
from pfqn.model.places import Gauge
from pfqn.model.totals import TOTALS
from pfqn.productform.lattice.engine import Engine, Question
from pfqn.productform.lattice.factor import Factor, Rows

# What is known of a place: its jobs; its busy servers, and those times the rate factor; the same
# two times the hub's part of the routing; its jobs that are really blocked on the way here; and
# its share of the chance that any are.
JOBS, BUSY, WORK, STEERED_BUSY, STEERED_WORK, BLOCKED, BLOCKING = range(7)


class Weighting(NamedTuple):
    """A factor on the lattice: a(n) or d(n), and the event that regions admit a move or not.

    `part` takes the `control` whole, up to 1 ("capped"), or what it lacks of 1 ("lacking").
    """

    control: tuple[Gauge, ...] = ()
    part: str = "whole"
    regions: tuple[Gauge, ...] = ()
    admitted: bool = True


class Probe(NamedTuple):
    """That a station accepts, or refuses, a job for a place. A `sender` is at that station."""

    place: int
    accepts: bool
    sender: int | None = None


class Term(NamedTuple):
    """`scale` times the mean of one `kind` of quantity at `place`; with no kind, of 1."""

    total: str
    place: int
    kind: int | None
    scale: Any
    weighting: Weighting = Weighting()
    probe: Probe | None = None


class Measurement:
    def __init__(self, engine: Engine) -> None:
        self.engine, self.flows = engine, engine.flows
        self.places, self.layout = engine.flows.places, engine.flows.layout
        self.steering = engine.factors[0].table.steering
        self._known: dict[Hashable, Array] = {}
        self._scale = cache(self._probe_scale)
        # The mean of the rarest refusal, or of the smallest share of service that is stopped.
        self.rarest: Any = 1
        terms = [term for p in self.places.everywhere for term in self._terms(p)]
        names = (*TOTALS, "work", "refused work", "blocked", "blocking")
        self.totals = {name: engine.arithmetic.full(self.places.size, 0) for name in names}
        self._add_up(terms)
        self._mend_loops()
        self.holdups = self._move_blocked_jobs()

    def _terms(self, p: int) -> list[Term]:
        places, i, rate = self.places, self.places.station[p], self.flows.rates[p]
        mechanism = self.layout.mechanisms[i]
        pace = tuple(places.departure_control(p)) if mechanism is Blocking.STOP else ()
        terms = [Term("jobs", p, JOBS, 1), Term("busy", p, BUSY, 1)]
        if self.engine.factors[i].table.extra:
            terms += [Term("blocked", p, BLOCKED, 1), Term("blocking", p, BLOCKING, 1)]
        if pace:
            terms.append(Term("wasted", p, BUSY, 1, Weighting(pace, "lacking")))
        steers = self.steering is not None and p in self.steering.gauges and i == self.steering.hub
        if steers and p in places.routes[p]:
            terms.append(Term("work", p, WORK, rate))
        shares: dict[tuple[tuple[Gauge, ...], Probe | None], Any] = {}
        for q, share in self.flows.routes[p].items() or [(p, 1)]:
            if not (steers and q == p):
                way = ((), None) if mechanism is Blocking.BAS else self._way(p, q, steers)
                shares[way] = shares.get(way, 0) + (1 if steers else share)
        for (regions, probe), share in shares.items():
            whole = Weighting(pace, "whole", regions)
            capped = whole._replace(part="capped") if pace else whole
            terms.append(Term("useful", p, STEERED_BUSY, share, capped, probe))
            terms.append(Term("leaving", p, STEERED_WORK, share * rate, whole, probe))
            if regions:
                terms.append(
                    Term("wasted", p, STEERED_BUSY, share, capped._replace(admitted=False))
                )
            if probe:
                refusal = probe._replace(accepts=False)
                terms.append(Term("wasted", p, STEERED_BUSY, share, capped, refusal))
                terms.append(Term("refused work", p, STEERED_WORK, share * rate, capped, refusal))
        if p in places.arrivals and self.layout.has_routing:
            regions, probe = self._way(places.size, p, False)
            weighting = Weighting(tuple(places.arrival_control(p)), "whole", regions)
            rate = self.flows.arrivals[p]
            if regions:
                terms.append(Term("lost", p, None, rate, weighting._replace(admitted=False)))
            if probe:
                terms.append(Term("lost", p, None, rate, weighting, probe._replace(accepts=False)))
        return terms

    def _way(self, p: int, q: int, steers: bool) -> tuple[tuple[Gauge, ...], Probe | None]:
        """What a move must get past: the regions, and its destination."""
        places = self.places
        gauges = places.admission(p, q)
        regions = tuple(gauge for gauge in gauges if gauge.station is None)
        i, j = places.station[p], places.station[q]
        if q == places.size:
            return regions, None
        tight = i != j and self.layout.room[j] < places.population_of(places.at[j])
        if not (tight or steers or len(gauges) > len(regions)):
            return regions, None
        # All places of one dimension are treated alike.
        like = next(own[0] for own in self.engine.factors[j].table.dimensions if q in own)
        return regions, Probe(like, True, p if i == j else None)

    def _probed(self, probe: Probe) -> Array:
        table = self.engine.factors[self.places.station[probe.place]].table
        values = (table.acceptance if probe.accepts else table.refusal)(probe.place, probe.sender)
        if self.steering and table.station != self.steering.hub:
            values = values * table.steer(probe.place)
        # Past the end of a table a curve may have no value, and no job is there to ask for it.
        return np.where(values == values, values, 0)

    def _probe_scale(self, probe: Probe) -> Array:
        return self.engine.factors[self.places.station[probe.place]].mean(self._probed(probe))

    def _values(self, i: int, probe: Probe | None) -> Array:
        """With no free dimension, the loads do not enter, and like stations share the values."""
        factor = self.engine.factors[i]
        key = factor.table.likeness if factor.bound == len(factor.loads) else i, probe
        if key not in self._known:
            self._known[key] = self._cell_values(i, probe)
        return self._known[key]

    def _cell_values(self, i: int, probe: Probe | None) -> Array:
        """By kind, by dimension and by cell; the last kind is 1."""
        factor = self.engine.factors[i]
        own = 1 if probe is None else self._probed(probe)
        rows = [
            [factor.mean(values * own) for values in _quantities(factor, d)]
            for d in range(len(factor.loads))
        ]
        return self.engine.working(np.array(rows).reshape(len(rows), 8, factor.logs.size)).swapaxes(
            0, 1
        )

    def _question(self, i: int, probe: Probe | None) -> Question:
        factor, j = (
            self.engine.factors[i],
            -1 if probe is None else self.places.station[probe.place],
        )
        values = self._values(i, probe if j == i else None)

        def read(rows: Rows, weights: Array) -> Array:
            return _means(factor, values, rows, weights)

        if probe is None or j == i:
            return Question(i, read)
        return Question(i, read, j, self._scale(probe))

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

    def _lacking(self, gauges: Sequence[Gauge]) -> Any:
        """1 less their product. Each reads its own axis alone."""
        total: Any = 0
        for k, gauge in enumerate(gauges):
            rest = self.flows.lacking([gauge], self._totals)
            total = total + self._on_lattice(gauges[:k]) * rest
        return total

    def _on_lattice(self, gauges: Sequence[Gauge]) -> Any:
        product: Any = 1
        for gauge in gauges:
            values = self.flows.along(gauge, self._totals(gauge.members))
            product = product * np.where(values == values, values, 0)
        return product

    def _add_up(self, terms: list[Term]) -> None:
        station = self.places.station
        passes: dict[Weighting, list[Term]] = {}
        for term in terms:
            passes.setdefault(term.weighting, []).append(term)
        for weighting, own in passes.items():  # the first is the plain one
            keys = dict.fromkeys((station[term.place], term.probe) for term in own)
            found = self.engine.ask(
                {key: self._question(*key) for key in keys}, self._weight(weighting)
            )
            if weighting == Weighting():
                self.constant = found[station[0], None][-1, 0]
                if not self.constant > (0 if self.engine.dtype is object else 1e-200):
                    raise FloatingPointError
            for term in own:
                means, i = found[station[term.place], term.probe], station[term.place]
                row = -1 if term.kind is None else term.kind
                mean = means[row, self.places.at[i].index(term.place)] / self.constant
                self.totals[term.total][term.place] += term.scale * mean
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
        totals, station, flows = self.totals, self.places.station, self.flows
        holdups: dict[tuple[int, int], Any] = {}
        for p, route in enumerate(flows.routes):
            for q in (q for q in route if q < self.places.size and totals["blocked"][q]):
                share = flows.visits[p] * route[q] / flows.visits[q]
                for name in ("jobs", "busy", "wasted"):
                    totals[name][p] += share * totals["blocked"][q]
                pair = station[p], station[q]
                holdups[pair] = holdups.get(pair, 0) + share * totals["blocking"][q]
        return holdups


def _quantities(factor: Factor, d: int) -> list[Array]:
    table = factor.table
    p, one = table.dimensions[d][0], table.arithmetic.number(1)
    share = table.counts[d] * one / np.maximum(table.total, 1)
    over = np.maximum(table.total - table.room, 0)
    busy = share * table.serving
    work = busy * np.where(share > 0, table.rate_factor(p), one)
    steer = table.steer(p) if table.steering and table.station == table.steering.hub else 1
    jobs = share * (factor.jobs - over)
    return [
        jobs,
        busy,
        work,
        busy * steer,
        work * steer,
        share * over,
        share * (over > 0),
        0 * share + 1,
    ]


def _means(factor: Factor, values: Array, rows: Rows, weights: Array) -> Array:
    """By kind and by place of the station. A place has its load's share of what its part has."""
    own = factor.flows.places.at[factor.table.station]
    cells = np.zeros((len(factor.tied) + 1, factor.logs.size), weights.dtype)
    for row, counts in zip(cells, (*rows.counts.T, 1), strict=True):
        np.add.at(row, rows.cells, weights * counts)
    means = np.zeros((len(values), len(own)), weights.dtype)
    for k, part in enumerate(factor.parts):
        mass = cells[-1]
        if part.dimension < factor.bound:
            mass = cells[k] / factor.cell_counts[part.dimension]
        sums = values[:, part.dimension] @ mass
        for p in part.places:
            share = 1 if len(part.places) == 1 else factor.flows.loads[p] / part.load
            means[:, own.index(p)] = sums * share
    means[-1] = values[-1, 0] @ cells[-1]
    return means
