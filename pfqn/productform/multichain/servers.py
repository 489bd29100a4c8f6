"""Convolution over the populations, for stations with several servers and no limits.

With c servers, a station has the generating function P(y) / (1 - y / c) in y = Σ_r D_r z_r, where
P(y) = Σ (1 - k / c) y^k / k! over k < c has positive coefficients. Its queue needs the derivative,

    P'(y) / (1 - y / c)  +  (the whole) / (c - y).

So the geometric parts are all taken in once, and only the short polynomials are left out in turn,
by halving. Nothing is subtracted.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.lattice import correlate
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, timed
from pfqn.productform.lattice.grid import Absorber
from pfqn.productform.multichain.problem import (
    ROUNDING,
    TOLERANCE,
    Plan,
    Problem,
    Solution,
    Term,
    UncertifiedError,
    log_factorials,
    solution_of,
)
from pfqn.productform.multichain.tilting import table_size, tilt

_MOST_CLASSES = 30
_LEAST_CHANCE = 1e-100
_SECONDS_PER_TERM = 2.2e-10


def plan(problem: Problem, terms: Sequence[Term], budget: Budget, best: float) -> Plan | None:
    classes, size = len(problem.populations), len(problem.demands)
    roundings = (2 * problem.jobs + int(problem.servers.sum()) + size) * (classes + 4)
    if terms or not problem.is_plain or classes > _MOST_CLASSES:
        return None
    if roundings * ROUNDING > TOLERANCE / 2:
        return None
    sizes = np.sort(problem.populations + 1.0)
    cells = float(sizes[:-1].prod() * (sizes[-1] + 12))
    steps, several = float((problem.servers - 1).sum()), int((problem.servers > 1).sum())
    passes = 4 * size + steps * (1 + math.log2(several + 1) / 2) + 3 * several
    seconds = 2e-3 + 3e-7 * table_size(problem) + 2e-5 * passes
    seconds += _SECONDS_PER_TERM * cells * (passes * (classes + 1) + 60)
    memory = 8 * cells * (5 + 2 * math.log2(several + 1)) + 100 * table_size(problem)
    return Plan("convolution", seconds, memory, lambda _: _Lattice(problem).solve())


class _Lattice:
    """An array holds, at o, the chance that the stations taken in so far have N - o jobs.

    The longest axis is the last one.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.tilt, self.watch = problem, tilt(problem), Watch()
        self.order = np.argsort(problem.populations, kind="stable")
        self.shares = np.ascontiguousarray(self.tilt.shares[:, self.order], float)
        self.units = np.eye(len(self.order), dtype=np.int64)
        self.absorber = Absorber(np.ones(len(self.order), np.int64), problem.jobs, 1, np.float64)
        self.factorials = log_factorials(problem.jobs)
        self.arrays: dict[Hashable, Array] = {}

    def _geometric(self, out: Array, values: Array, i: int) -> Any:
        """Takes in 1 / (1 - y / c). Returns the log of the sum that it is divided by."""
        ratio = self.tilt.loads[i] / self.problem.servers[i]
        total = (ratio ** np.arange(self.problem.most[i] + 1)).sum()
        if not total < 1 / _LEAST_CHANCE:
            raise UncertifiedError
        shares, degrees = self.shares[i] * float(ratio), self.absorber.degrees
        jobs = self.problem.jobs
        correlate(out, out, values, 1 / total, self.units, shares, degrees, 0, jobs, self.watch)
        return np.log(total)

    def _coefficients(self, i: int) -> tuple[Array, Any]:
        """Those of P, as a distribution; and the log of their sum."""
        servers = int(self.problem.servers[i])
        counts = np.arange(servers)
        logs = counts * np.log(self.tilt.loads[i]) - log_factorials(servers - 1)
        weights = np.exp(logs - logs.max()) * (servers - counts) / servers
        return weights / weights.sum(), logs.max() + np.log(weights.sum())

    def _array(self, *key: Hashable) -> Array:
        """Fresh memory is slow to touch, so each is used again. Only its band is ever read."""
        if key not in self.arrays:
            self.arrays[key] = self.absorber.zeros(
                (self.problem.populations[self.order] + 1).tolist()
            )
        return self.arrays[key]

    def _polynomial(
        self, out: Array, values: Array, i: int, coefficients: Array, reach: int
    ) -> Array:
        """By Horner's rule. What is left to take in has at most `reach` jobs."""
        degrees, weights = self.absorber.degrees, np.append(coefficients, 0).astype(float)
        total, shares = values, self.shares[i] * weights[max(1, len(coefficients) - 1)]
        for n in reversed(range(max(1, len(coefficients) - 1))):
            to, most = self._array("Horner", n % 2) if n else out, reach + n
            correlate(
                to, total, values, weights[n], self.units, shares, degrees, 0, most, self.watch
            )
            total, shares = to, self.shares[i]
        return out

    def _taken_in(self, values: Array, stations: list[int], left: list[int], depth: int) -> Array:
        """Takes in the polynomials of the `stations`, and keeps room for those that are `left`."""
        reach = 1 + int((self.problem.servers[stations + left] - 1).sum())
        for k, i in timed(enumerate(stations)):
            reach -= int(self.problem.servers[i]) - 1
            values = self._polynomial(
                self._array(depth, k % 2), values, i, self._coefficients(i)[0], reach
            )
        return values

    def _one_fewer(self, values: Array) -> Array:
        found = np.empty(len(self.order), np.longdouble)
        found[self.order] = values[tuple(self.units)]
        return found

    def _halved(self, values: Array, stations: list[int], out: Array, depth: int = 0) -> None:
        """For each of these stations, P' with the polynomials of all the others."""
        if len(stations) > 1:
            first, second = stations[: len(stations) // 2], stations[len(stations) // 2 :]
            self._halved(self._taken_in(values, second, first, depth), first, out, depth + 1)
            self._halved(self._taken_in(values, first, second, depth), second, out, depth + 1)
        for i in stations if len(stations) == 1 else ():
            self._derivative(values, i, out)

    def _derivative(self, values: Array, i: int, out: Array) -> None:
        coefficients = self._coefficients(i)[0]
        slopes = (coefficients * np.arange(len(coefficients)))[1:] / self.tilt.loads[i]
        if not slopes.sum() > 0:
            raise UncertifiedError
        found = self._polynomial(self._array("result"), values, i, slopes / slopes.sum(), 1)
        out[i] += slopes.sum() * self._one_fewer(found)

    def _delay(self) -> Array:
        parts = []
        for r in self.order.tolist():
            mean, counts = self.tilt.thinking[r], np.arange(self.problem.populations[r], -1, -1)
            logs = counts * np.log(mean or 1) - self.factorials[counts] - mean
            parts.append(np.exp(logs.astype(float)) * ((counts == 0) | (mean > 0)))
        values = self._array("whole")
        np.multiply.outer(reduce(np.multiply.outer, parts[:-1], 1.0), parts[-1], out=values)
        return values

    def solve(self) -> Solution:
        problem, tilted = self.problem, self.tilt
        stations = np.flatnonzero(tilted.loads).tolist()
        several = [i for i in stations if problem.servers[i] > 1]
        log_g = tilted.thinking.sum() - problem.populations @ np.log(tilted.factors)
        log_g += sum(self._coefficients(i)[1] for i in several)
        values = self._delay()
        log_g += sum(self._geometric(values, values, i) for i in timed(stations))
        means = np.zeros(problem.demands.shape, np.longdouble)
        self._halved(values, several, means)
        spare = self._array("result")
        for i in timed(several):
            whole = self._polynomial(spare, values, i, self._coefficients(i)[0], problem.jobs)
            values, spare = whole, values
        chance, fewer = values.flat[0], self._one_fewer(values)
        if not min(chance, fewer.min()) > _LEAST_CHANCE:
            raise UncertifiedError
        for i in timed(stations):
            total = np.exp(self._geometric(spare, values, i))
            means[i] += total * self._one_fewer(spare) / problem.servers[i]
        scale, note = tilted.factors / chance, f"a lattice of {values.size:,} totals"
        return solution_of(problem, log_g + np.log(chance), fewer * scale, means * scale, note)
