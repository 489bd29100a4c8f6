"""`pfqn.arrival_distribution`"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.catalog.weights import Weights
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.timer import PASSAGE, Timer, pairs_at
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.markov.building import advising
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column
from pfqn.markov.size import log_placements, log_states
from pfqn.model.features import BASIC, require_support
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget
from pfqn.productform.lattice.widths import DOUBLE, LONG_DOUBLE
from pfqn.productform.single_chain.law import ProductLaw
from pfqn.productform.single_chain.solver import engine_for
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.timing.class_arrivals import ClassArrivals, holds_with_classes
from pfqn.timing.entries import entries_of

SUPPORTS = BASIC
Counts = tuple[int, ...]
_MOST_LISTED = 100_000
# The chain cuts a queue with no limit off at about this length.
_TYPICAL_CUT = 60


class Arrivals(dict[Counts, float]):
    """The job counts, in station order, that an entering job finds; it is not among them.

    `refused` is the chance that an attempt to enter fails. Under BBS, an attempt is a service
    that would have ended.
    """

    layout: View
    refused: float

    def marginal(self, station: str) -> Array:
        i = self.layout.number(station)
        return np.bincount([counts[i] for counts in self], list(self.values()))


class ProductArrivals(Mapping[Counts, float]):
    """The same at any size, by the arrival theorem: a job from i finds the network with one job
    fewer, and one place fewer at both stations. Senders are mixed by their flows.
    """

    def __init__(self, view: View, weights: Weights, j: int) -> None:
        self.view = view
        engine = engine_for("convolution", view.arithmetic, view.budget)
        factors = weights.factors._replace(population=view.jobs - 1)
        logs: list[Any] = []
        self._laws, refusals = [], [-np.inf]
        for arc in np.flatnonzero(view.targets == j):
            i = view.senders[arc]
            scale = np.log(factors.demands[i] * view.rates[i] * view.probabilities[arc])
            if i in view.rate_factors and weights.factors.curves.get(i) is None:  # a form of holes
                scale += np.log(view.rate_factors[i].values[0])
            for full in (False, True)[: 1 + int(i != j and view.room[j] < view.jobs)]:
                low, high = factors.low.copy(), np.minimum(factors.high, factors.population)
                high[[i, j]] = np.minimum(high, view.room - 1)[[i, j]]
                if full:
                    low[j] = high[j] = view.room[j]
                if low.sum() <= factors.population <= high.sum():
                    tight, dropped = engine.narrowed(factors, low, high)
                    (refusals if full else logs).append(
                        scale + dropped + engine.log_constant(tight)
                    )
                    self._laws += [] if full else [ProductLaw(engine, tight, view.most, ())]
        total = np.logaddexp.reduce(logs)
        self._shares = np.exp(np.array(logs) - total).astype(float)
        self.refused = float(
            np.exp(np.logaddexp.reduce(refusals) - np.logaddexp.reduce(logs + refusals))
        )

    def marginal(self, station: str) -> Array:
        i = self.view.number(station)
        found: Array = self._shares @ np.array([law.distribution(i) for law in self._laws])
        return np.trim_zeros(found, "b")

    def __getitem__(self, counts: Counts) -> float:
        if len(counts) != self.view.size:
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
    *,
    job_class: str | None = None,
) -> Arrivals | ProductArrivals | ClassArrivals:
    """What a job sees as it enters a station, once all moves of that instant are made.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        station: Its name.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds, after which `TimeLimitError` is raised. By default there is none.
        job_class: What the jobs see that enter in this class. By default all.

    Returns:
        A mapping from job counts, in station order and without the job itself, to their chance. It
        also has `marginal(STATION)`, and `refused`, the chance that an attempt to enter fails.

    Example:
        >>> seen = pfqn.arrival_distribution(pfqn.cyclic([1, 3], population=2), "s1")
        >>> seen.marginal("s1").round(6).tolist()  # the network with one job
        [0.25, 0.75]

    Source:
        Balsamo's survey of queueing networks with finite capacities, Theorems 1 and 2. With
        classes, docs/times.md derives the theorem from the form of Akyildiz and von Brand.
    """
    require_network(network)
    require_support(network, SUPPORTS, "the arrival distribution")
    require_values(network)
    budget = Budget.of(None, max_memory, time_limit)
    with budget.enforced("The arrival distribution"):
        try:
            return _seen_at(View(network, budget), station, job_class)
        except TooLargeError as error:
            raise advising(error, "Raise max_memory, or make the model smaller.") from None


def _seen_at(
    view: View, station: str, job_class: str | None
) -> Arrivals | ProductArrivals | ClassArrivals:
    j, pairs = view.number(station), pairs_at(view, station, job_class)
    if _has_many_states(view):
        if found := by_arrival_theorem(view, j):
            return found[0]
        # Weights that no machine number can hold are left to the chain.
        for width in (DOUBLE, LONG_DOUBLE) if holds_with_classes(view) else ():
            with suppress(FloatingPointError), np.errstate(under="ignore"):
                seen = ClassArrivals(view, pairs, width)
                view.stop_the_clock()
                return seen
    solution, states, flows, _ = entries_of(view, Timer(PASSAGE, pairs, j))
    counts = np.stack(
        [column(states, field) for field in solution.encoding.fields[: view.size]], axis=1
    )
    counts[:, j] -= 1
    distinct, place = np.unique(counts, axis=0, return_inverse=True)
    chances = np.bincount(place.ravel(), flows) / flows.sum()
    arrivals = Arrivals(zip(map(tuple, distinct.tolist()), chances.tolist(), strict=True))
    own = list(pairs)
    offered, refused = (solution.tallies[key][own].sum() for key in ("attempted", "refused"))
    arrivals.layout, arrivals.refused = view, float(refused / offered) if offered else 0.0
    return arrivals


def _has_many_states(view: View) -> bool:
    if view.is_one_closed_class:
        return log_placements(view.most.astype(float), view.jobs) > math.log(_MOST_LISTED)
    endless = (i for i, most in enumerate(view.most_at) if most >= UNLIMITED)
    try:
        encoding = Encoding(Quantities(view), dict.fromkeys(endless, _TYPICAL_CUT))
    except (NotApplicableError, TooLargeError):
        return True
    return log_states(encoding) > math.log(_MOST_LISTED)


def by_arrival_theorem(view: View, j: int) -> list[ProductArrivals]:
    """One, if the theorem applies."""
    plain = (
        view.is_one_closed_class
        and view.has_routing
        and not (view.adaptive | view.refuses_at_random).any()
    )
    waits = view.uses(Blocking.BAS) | (view.uses(Blocking.BBS_O) & (view.destinations > 1))
    if not plain or (waits & view.refusable).any():
        return []
    form = form_of(view, Property.ARRIVAL_THEOREM)
    return [ProductArrivals(view, form.weights(view), j)] if form else []
