"""The time until a chain is absorbed: by uniformization, or by a method for stiff chains."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from pfqn.errors import TooLargeError
from pfqn.markov.balance import LEAST_RARE, balance
from pfqn.markov.building import Graph
from pfqn.markov.stiff import MOST_SQUARED, ShiftInvert, Squaring, rates_of
from pfqn.markov.uniformization import Walk, poisson_margin, poisson_weights
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, awaited, timed
from pfqn.numerics.progress import Progress

# What may be left of the mass where the steps end, as a share of what has ended.
_LEFT = 1e-16
_MOST_FACTORED = 20_000
# Factors lose about as many digits as the mean number of steps has.
_MOST_FACTORED_STEPS = 1e5
# A chain that has not ended after so many steps, and so much work, is stiff.
_LONG, _LONG_WORK, _MOST_WORK = 5000, 2e9, 1e13
_SAME_RATIO, _RARE_END = 4e-15, 1e-3


class Tail(NamedTuple):
    """After the last step that was taken, the share `hazard` of the rest ends in each."""

    mass: float
    hazard: float


class Absorption:
    """The last two states of the `graph` are never left: the one that counts, and then any other
    end. All others lead to the first of them. Figures are for all starts, whatever their end.
    """

    def __init__(self, graph: Graph, start: Array, budget: Budget) -> None:
        self.graph, self.start, self.budget = graph, start, budget.untimed()
        self.size, self.rate = graph.size - 2, float(graph.outflows.max()) or 1.0
        self.ending, self.losing = (self._rates_into(self.size + k) for k in (0, 1))
        self._ended, self._mass = [np.array([start[-2]])], np.append(start[:-2], [0, 0])
        self._steps, self._is_over, self._tail = 0, not self._mass.any(), Tail(0, _RARE_END)

    def __getstate__(self) -> dict[str, Any]:
        return {key: own for key, own in vars(self).items() if key not in ("_factors", "_walk")}

    def _rates_into(self, state: int) -> Array:
        sources, targets, chances = self.graph.forward
        own = targets == state
        return np.bincount(sources[own], chances[own], self.graph.size) * self.graph.outflows

    @property
    def generator(self) -> Any:
        """Its transpose, on the states that are left."""
        return (rates_of(self.graph) - sparse.diags_array(self.graph.outflows))[:-2, :-2]

    @cached_property
    def _walk(self) -> tuple[Walk, Array]:
        """Its labels are for the chances to end in the next step."""
        chances, labels = np.unique(self.ending / self.rate, return_inverse=True)
        return Walk(self.graph, self._mass, self.rate, [labels], self.budget), chances

    def ended(self, steps: float) -> Array:
        """The mass that ends at each step of the uniformized chain, which is followed only once."""
        progress = Progress()
        while self._steps < steps and not self._is_over:
            walk, chances = self._walk
            if self._steps * walk.work > _MOST_WORK:
                raise TooLargeError(
                    "The rates are too far apart to follow a job in so large a chain.\n"
                    "  Use the method simulation."
                )
            try:
                block = walk.laws(math.ceil(min(walk.block(self._steps), steps - self._steps)))
            except BaseException:  # it has stopped within a block, whose steps are taken anew
                del self._walk
                raise
            self._ended.append(block @ chances)
            self._steps, self._mass = self._steps + len(block), walk.mass.copy()
            left = float(self._mass[:-2].sum())
            self._is_over = left <= _LEFT * self._mass[-2] or self._is_geometric(walk.earlier, left)
            progress.show(f"following the job: {1 - left:.4%} have arrived")
        self._ended = [np.concatenate(self._ended)]
        return self._ended[0]

    def _is_geometric(self, earlier: Array, left: float) -> bool:
        """Whether all states lose the same small share in a step, as they then do for ever."""
        ends = float(self._mass @ (self.ending + self.losing))
        if not 0 < (hazard := ends / (self.rate * left)) < min(_RARE_END, 5 / self._steps):
            return False
        held = np.flatnonzero(np.maximum(self._mass, earlier)[:-2] > 1e-280)
        if not earlier[held].all() or np.ptp(self._mass[held] / earlier[held]) > _SAME_RATIO:
            return False
        self._tail = Tail(left * float(self._mass @ self.ending) / ends, hazard)
        return True

    def _is_over_within(self, steps: float) -> bool:
        self.ended(steps)
        return self._is_over

    @property
    def _patience(self) -> float:
        """The steps that are tried before the chain is taken to be stiff."""
        if self.size <= MOST_SQUARED:
            return max(_LONG, self.size**2 / 10)
        return max(_LONG, _LONG_WORK / self.graph.arcs)

    @cached_property
    def _factors(self) -> Any:
        with suppress(RuntimeError):  # it is singular to rounding
            if self.size <= _MOST_FACTORED:
                return awaited(partial(splu, -self.generator.tocsc()))
        return None

    def _occupancy(self, entering: Array) -> Array:
        """The mean time in each state, for so much mass that enters at each."""
        if self._factors is not None:
            times: Array = self._factors.solve(entering)
            if 0 < self.rate * abs(times).sum() < _MOST_FACTORED_STEPS * entering.sum():
                return np.maximum(times, 0)
        # The stationary law of the chain that starts again whenever it ends has no such loss.
        sources, targets, chances = self.graph.joined()
        firsts, total = np.flatnonzero(entering), entering.sum()
        renewed = Graph.of(
            self.size + 1,
            np.append(sources, np.full(len(firsts), self.size)),
            np.append(np.minimum(targets, self.size), firsts),
            np.append(chances * self.graph.outflows[sources], entering[firsts] / total * self.rate),
        )
        law = balance(renewed, self.budget, rare=LEAST_RARE).probabilities
        times = law[:-1] / law[-1] * (total / self.rate)
        return times

    def moment(self, k: int) -> float:
        """E[T^k; it counts]"""
        if not self.start[:-2].any():
            return float(self.start[-2]) * (k == 0)
        with np.errstate(over="ignore"):
            if self.size > _MOST_FACTORED and self._is_over_within(self._patience):
                return self._moment_by_steps(k)
            mass, scale = self._occupancy(self.start[:-2]), np.float64(1)
            for order in timed(range(1, k + 1)):
                mass, scale = self._occupancy(mass / mass.sum()), scale * order * mass.sum()
            return float(scale * (mass @ self.ending[:-2]) + self.start[-2] * (k == 0))

    def _moment_by_steps(self, k: int) -> float:
        ended, orders = self.ended(0), np.arange(k + 1)
        steps = ended @ special.poch(np.arange(len(ended)), k)
        if self._tail.mass:
            terms = special.poch(self._steps, k - orders) * special.perm(k, orders)
            steps += self._tail.mass * terms @ self._tail.hazard ** -orders.astype(float)
        return float(steps / np.float64(self.rate) ** k)

    def laplace(self, s: Array) -> Array:
        if self._is_over_within(self._patience if self.size <= _MOST_FACTORED else math.inf):
            step, last = self.rate / (self.rate + s), self.rate * self._tail.hazard
            found: Array = np.polynomial.polynomial.polyval(step, self.ended(0))
            return found + self._tail.mass * step**self._steps * last / (last + s)
        shifted = (sparse.eye_array(self.size) * x - self.generator for x in s)
        start, ending = self.start[:-2].astype(s.dtype), self.ending[:-2]
        values = [splu(own.tocsc()).solve(start) @ ending for own in timed(shifted)]
        found = np.array(values) + self.start[-2]
        return found

    @cached_property
    def _for_stiffness(self) -> Squaring | ShiftInvert | None:
        if self.size <= MOST_SQUARED and Squaring.size_of(self.graph) <= self.budget.memory:
            return Squaring(self.graph, self.budget)
        work, size = ShiftInvert.cost_of(self.graph)
        is_quick = work < self.rate * self.moment(1) * self.graph.arcs
        return ShiftInvert(self.graph) if is_quick and size <= self.budget.memory else None

    def curves(self, times: Array) -> tuple[Array, Array]:
        """The density and the distribution function, at finite times that are not negative."""
        with np.errstate(over="ignore"):
            means = np.minimum(self.rate * times, 1e300)
        margins = poisson_margin(means)
        steps = (means + margins).max(initial=0) + 1
        if steps > self._patience and not self._is_over_within(self._patience):
            if isinstance(method := self._for_stiffness, Squaring):
                masses = method.laws(self.start, times)
                return masses @ self.ending, masses[:, -2]
            if method:
                distinct, places = np.unique(times, return_inverse=True)
                found = [(p @ self.ending, p[-2]) for p, _ in method.laws(self.start, distinct)]
                density, below = np.array(found)[places].T
                return density, below
        return self._by_steps(self.ended(steps), means, means - margins <= self._steps)

    def _by_steps(self, ended: Array, means: Array, is_near: Array) -> tuple[Array, Array]:
        totals, last, (tail, hazard) = np.cumsum(ended), len(ended) - 1, self._tail
        keeps = math.log1p(-hazard)
        logs = np.minimum(-hazard * means - last * keeps, 0)
        density, below = tail * hazard * np.exp(logs), totals[-1] - tail * np.expm1(logs)
        for k in timed(np.flatnonzero(is_near)):
            first, weights = poisson_weights(means[k])
            steps = np.arange(first, first + len(weights))
            past = np.maximum(steps - last, 0) * keeps
            below[k] = weights @ (totals[np.minimum(steps, last)] - tail * np.expm1(past))
            following = ended[np.minimum(steps + 1, last)]
            density[k] = weights @ np.where(steps < last, following, tail * hazard * np.exp(past))
        return self.rate * density, below
