"""Ways to carry a solution back over a map of states."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.form import Subject
from pfqn.dynamics.chain import Chain
from pfqn.errors import NotApplicableError, listing
from pfqn.model.arithmetic import Array, Integers, arithmetic_for
from pfqn.model.layout import Layout
from pfqn.model.totals import TOTALS, stations_of
from pfqn.model.traffic import Traffic
from pfqn.results import Figures, Law, Result, Stations

# A difference is exact only if it keeps this share of what it was taken from.
_KEPT = 1e-5


def with_columns(result: Result, layout: Layout, law: Law, **changed: Array) -> Result:
    """Classes get their share of the throughput in everything, so they must be exchangeable."""
    columns = {name: column[: layout.size] for name, column in result.stations.columns.items()}
    columns |= changed
    flows = columns["throughput"]
    divisor = np.where(flows > 0, flows, 1)
    columns["response_time"] = np.where(flows > 0, columns["queue_length"], 0) / divisor
    classes = {}
    for name, own in result.stations.classes.items():
        share = own.columns["throughput"][: layout.size] / divisor
        scaled = {
            key: column * (share > 0 if key == "response_time" else share)
            for key, column in columns.items()
        }
        classes[name] = Figures(scaled)
    stations = Stations(layout.names, Figures(columns), law, classes)
    return replace(
        result, stations=stations, log_normalizing_constant=None, delay_stations=layout.delays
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


def affine(subject: Subject, offsets: Integers, sign: int, plain: Array, result: Result) -> Result:
    """The `plain` stations' shares are worked out anew, since they are empty in other states."""
    layout, given, inner = subject.layout, result.stations.columns, result.stations.law
    law = AffineLaw(inner, offsets, sign, layout.most)
    shares = {key: given[key].copy() for key in ("occupancy", "utilization", "blocked")}
    queues = offsets + sign * given["queue_length"]
    traffic, cancelled = Traffic(layout, arithmetic_for(result.digits)), []
    for i in np.flatnonzero(plain).tolist():
        shares["utilization"][i] = given["throughput"][i] / traffic.rates[i]
        if sign > 0 and offsets[i] > 0:  # it holds a job that cannot leave where the other has none
            shares["occupancy"][i] = 1
            shares["blocked"][i] = given["blocked"][i] + inner.probability({i: 0})
            continue
        chances = law.distribution(i)
        shares["occupancy"][i], queues[i] = chances[1:].sum(), chances @ np.arange(len(chances))
        gap = shares["occupancy"][i] - shares["utilization"][i]
        shares["blocked"][i] = max(gap, 0 * gap) * bool(layout.refusable[i])
        if layout.refusable[i] and gap < _KEPT * shares["occupancy"][i]:
            cancelled.append(layout.names[i])
    result = with_columns(result, layout, law, queue_length=queues, **shares)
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


def state_by_state(subject: Subject, power: int, result: Result) -> Result:
    """Where only π ∝ π*^power is known: weigh each state, and let the dynamics give the rest."""
    arithmetic = arithmetic_for(result.digits)
    number = arithmetic.number if result.digits else float
    chain = Chain(subject.layout, number, digits=arithmetic.working_digits)
    if len({chain.jobs(state) for state in chain.recurrent}) < len(chain.recurrent):
        raise NotApplicableError("The rule gives the job counts, and a state here holds more.")
    weights = {state: result.probability(chain.jobs(state)) ** power for state in chain.recurrent}
    total = sum(weights.values())
    chain.probabilities = {state: weight / total for state, weight in weights.items()}
    found = [chain.totals(p) for p in chain.places.everywhere]
    totals = {key: np.array([own[key] + 0 * total for own in found]) for key in TOTALS}
    law = ListedLaw(chain.counts, chain.places.most_at, totals["jobs"].dtype)
    stations = stations_of(chain.places, totals, law, arithmetic)
    return replace(result, stations=stations, log_normalizing_constant=None)
