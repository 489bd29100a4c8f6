"""The law of a chain at times that are too many steps away for uniformization.

A small chain squares its matrix, and subtracts nothing. A larger one takes shift-and-invert Krylov
steps, whose length does not depend on its fastest rate.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pfqn._kernels.linalg.gth import Elimination
from pfqn.errors import TooLargeError
from pfqn.markov.building import Graph
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, awaited, checkpoint, timed

MOST_SQUARED = 1500
_KEPT_BYTES = 1e8
_TERMS = 22
_STEP_ERROR = 1e-11
_MOST_VECTORS, _BETWEEN_CHECKS = 60, 6
_MOST_KRYLOV_STEPS = 2000
# One basis serves times that differ by this factor.
_SPAN = 10


def rates_of(graph: Graph) -> Any:
    """`[j, i]` is the rate from i to j."""
    sources, targets, chances = graph.joined()
    rates = chances * graph.outflows[sources]
    return sparse.csr_array((rates, (targets, sources)), (graph.size,) * 2)


class Squaring:
    """Each binary digit of a time applies one power of the matrix of a whole step."""

    def __init__(self, graph: Graph, budget: Budget) -> None:
        budget.require(self.size_of(graph), "Squaring the chain's matrix")
        self.rate = float(graph.outflows.max())
        self._step = rates_of(graph).T / self.rate + sparse.diags_array(
            1 - graph.outflows / self.rate
        )
        self._most_kept = min(_KEPT_BYTES, budget.memory / 4) / (8 * graph.size**2)
        self._kept = [self._within_a_step(np.eye(graph.size), np.ones(graph.size))]

    @staticmethod
    def size_of(graph: Graph) -> float:
        return 48.0 * graph.size**2

    @staticmethod
    def work_of(graph: Graph, steps: float) -> float:
        """In the time that one arc takes in one step."""
        return graph.size**3 * math.log2(steps + 2) / 10

    def _within_a_step(self, rows: Array, means: Array) -> Array:
        term = rows = rows * np.exp(-means)[:, None]
        for k in timed(range(1, _TERMS)):
            term = term @ self._step * (means[:, None] / k)
            rows = rows + term
        return rows

    def laws(self, start: Array, times: Array) -> Array:
        """A row for each time."""
        with np.errstate(over="ignore"):
            whole, part = np.divmod(np.minimum(self.rate * times, 1e300), 1)
        mass, power = self._within_a_step(np.tile(start, (len(times), 1)), part), self._kept[0]
        for digit in range(1, int(whole.max(initial=0)).bit_length() + 1):
            checkpoint()
            whole, odd = np.divmod(whole, 2)
            mass[odd > 0] = mass[odd > 0] @ power
            if digit < len(self._kept):
                power = self._kept[digit]
                continue
            square = power @ power
            square[square < 1e-150] = 0  # their products would be subnormal, and slow
            square /= square.sum(axis=1)[:, None]  # so that no mass is made or lost
            if np.allclose(square, power, 1e-14, 0):
                mass[whole > 0] = mass[whole > 0] @ square
                break
            power = square
            self._kept += [power] * (digit == len(self._kept) < self._most_kept)
        return mass


class ShiftInvert:
    """Arnoldi's method on (I - γA)^-1 (van den Eshof and Hochbruck). Its errors are estimates."""

    def __init__(self, graph: Graph) -> None:
        self._rates = rates_of(graph).astype(np.longdouble)
        # Rounded to doubles, the diagonal would leak as much mass as the slow events move.
        self._outflows = np.ones(graph.size, np.longdouble) @ self._rates
        self._factors: dict[float, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factors": {}}

    @staticmethod
    def cost_of(graph: Graph) -> tuple[float, float]:
        """The work as `Squaring.work_of`, and the bytes, by the envelope of the matrix."""
        plan = Elimination(graph.size, (graph.forward, graph.backward))
        size = 32.0 * plan.entries + 8.0 * (_MOST_VECTORS + 20) * graph.size + 60.0 * graph.arcs
        return 5.0 * plan.work + 2000.0 * (plan.entries + 10 * graph.size), size

    def _solved(self, shift: float, vector: Array) -> Array:
        if shift not in self._factors:
            matrix = sparse.diags_array(1 + shift * self._outflows) - shift * self._rates
            factors = partial(splu, matrix.astype(float).tocsc(), "MMD_AT_PLUS_A", 0.0)
            self._factors = {}
            try:
                self._factors[shift] = awaited(factors)
            except RuntimeError:
                raise _too_stiff() from None
        solve = self._factors[shift].solve
        found = solve(vector).astype(np.longdouble)
        for _ in range(2):
            residual = vector - found + shift * (self._rates @ found - self._outflows * found)
            found += solve(residual.astype(float))
        solution: Array = found.astype(float)
        return solution

    def laws(self, start: Array, times: Array) -> Iterator[tuple[Array, float]]:
        """At each of the times, which ascend: the law, and the sum of its errors."""
        now, mass, error, longest, done = 0.0, start, 0.0, math.inf, 0
        for _ in range(_MOST_KRYLOV_STEPS + len(times)):
            while done < len(times) and times[done] <= now:
                done += 1
                yield mass, error
            if done == len(times):
                return
            end = min(times[-1], now + min(longest, _SPAN * (times[done] - now)))
            ends = np.append(times[done : np.searchsorted(times, end)], end)
            if (found := self._step(mass, ends - now)) is None:
                longest = (end - now) / 4
                continue
            basis, weights, missed = found
            error += missed
            for own in weights:
                mass = np.maximum(own @ basis, 0)
                mass /= mass.sum()
                if own is not weights[-1]:
                    done += 1
                    yield mass, error
            now, longest = end, 2 * longest
        raise _too_stiff()

    def _step(self, mass: Array, spans: Array) -> tuple[Array, list[Array], float] | None:
        """A basis, its weights after each span, and their error; None if that stays too large."""
        shift, length = 4.0 ** round(math.log(spans[-1] / 20, 4)), float(np.linalg.norm(mass))
        basis, matrix = np.empty((_MOST_VECTORS + 1, len(mass))), np.zeros((_MOST_VECTORS + 1,) * 2)
        basis[0] = mass / length
        for k in timed(range(1, _MOST_VECTORS + 1)):
            vector = self._solved(shift, basis[k - 1])
            for _ in range(2):
                matrix[:k, k - 1] += (parts := basis[:k] @ vector)
                vector -= parts @ basis[:k]
            matrix[k, k - 1] = np.linalg.norm(vector)
            is_whole = matrix[k, k - 1] < 1e-14
            if is_whole or (k % _BETWEEN_CHECKS == 0 and k > _BETWEEN_CHECKS):
                fewer, weights, missed = k if is_whole else k - _BETWEEN_CHECKS, [], 0.0
                for span in spans[::-1] / shift:
                    weights.append(length * _exponential(matrix[:k, :k], span, 64))
                    gap = weights[-1].copy()
                    gap[:fewer] -= length * _exponential(matrix[:fewer, :fewer], span, 32)
                    with np.errstate(all="ignore"):
                        missed = float(np.maximum(missed, abs(gap @ basis[:k]).sum()))
                    if not missed <= _STEP_ERROR:
                        break
                else:
                    return basis[:k], weights[::-1], missed
            if is_whole:
                break
            basis[k] = vector / matrix[k, k - 1]
        return None


def _too_stiff() -> TooLargeError:
    return TooLargeError(
        "The rates are too far apart to follow so large a chain for so long.\n"
        "  Ask for earlier times, or make the model smaller."
    )


@cache
def _pade() -> tuple[Array, Array]:
    """The zeros and the poles of exp's approximant of degrees 4 and 5, which is 0 at infinity."""
    top, bottom = (
        [math.comb(degree, j) * math.factorial(9 - j) * sign**j for j in range(degree, -1, -1)]
        for degree, sign in ((4, 1), (5, -1))
    )
    return np.roots(top), np.roots(bottom)


def _exponential(inverse: Array, span: float, steps: int) -> Array:
    """The first column of exp(span (I - H^-1)), for the `inverse` H, which is never inverted."""
    (zeros, poles), one = _pade(), np.eye(len(inverse))
    scaled, step = span / steps * (inverse - one), one.astype(complex)
    with np.errstate(all="ignore"):
        for k, pole in enumerate(poles):
            top = inverse - scaled / zeros[k] if k < len(zeros) else inverse
            step = np.linalg.solve(inverse - scaled / pole, top @ step)
        column: Array = np.linalg.matrix_power(step.real, steps)[:, 0]
    return column
