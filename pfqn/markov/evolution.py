"""The law of a chain at given times, from a given start, with a bound on its error."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pfqn.errors import ModelError, NotApplicableError, TooLargeError
from pfqn.markov.balance import balance
from pfqn.markov.building import Graph
from pfqn.markov.recurrence import _closed_components, restricted
from pfqn.markov.stiff import MOST_SQUARED, ShiftInvert, Squaring
from pfqn.markov.uniformization import POISSON_TAIL, Walk, law_of, poisson_margin, poisson_weights
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.numerics.budget import Budget, timed
from pfqn.numerics.progress import Progress

# A chain is cut off where it gets by the last time with at most this chance.
MOST_ESCAPED = 1e-11
# A rate a little above the greatest keeps the steps from being periodic.
_SLACK = 1.02
_ROUNDING = 7e-16
# Distances between laws are sums over the states. The steady state is sought once a step changes
# the law by less than _CALM, and is reached within _STEADY of it.
_CALM, _STEADY, _NO_CHANGE = 1e-10, 1e-10, 1e-12
# Work is counted in arcs and steps. Krylov steps have no bound on their error, so they must save
# at least _LONG; and without them, more than _HOPELESS is not attempted.
_SHORT, _LONG, _HOPELESS = 3e8, 1e10, 1e13
_MOST_STEPS = 3e7


class Evolution(NamedTuple):
    """`laws` has an array for each labelling, by time and label.

    No probability is off by more than `error`, but for the mass that has `escaped` from a chain
    that was cut off. Unless the error `is_bounded`, it is an estimate.
    """

    laws: list[Array]
    error: float
    escaped: float
    is_bounded: bool
    algorithm: str

    def steps(self, states: int) -> list[str]:
        how = "at most" if self.is_bounded else "by an estimate that is no bound, about"
        error = f"a probability is off by {how} {self.error + self.escaped:.1e}"
        return [f"markov: {states:,} states; {self.algorithm}", error]


def evolve(
    graph: Graph,
    start: Array,
    labellings: Sequence[Integers],
    times: Array,
    budget: Budget,
    rim: Flags | None = None,
    order: Integers | None = None,
) -> Evolution:
    """The `times` ascend. Beyond the states of the `rim` the chain was cut off, so they keep what
    gets there (the finite state projection of Munsky and Khammash). The `order` is a `Walk`'s.
    """
    rim = np.zeros(graph.size, bool) if rim is None else rim
    every = [*labellings, rim.astype(np.int64)] if rim.any() else labellings
    run = _Run(graph, start, every, times, budget, rim, order)
    run.finish()
    laws = np.split(run.laws, np.cumsum([int(own.max()) + 1 for own in every])[:-1], axis=1)
    laws = [own / own.sum(axis=1)[:, None] for own in laws]
    escaped = float(laws.pop()[:, 1].max()) + run.escaping if rim.any() else 0.0
    return Evolution(laws, run.error, escaped, run.is_bounded, run.algorithm)


class _Run:
    def __init__(
        self,
        graph: Graph,
        start: Array,
        labellings: Sequence[Integers],
        times: Array,
        budget: Budget,
        rim: Flags,
        order: Integers | None,
    ) -> None:
        self.whole, self.graph = graph, graph._replace(outflows=np.where(rim, 0, graph.outflows))
        self.start, self.labellings, self.times = start, labellings, times
        self.budget, self.rim = budget, rim
        self.rate = _SLACK * float(self.graph.outflows.max())
        self.walk = Walk(self.graph, start, self.rate or 1, labellings, budget, order)
        budget.require(32.0 * len(times) * self.walk.width, "The figures at so many times")
        with np.errstate(over="ignore"):
            self.means = np.minimum(self.rate * times, 1e300)
        # The weights of a time are made when the steps come near it.
        self.firsts = np.maximum.accumulate(np.maximum(self.means - poisson_margin(self.means), 0))
        self.open: dict[int, tuple[int, Array]] = {}
        self.opened = self.steps = 0
        self.laws = np.zeros((len(times), self.walk.width))
        self.error, self.escaping, self.is_bounded = 4 * POISSON_TAIL, 0.0, True
        self.algorithm = ""

    def finish(self) -> None:
        progress = Progress()
        while self.open or self.opened < len(self.times):
            self._advance(self.walk.block(self.steps))
            left = self.means[-1] + float(poisson_margin(self.means[-1])) - self.steps
            if self._pending and (self._escapes() or self._settles(left) or self._leaps(left)):
                break
            progress.show(f"stepping through time: {self.steps:,} steps")
        self.error += _ROUNDING * self.steps
        self.algorithm = f"uniformization, {self.steps:,} steps{self.algorithm}"

    @property
    def _pending(self) -> list[int]:
        return [*self.open, *range(self.opened, len(self.times))]

    def _advance(self, steps: int) -> None:
        begin, end = self.steps, self.steps + steps
        while self.opened < len(self.times) and self.firsts[self.opened] < end + 1:
            self.open[self.opened] = poisson_weights(self.means[self.opened])
            self.opened += 1
        if self.opened == len(self.times):
            end = min(end, max(first + len(weights) for first, weights in self.open.values()))
        seen = min(max(begin, min((first for first, _ in self.open.values()), default=end)), end)
        self.walk.skip(seen - begin)
        laws, self.steps = self.walk.laws(end - seen), end
        for k, (first, weights) in timed(list(self.open.items())):
            low, high = max(first, seen), min(first + len(weights), end)
            if low < high:
                self.laws[k] += weights[low - first : high - first] @ laws[low - seen : high - seen]
            if first + len(weights) <= end:
                del self.open[k]

    def _escapes(self) -> bool:
        """Whether the chain was cut off too soon. The laws then show no more than where."""
        if not self.rim.any() or self.steps > self.means[-1]:
            return False
        if (mass := self.walk.mass)[self.rim].sum() < 10 * MOST_ESCAPED:
            return False
        self.laws[self._pending] = law_of(mass, self.labellings)
        return True

    def _settles(self, left: float) -> bool:
        """No step moves the law further than the one before, or further from a stationary one."""
        if (change := self.walk.change) > _CALM:
            return False
        mass = self.walk.mass
        if (distance := (change + _ROUNDING) * left) > _NO_CHANGE:
            if left < 2 * self.steps or (limit := self._limit(mass)) is None:
                return False
            if (distance := float(abs(mass / mass.sum() - limit).sum())) > _STEADY:
                return False
            mass, self.escaping = limit, left * float(limit[self.rim & self._moving].sum())
        law = law_of(mass, self.labellings)
        for k in self._pending:
            first, weights = self.open.get(k, (self.steps, np.ones(1)))
            self.laws[k] += weights[max(0, self.steps - first) :].sum() * law
        self.error += distance
        self.algorithm = ", which reached the steady state"
        return True

    @property
    def _moving(self) -> Flags:
        return self.whole.outflows > 0

    @cached_property
    def _long_runs(self) -> list[tuple[Integers, Array]] | None:
        """The closed sets of more than one state, each with its stationary law."""
        with suppress(ModelError, NotApplicableError, TooLargeError):
            if (sets := _closed_components(self.whole)) is None:
                return [
                    (np.arange(self.whole.size), balance(self.whole, self.budget).probabilities)
                ]
            return [
                (own, balance(restricted(self.whole, own), self.budget).probabilities)
                for own in timed(sets)
                if len(own) > 1
            ]
        return None

    def _limit(self, mass: Array) -> Array | None:
        """The stationary law that has this mass in each closed set."""
        if self._long_runs is None:
            return None
        limit = np.where(self._moving, 0, mass)
        for members, law in self._long_runs:
            limit[members] = law * mass[members].sum()
        return limit / limit.sum() if limit.any() else None

    @cached_property
    def _krylov_work(self) -> float:
        work, size = ShiftInvert.cost_of(self.graph)
        return work if size <= self.budget.memory else np.inf

    def _leaps(self, left: float) -> bool:
        """Change to a method for stiff chains, once the steps have cost a part of what it would."""
        graph, spent = self.graph, self.steps * self.walk.work
        needed = left * self.walk.work if self.means[-1] < _MOST_STEPS else np.inf
        if needed < _SHORT:
            return False
        fits = graph.size <= MOST_SQUARED and Squaring.size_of(graph) <= self.budget.memory
        if fits and Squaring.work_of(graph, self.means[-1]) < min(needed / 2, 10 * spent):
            pending, squaring = self._pending, Squaring(graph, self.budget)
            for own in np.array_split(pending, 1 + len(pending) // graph.size):
                masses = squaring.laws(self.start, self.times[own])
                self.laws[own] = [law_of(mass, self.labellings) for mass in masses]
            self.error += _ROUNDING * graph.size * np.log2(self.means[-1] + 2)
            self.algorithm = ", and then squaring of its matrix"
            return True
        if fits or needed < _LONG or spent < _SHORT:
            return False
        if self._krylov_work < min(needed / 2, 20 * spent):
            pending = self._pending
            found = ShiftInvert(graph).laws(self.start, self.times[pending])
            for k, (mass, error) in zip(pending, found, strict=True):
                self.laws[k], self.error = law_of(mass, self.labellings), max(self.error, error)
            self.algorithm, self.is_bounded = ", and then shift-and-invert Krylov steps", False
            return True
        if min(needed, self._krylov_work) > _HOPELESS and spent > _HOPELESS / 100:
            raise TooLargeError(
                f"The chain has not settled in {self.steps:,} steps, and the last time is "
                f"{left:.2g} more away.\n  Ask for earlier times, or use the method simulation."
            )
        return False
