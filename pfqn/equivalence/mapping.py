"""Ways to carry a solution back over a map of states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfqn.dynamics.chain import Chain
from pfqn.dynamics.state import Counts
from pfqn.errors import NotApplicableError, listing
from pfqn.numerics.arithmetic import Array, Integers, arithmetic_for
from pfqn.numerics.stationary import stationary
from pfqn.results import Figures, Law, Result, Stations
from pfqn.results.building import stations_of
from pfqn.results.measures import TOTALS, Totals, columns_of, totals_of
from pfqn.structure.view import View

# A difference is exact only if it keeps this share of what it was taken from.
_KEPT = 1e-5


def with_totals(result: Result, view: View, law: Law, totals: Totals) -> Result:
    """Classes get their share of the throughput in everything, so they must be exchangeable."""
    flows, classes = np.where(totals["leaving"] > 0, totals["leaving"], 1), {}
    for name, own in result.stations.classes.items():
        share = own.columns["throughput"][: view.size] / flows
        classes[name] = Figures(columns_of(view, {k: total * share for k, total in totals.items()}))
    stations = Stations(view.names, Figures(columns_of(view, totals)), law, classes)
    return replace(
        result, stations=stations, log_normalizing_constant=None, delay_stations=view.delays
    )


class AffineLaw:
    """The jobs at station i are `offsets[i]` plus `sign` times those under `law`."""

    def __init__(self, law: Law, offsets: Integers, sign: int, most: Integers) -> None:
        self.law, self.offsets, self.sign, self.most = law, offsets, sign, most

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        given = self.law.distribution(station)
        counts = self.offsets[station] + self.sign * np.arange(len(given))
        inside = (counts >= 0) & (counts <= self.most[station])
        found = np.zeros(int(self.most[station]) + 1, given.dtype)
        found[counts[inside]] = given[inside]
        return found

    def probability(self, counts: dict[int, int]) -> Any:
        wanted = {i: self.sign * (n - int(self.offsets[i])) for i, n in counts.items()}
        return self.law.probability(wanted) if min(wanted.values(), default=0) >= 0 else 0.0


def affine(view: View, offsets: Integers, sign: int, plain: Array, result: Result) -> Result:
    """The `plain` stations' servers are worked out anew, since they are idle in other states."""
    view, inner = view.using(arithmetic_for(result.digits)), result.stations.law
    law, totals = (
        AffineLaw(inner, offsets, sign, np.array(view.most_at)),
        totals_of(view, result.stations.columns),
    )
    totals["jobs"], cancelled = offsets + sign * totals["jobs"], []
    keys = "jobs", "busy", "useful", "wasted", "leaving"
    jobs, busy, useful, wasted, leaving = (totals[key] for key in keys)
    for i in np.flatnonzero(plain).tolist():
        useful[i] = leaving[i] / view.rates[i]
        if sign > 0 and offsets[i] > 0:  # it holds a job that cannot leave where the other has none
            busy[i], wasted[i] = 1, wasted[i] + inner.probability({i: 0})
            continue
        chances = law.distribution(i)
        busy[i], jobs[i] = chances[1:].sum(), chances @ np.arange(len(chances))
        gap = busy[i] - useful[i]
        wasted[i] = max(gap, 0 * gap) * bool(view.refusable[i])
        if view.refusable[i] and gap < _KEPT * busy[i]:
            cancelled.append(view.names[i])
    result = with_totals(result, view, law, totals)
    if cancelled:
        doubt = f"the blocked share of {listing(cancelled)} is a small difference, with few digits"
        return replace(result, exact=False, steps=(*result.steps, doubt))
    return result


class ConvertedLaw(NamedTuple):
    law: Law
    convert: Callable[[Any], Any]

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        found: Array = self.convert(self.law.distribution(station, job_class))
        return found

    def probability(self, counts: dict[int, int]) -> Any:
        return self.convert(self.law.probability(counts))


def converted(result: Result, convert: Callable[[Any], Any]) -> Result:
    """A result with `digits`, in another kind of number. Any other stays as it is."""
    if result.digits is None:
        return result

    def each(figures: Figures) -> Figures:
        return Figures({key: convert(column) for key, column in figures.columns.items()})

    given = result.stations
    classes = {name: each(own) for name, own in given.classes.items()}
    law = ConvertedLaw(given.law, convert)
    return replace(result, stations=Stations(list(given), each(given.figures), law, classes))


class ListedLaw:
    def __init__(self, chances: Mapping[tuple[int, ...], Any], most: list[int], dtype: Any) -> None:
        self.chances, self.most, self.dtype = chances, most, dtype

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        if job_class is not None:
            raise NotApplicableError("A rewrite carries no distributions by class.")
        found = np.zeros(self.most[station] + 1, self.dtype)
        np.add.at(found, [n[station] for n in self.chances], list(self.chances.values()))
        return found

    def probability(self, counts: dict[int, int]) -> Any:
        return sum(p for n, p in self.chances.items() if all(n[i] == k for i, k in counts.items()))


def state_by_state(view: View, power: int, result: Result) -> Result:
    """Where only π ∝ π*^power is known: weigh each state, and let the dynamics give the rest."""
    chain = _chain_for(view, result)
    if len({chain.jobs(state) for state in chain.recurrent}) < len(chain.recurrent):
        raise NotApplicableError("The rule gives the job counts, and a state here holds more.")
    weights = [result.probability(chain.jobs(state)) ** power for state in chain.recurrent]
    if result.neglected_mass is not None and not all(weights):
        doubt = "the rewritten chain was cut off before some states, so small figures are too low"
        result = replace(result, exact=False, steps=(*result.steps, doubt))
    return _with_weights(chain, weights, result)


def shared_out(view: View, image: Callable[[Counts], Counts], result: Result) -> Result:
    """Where several states have one `image`, the balance equations share its chance out."""
    chain, arithmetic = _chain_for(view, result), arithmetic_for(result.digits)
    arcs = [(i, j, rate) for i, row in enumerate(chain.rates()) for j, rate in row.items()]
    senders, targets, rates = map(np.array, zip(*arcs, strict=True))
    rates = rates.astype(arithmetic.dtype)
    own = stationary(len(chain.recurrent), senders, targets, rates, arithmetic, view.budget)
    images = [image(chain.jobs(state)) for state in chain.recurrent]
    sums: dict[Counts, Any] = {}
    for jobs, weight in zip(images, own, strict=True):
        sums[jobs] = sums.get(jobs, 0) + weight
    given = {jobs: result.probability(jobs) for jobs in sums}
    weights = [given[jobs] * (w / sums[jobs]) for jobs, w in zip(images, own, strict=True)]
    return _with_weights(chain, weights, result)


def _chain_for(view: View, result: Result) -> Chain:
    arithmetic = arithmetic_for(result.digits)
    number = arithmetic.number if result.digits else float
    return Chain(view, number, digits=arithmetic.working_digits)


def _with_weights(chain: Chain, weights: list[Any], result: Result) -> Result:
    total = sum(weights)
    chain.probabilities = {s: w / total for s, w in zip(chain.recurrent, weights, strict=True)}
    found = [chain.totals(p) for p in chain.view.pairs]
    totals = {key: np.array([own[key] + 0 * total for own in found]) for key in TOTALS}
    law = ListedLaw(chain.counts, chain.view.most_at, totals["jobs"].dtype)
    stations = stations_of(chain.view, totals, law, arithmetic_for(result.digits))
    return replace(result, stations=stations, log_normalizing_constant=None)
