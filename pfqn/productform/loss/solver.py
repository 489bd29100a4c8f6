"""Solving the product forms with region sizes, and those with Skip and classes or arrivals."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.axes import controls
from pfqn.catalog.form import ProductForm
from pfqn.errors import NotApplicableError
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers, arithmetic_for
from pfqn.productform.loss.network import Function, LossNetwork, Sum, sum_of
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.results.measures import TOTALS, sharing
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View


def solve_limited(view: View, form: ProductForm, method: str) -> Result:
    if method not in ("auto", "convolution", "mva"):
        raise NotApplicableError(
            f"The method {method} takes no Skip, and no region with sizes.\n  Use convolution."
        )
    shares_speed = any(view.speed(p) and len(view.at[view.station_of[p]]) > 1 for p in view.pairs)
    if not (shares_speed or view.sized_regions or "regions.class_max" in view.features):
        return _by_the_same_weights(view, form, method)
    if method == "mva" or view.arithmetic.digits or any(controls(view)):
        raise NotApplicableError(
            f"{form.name} is solved here only by convolution, without `digits` and without limits "
            "on the population.\n  Use the method markov."
        )
    network, terms = LossNetwork(view), list(_terms(view))
    means = network.sums.expect([network.question(own.functions) for own in terms])
    totals = {name: view.arithmetic.full(view.pair_count, 0) for name in TOTALS}
    for term, mean in zip(terms, means, strict=True):
        totals[term.total][term.pair] += term.scale * mean
    log_g = float(network.log_constant)
    network.sums.stop_the_clock()
    count = len(network.limits)
    note = (
        f"convolution: the recursion of Kaufman and Roberts, over {count} limit{'s' * (count != 1)}"
    )
    return Result(
        method="convolution",
        exact=True,
        product_form=form.name,
        steps=(f"{form.name} applies: {form.summary}", note),
        stations=stations_of(view, totals, _Law(network), view.arithmetic),
        log_normalizing_constant=log_g,
        delay_stations=view.delays,
    )


class _Term(NamedTuple):
    """The mean of a product of functions, times `scale`, adds to one of a pair's totals."""

    total: str
    pair: int
    scale: Any
    functions: list[Function]


def _terms(view: View) -> Iterator[_Term]:
    """Each is positive, so that a loss of 1e-90 has all of its digits."""
    skips = view.uses(Blocking.SKIP)
    for p in view.pairs:
        i = view.station_of[p]
        jobs: list[Function] = [(sum_of([p]), _unchanged)]
        busy = list(jobs)
        if view.servers[i] < view.most_at[i]:
            busy.append((sum_of(view.at[i]), partial(_served_share, int(view.servers[i]))))
        work = [*busy, *(_passing(view, own) for own in view.speed(p))]
        yield from (_Term("jobs", p, 1, jobs), _Term("busy", p, 1, busy))
        for q, chance in view.chances[p].items():
            tests = [] if skips[i] else _tests(view, p, q)
            passing = [_passing(view, own) for own in tests]
            yield _Term("useful", p, chance, [*busy, *passing])
            yield _Term("leaving", p, chance * view.rates[p], [*work, *passing])
            yield from (_Term("wasted", p, chance, [*busy, *own]) for own in _refusals(view, tests))
        if p in view.arrivals and not skips[i]:
            refusals = _refusals(view, _tests(view, view.pair_count, p))
            yield from (_Term("lost", p, view.arrival_rates[p], own) for own in refusals)


def _unchanged(jobs: Integers) -> Integers:
    return jobs


def _served_share(servers: int, jobs: Integers) -> Array:
    share: Array = np.longdouble(servers) / np.maximum(jobs, servers)
    return share


def _tests(view: View, p: int, q: int) -> list[Scaling]:
    j = view.must_have_room(p, q)
    room = [Scaling(view.at[j], most=int(view.room[j]) - 1)] if j >= 0 else []
    return [own for own in (*room, *view.admission(p, q)) if own.curve or own.most < UNLIMITED // 2]


def _passing(view: View, scaling: Scaling) -> Function:
    return sum_of(scaling.members, scaling.sizes), partial(view.along, scaling)


def _refusals(view: View, tests: list[Scaling]) -> Iterator[list[Function]]:
    """Disjoint events: a job passes the tests before one, and fails that."""

    def failing(scaling: Scaling, totals: Integers) -> Any:
        return view.lacking([scaling], lambda _: totals)

    for k, scaling in enumerate(tests):
        passed = [_passing(view, own) for own in tests[:k]]
        yield [*passed, (sum_of(scaling.members, scaling.sizes), partial(failing, scaling))]


class _Law(NamedTuple):
    network: LossNetwork

    def _having(self, totals: dict[int, Sum]) -> LossNetwork:
        """A station's total that no limit reads needs a larger lattice."""
        lacking = [i for i, own in totals.items() if not self.network.has(own)]
        return LossNetwork(self.network.view, lacking) if lacking else self.network

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        view = self.network.view
        pairs = [p for p in view.at[station] if job_class in (None, view.class_of[p])]
        if not pairs:
            return np.ones(1)
        network = self._having({station: sum_of(pairs)})
        k, totals = network.variable(sum_of(pairs))
        size = max(min(sum(view.most_in[p] for p in pairs), view.most_at[station]), totals.max())
        found = np.zeros(size + 1)
        found[totals] = Arithmetic().published(network.sums.distribution(k))
        return np.trim_zeros(found, "b") if size > view.most_at[station] else found

    def probability(self, counts: dict[int, int]) -> Any:
        view = self.network.view
        totals = {i: sum_of(view.at[i]) for i in counts if view.at[i]}
        network = self._having(totals)
        question = network.question(
            (own, partial(np.equal, counts[i])) for i, own in totals.items()
        )
        is_possible = not any(n for i, n in counts.items() if i not in totals)
        return float(network.sums.expect([question])[0]) * is_possible


def _by_the_same_weights(view: View, form: ProductForm, method: str) -> Result:
    """The lattice sums the same factors for repeated service. Under Skip, none is wasted."""
    from pfqn.productform.lattice.solver import solve_on_lattice

    stations = {k: replace(own, blocking=None) for k, own in view.network.stations.items()}
    repeating = replace(view.network, blocking=Blocking.RS_RD, stations=FrozenMap(stations))
    other = View(repeating, view.budget).using(view.arithmetic)
    result = solve_on_lattice(other, form, method)
    found, arithmetic = result.stations, arithmetic_for(result.digits)
    figures = list(found.classes.values()) if len(view.classes) > 1 else [found.figures]

    def column(name: str) -> Array:
        own = [figures[view.class_of[p]].columns[name][view.station_of[p]] for p in view.pairs]
        taken: Array = arithmetic.taken(np.array(own))
        return taken

    busy = column("occupancy") * sharing(view)[view.station_of[:-1]]
    work = busy.copy()
    for p in view.pairs:
        for scaling in view.speed(p):
            chances = arithmetic.taken(found.law.distribution(i := view.station_of[p]))
            jobs = np.arange(len(chances))
            speeds = view.along(scaling, jobs) * np.minimum(jobs, view.servers[i])
            work[p] = (chances * speeds)[chances > 0].sum()
    other.stop_the_clock()
    totals = {"jobs": column("queue_length"), "busy": busy, "useful": busy, "wasted": 0 * busy}
    totals |= {"leaving": work * view.rates, "lost": 0 * busy}
    return replace(result, stations=stations_of(view, totals, found.law, arithmetic))
