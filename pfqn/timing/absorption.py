"""The time until a chain is absorbed: by uniformization, or by squaring where that is slow."""

from __future__ import annotations

import math
from functools import cached_property, partial
from itertools import repeat
from operator import matmul
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.sparse.linalg import splu

from pfqn.errors import TooLargeError
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, awaited, checkpoint, timed
from pfqn.numerics.progress import Progress

# What may be left of the mass, or of a Poisson law, where a sum is cut off.
_LEFT = 1e-16
_MOST_FACTORED = 20_000
_MOST_SQUARED = 1500
_LONG = 100_000
_MOST_WORK = 1e13
_ROWS_PER_THREAD = 100_000


class Absorption:
    """`inflows[j, i]` is the rate from i to j. `ending` is the rate into the absorbing state that
    counts, and `outflows` the total rate. Figures are for all starts, not only those that count.
    """

    def __init__(
        self, start: Array, inflows: Any, outflows: Array, ending: Array, budget: Budget
    ) -> None:
        self.start, self.inflows, self.outflows, self.ending = start, inflows, outflows, ending
        self.budget, self.size, self.rate = budget, len(start), float(outflows.max())
        self._mass, self._ended, self._left = start, [0.0], 1.0

    def __getstate__(self) -> dict[str, Any]:
        return {key: own for key, own in vars(self).items() if key != "_factors"}

    @property
    def generator(self) -> Any:
        """Its transpose."""
        return self.inflows - sparse.diags_array(self.outflows)

    @cached_property
    def _blocks(self) -> list[Any]:
        step = (sparse.eye_array(self.size) + self.generator / self.rate).tocsr()
        count = max(1, min(self.budget.threads, self.size // _ROWS_PER_THREAD))
        edges = [self.size * k // count for k in range(count + 1)]
        return [step[edges[k] : edges[k + 1]] for k in range(count)] if count > 1 else [step]

    def ended(self, steps: float) -> Array:
        """The mass that ends at each step of the uniformized chain, which is followed only once."""
        from concurrent.futures import ThreadPoolExecutor

        progress, own = Progress(), np.flatnonzero(self.ending)
        chances, blocks = self.ending[own] / self.rate, self._blocks
        with ThreadPoolExecutor(len(blocks)) as pool:
            while len(self._ended) <= steps and self._left > _LEFT:
                if len(self._ended) * (self.inflows.nnz + 1e5) > _MOST_WORK:
                    raise TooLargeError(
                        "The rates are too far apart to follow a job in so large a chain."
                    )
                checkpoint()
                mass = self._mass
                parts = (pool.map if len(blocks) > 1 else map)(matmul, blocks, repeat(mass))
                self._mass = np.concatenate(list(parts))
                self._ended.append(float((mass[own] * chances).sum()))
                if len(self._ended) % 16 == 0:
                    self._left = float(self._mass.sum())
                    progress.show(f"following the job: {1 - self._left:.4%} have arrived")
        return np.array(self._ended)

    @cached_property
    def _factors(self) -> Any:
        return awaited(partial(splu, -self.generator.tocsc()))

    def moment(self, k: int) -> float:
        """E[T^k; it counts]"""
        if self.size > _MOST_FACTORED:
            ended = self.ended(math.inf)
            return float(ended @ special.poch(np.arange(len(ended)), k)) / self.rate**k
        mass = self._factors.solve(self.start)
        for order in range(1, k + 1):
            mass = order * self._factors.solve(mass)
        return float(mass @ self.ending)

    def laplace(self, s: Array) -> Array:
        if self._is_stiff:
            shifted = (sparse.eye_array(self.size) * x - self.generator for x in s)
            return np.array(
                [
                    splu(own.tocsc()).solve(self.start.astype(s.dtype)) @ self.ending
                    for own in timed(shifted)
                ]
            )
        found: Array = np.polynomial.polynomial.polyval(
            self.rate / (self.rate + s), self.ended(math.inf)
        )
        return found

    @cached_property
    def _is_stiff(self) -> bool:
        return (
            self.size <= _MOST_SQUARED
            and self.rate * self._factors.solve(self.start).sum() > _LONG / 100
        )

    def curves(self, times: Array) -> tuple[Array, Array]:
        """The density and the distribution function, at finite times that are not negative."""
        if self._is_stiff:
            return self._by_squaring(times)
        means = self.rate * times
        margins = 9 * np.sqrt(means) + 30
        ended = self.ended((means + margins).max(initial=0) + 1)
        totals, density, below = (
            np.cumsum(ended),
            np.zeros(len(times)),
            np.full(len(times), ended.sum()),
        )
        for k in timed(np.flatnonzero(means - margins < len(ended))):
            steps = np.arange(max(0, int(means[k] - margins[k])), int(means[k] + margins[k]))
            weights = np.exp(special.xlogy(steps, means[k]) - means[k] - special.gammaln(steps + 1))
            weights /= weights.sum()
            below[k] = weights @ totals[np.minimum(steps, len(ended) - 1)]
            inside = steps + 1 < len(ended)
            density[k] = self.rate * weights[inside] @ ended[steps[inside] + 1]
        return density, below

    def _by_squaring(self, times: Array) -> tuple[Array, Array]:
        """Each binary digit of a time applies one power. The last state is the one that counts."""
        step = np.eye(self.size + 1)
        step[:-1, :-1] += self.generator.T.toarray() / self.rate
        step[:-1, -1] = self.ending / self.rate
        whole, part = np.divmod(np.minimum(self.rate * times, 1e300), 1)
        # The identity rides along, for the power that belongs to one whole step.
        rows = np.vstack([np.tile(np.append(self.start, 0), (len(times), 1)), np.eye(len(step))])
        means = np.append(part, np.ones(len(step)))[:, None]
        term = rows = rows * np.exp(-means)
        for k in timed(range(1, 22)):
            term = term @ step * (means / k)
            rows = rows + term
        mass, power = rows[: len(times)], rows[len(times) :]
        # The chance of staying is what the others leave of 1, so that no mass is made or lost.
        lost = (
            1 - power.sum(axis=1)
            if (self.outflows - self.ending - self.inflows.sum(axis=0)).max() > 1e-14 * self.rate
            else np.zeros(len(step))
        )
        while whole.any():
            checkpoint()
            whole, odd = np.divmod(whole, 2)
            mass[odd > 0] = mass[odd > 0] @ power
            if power[:-1, :-1].max() < 1e-200:
                mass[whole > 0] = mass[whole > 0] @ power
                break
            power, lost = power @ power, lost + power @ lost
            power *= ((1 - lost) / np.maximum(power.sum(axis=1), 1e-300))[:, None]
        return mass[:, :-1] @ self.ending, mass[:, -1]
