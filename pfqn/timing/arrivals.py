"""`pfqn.arrival_distribution`"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pfqn.catalog.form import Subject
from pfqn.catalog.forms import FORMS
from pfqn.catalog.weights import Weights
from pfqn.errors import TooLargeError
from pfqn.markov.packed import column
from pfqn.markov.size import log_placements
from pfqn.model.arithmetic import Array
from pfqn.model.budget import Budget
from pfqn.model.layout import Layout, layout_of
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.productform.law import ProductLaw
from pfqn.productform.solver import engine_for
from pfqn.timing.entries import entries_of

Counts = tuple[int, ...]
_MOST_LISTED = 100_000


class Arrivals(dict[Counts, float]):
    """The job counts, in station order, that an entering job finds; it is not among them.

    `refused` is the chance that an attempt to enter fails. Under BBS, an attempt is a service
    that would have ended.
    """

    layout: Layout
    refused: float

    def marginal(self, station: str) -> Array:
        i = self.layout.number(station)
        return np.bincount([counts[i] for counts in self], list(self.values()))


class ProductArrivals(Mapping[Counts, float]):
    """The same at any size, by the arrival theorem: a job from i finds the network with one job
    fewer, and one place fewer at both stations. Senders are mixed by their flows.
    """

    def __init__(self, subject: Subject, weights: Weights, j: int) -> None:
        self.layout = layout = subject.layout
        engine = engine_for("convolution", subject.arithmetic, layout.budget)
        factors = weights.factors._replace(population=layout.jobs - 1)
        logs: list[Any] = []
        self._laws, refusals = [], [-np.inf]
        for arc in np.flatnonzero(layout.targets == j):
            i = layout.senders[arc]
            scale = np.log(factors.demands[i] * subject.rates[i] * subject.probabilities[arc])
            if i in subject.rate_factors and weights.factors.curves.get(i) is None:  # PF2
                scale += np.log(subject.rate_factors[i].values[0])
            for full in (False, True)[: 1 + int(i != j and layout.room[j] < layout.jobs)]:
                low, high = factors.low.copy(), np.minimum(factors.high, factors.population)
                high[[i, j]] = np.minimum(high, layout.room - 1)[[i, j]]
                if full:
                    low[j] = high[j] = layout.room[j]
                if low.sum() <= factors.population <= high.sum():
                    tight, dropped = engine.narrowed(factors, low, high)
                    (refusals if full else logs).append(
                        scale + dropped + engine.log_constant(tight)
                    )
                    self._laws += [] if full else [ProductLaw(engine, tight, layout.most, ())]
        total = np.logaddexp.reduce(logs)
        self._shares = np.exp(np.array(logs) - total).astype(float)
        self.refused = float(
            np.exp(np.logaddexp.reduce(refusals) - np.logaddexp.reduce(logs + refusals))
        )

    def marginal(self, station: str) -> Array:
        i = self.layout.number(station)
        found: Array = self._shares @ np.array([law.distribution(i) for law in self._laws])
        return np.trim_zeros(found, "b")

    def __getitem__(self, counts: Counts) -> float:
        if len(counts) != self.layout.size:
            raise KeyError(counts)
        return float(
            self._shares @ [law.probability(dict(enumerate(counts))) for law in self._laws]
        )

    def __iter__(self) -> Iterator[Counts]:
        raise TooLargeError("The states are too many to list.\n  Use `marginal`, or ask for one.")

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        return "<the arrival distribution of a product form>"


def arrival_distribution(
    network: Network,
    station: str,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
) -> Arrivals | ProductArrivals:
    """What a job sees as it enters a station, once all moves of that instant are made."""
    require_network(network)
    require_values(network)
    budget = Budget.of(None, max_memory, time_limit)
    with budget.enforced("The arrival distribution"):
        return _seen_at(layout_of(network, budget), station)


def _seen_at(layout: Layout, station: str) -> Arrivals | ProductArrivals:
    j = layout.number(station)
    size = log_placements(layout.most.astype(float), layout.jobs) if layout.is_closed else 0
    if size > math.log(_MOST_LISTED) and (found := by_arrival_theorem(layout, j)):
        return found[0]
    solution, states, _, statuses, flows = entries_of(layout, j)
    seen = np.flatnonzero(statuses)
    counts = np.stack(
        [column(states[seen], field) for field in solution.encoding.fields[: layout.size]], axis=1
    )
    counts[:, j] -= 1
    distinct, place = np.unique(counts, axis=0, return_inverse=True)
    chances = np.bincount(place.ravel(), flows[seen]) / flows.sum()
    arrivals = Arrivals(zip(map(tuple, distinct.tolist()), chances.tolist(), strict=True))
    own = list(solution.encoding.places.at[j])
    offered, refused = (solution.tallies[key][own].sum() for key in ("offered", "refused"))
    arrivals.layout, arrivals.refused = layout, float(refused / offered) if offered else 0.0
    return arrivals


def by_arrival_theorem(layout: Layout, j: int) -> list[ProductArrivals]:
    """One, if the theorem applies."""
    subject = Subject(layout)
    plain = (
        subject.is_simple
        and layout.has_routing
        and not (layout.adaptive | layout.refuses_at_random).any()
    )
    waits = layout.uses(Blocking.BAS) | (layout.uses(Blocking.BBS_O) & (layout.destinations > 1))
    if not plain or (waits & layout.refusable).any():
        return []
    return [
        ProductArrivals(subject, form.weights(subject), j)
        for form in FORMS
        if form.applies(subject)
    ][:1]
