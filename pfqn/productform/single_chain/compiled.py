"""Sums over the states of a product form, in machine precision, on the compiled kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform import buzen, convolution, load_dependent_mva, mva
from pfqn._kernels.productform.tilt import Tilted, log_weights
from pfqn.catalog.weights import Factors
from pfqn.errors import TooLargeError
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.productform.single_chain import spectral
from pfqn.productform.single_chain.engine import Engine, head_lengths
from pfqn.productform.single_chain.query_plan import QueryPlan, Schedule
from pfqn.productform.single_chain.rewards import Rows, factor_rows, tightened
from pfqn.productform.single_chain.shortcuts import Plain

# Each is some hours of one core.
_MOST_CONVOLUTION_WORK = 1e14
_MOST_MVA_WORK = 1e13
# Buzen's recursion visits every population; above this, windows are cheaper.
MOST_FOR_BUZEN = 2_000_000
# Tilting gives a total this unlikely only if some factor has two peaks.
_LEAST_CHANCE = 1e-30
# A sum below this may lack terms that underflowed.
_NOISE = 1e-292
_WIDEST_CURVE = 1e100


class _Compiled(Engine):
    def log_weights(self, factors: Factors, stations: Integers, counts: Integers) -> Array:
        rows, pool = factor_rows(factors)
        return log_weights(rows, factors.demands, pool, stations, counts)

    def tilted(self, factors: Factors, rewards: Rows) -> Tilted | None:
        """The factors as distributions, unless what those drop could matter."""
        rows = factor_rows(factors)
        # A head with no curve is a Poisson bell, of which 75 deviations are kept.
        heads = head_lengths(factors, rows)
        bell = 75 * int(factors.population**0.5) + 1500
        kept = heads.sum() if factors.curves else np.minimum(heads, bell).sum()
        self.budget.require(8.0 * kept, "Tabulating the weights")
        tilted = Tilted(rows.rows, factors.demands, rows.pool, factors.population)
        least, _, most = tilted.support.sum(axis=0)
        # A huge reward could lift an entry that underflowed back into view.
        usable = least <= factors.population <= most and rewards.pool.max() <= _WIDEST_CURVE
        return tilted if usable else None


class Convolution(_Compiled):
    method = "convolution"

    def takes(self, plain: Plain) -> bool:
        fits = plain.population <= min(MOST_FOR_BUZEN, self.budget.memory // 8)
        return fits and not plain.delays.any()

    def solve_plain(self, demands: Array, population: int, _: Any) -> tuple[Any, Any, Array]:
        return buzen.buzen(demands, population)

    def sums(self, factors: Factors, rewards: Rows, terms: Integers) -> tuple[Any, Array]:
        if tilted := self.tilted(factors, rewards):
            values = self._tilted_sums(tilted, rewards, terms)
            if values[0] > _LEAST_CHANCE:
                values[values < _NOISE] = 0
                return tilted.log_scale + np.log(values[0]), values / values[0]
        if self.has_alternative:
            raise TooLargeError("Convolution needs more range than a double has.")
        from pfqn.productform.single_chain.precise import convolve_in_wide_range

        self.note("convolution in mpmath, since the weights exceed the range of a double")
        return convolve_in_wide_range(factors, rewards, terms, self.budget)

    def _tilted_sums(self, tilted: Tilted, rewards: Rows, terms: Integers) -> Array:
        first, knee, last = tilted.support.T
        low, high = tightened(first, last, tilted.population)
        heads = np.maximum(np.minimum(knee, high + 1) - low, 0)
        values = np.zeros(len(terms), dtype=np.longdouble)
        todo = np.ones(len(terms), dtype=bool)
        if len(low) >= spectral.FEWEST_STATIONS:
            spans = high - low
            width = min(spans.sum() / 2, tilted.population, 70.0 * spans.max() * len(low) ** 0.5)
            direct_work = 3 * float(width) * float((heads + 8).sum())
            if found := spectral.sums(tilted, rewards, terms, direct_work, self.budget):
                values[:], todo = found[0], ~found[1]
                self.note("characteristic functions, under an error bound")
        if todo.any():
            query_plan = QueryPlan(tilted.population, low, high, heads, rewards, terms[todo])
            values[todo] = self._convolve(tilted, query_plan, rewards)
        return values

    def _convolve(self, tilted: Tilted, query_plan: QueryPlan, rewards: Rows) -> Array:
        size = convolution.bytes_needed(query_plan.whole.depth, query_plan.whole.width)
        instead = 'Raise max_memory. With single servers and no limits, method="mva" needs none.'
        query_plan.admit(self.budget, size, _MOST_CONVOLUTION_WORK, "Convolution", instead)
        out = np.zeros(len(query_plan.terms), dtype=np.longdouble)

        def kernel(schedule: Schedule, watch: Watch) -> None:
            convolution.run(
                tilted, query_plan.low, query_plan.high, *schedule[:3], *rewards,
                query_plan.terms, query_plan.starts, out, watch,
            )  # fmt: skip

        query_plan.run(kernel, self.budget, size)
        self.note("convolution of tilted factors")
        return query_plan.in_given_order(out)


class MeanValues(_Compiled):
    method = "mva"

    def takes(self, plain: Plain) -> bool:
        return True

    def solve_plain(self, demands: Array, population: int, think: Any) -> tuple[Any, Any, Array]:
        return mva.mva(demands, population, think)

    def sums(self, factors: Factors, rewards: Rows, terms: Integers) -> tuple[Any, Array]:
        """First on the counts that tilting finds not to be negligible, and if need be on all."""
        if tilted := self.tilted(factors, rewards):
            likely, dropped = self.narrowed(factors, tilted.support[:, 0], tilted.support[:, 2])
            log_g, values = self._recurse(likely, rewards, terms)
            chance = np.exp(log_g + dropped - tilted.log_scale)
            if chance > _LEAST_CHANCE:
                values[values * chance < _NOISE] = 0
                return log_g + dropped, values
        return self._recurse(factors, rewards, terms)

    def _recurse(self, factors: Factors, rewards: Rows, terms: Integers) -> tuple[Any, Array]:
        rows = factor_rows(factors)
        heads = head_lengths(factors, rows)
        query_plan = QueryPlan(factors.population, factors.low, factors.high, heads, rewards, terms)
        size = load_dependent_mva.bytes_needed(query_plan.whole.depth, query_plan.whole.width)
        instead = 'Use method="convolution", which is faster and keeps less.'
        query_plan.admit(self.budget, size, _MOST_MVA_WORK, "Load-dependent MVA", instead)
        mantissas = np.zeros(len(terms), dtype=np.longdouble)
        exponents = np.zeros(len(terms), dtype=np.int64)

        def kernel(schedule: Schedule, watch: Watch) -> None:
            load_dependent_mva.run(
                rows.rows, factors.demands, rows.pool, factors.population, *schedule[:3],
                *rewards, query_plan.terms, query_plan.starts, mantissas, exponents, watch,
            )  # fmt: skip

        query_plan.run(kernel, self.budget, size)
        self.note("load-dependent recursion on truncated marginals")
        mantissas, exponents = (
            query_plan.in_given_order(mantissas),
            query_plan.in_given_order(exponents),
        )
        log_g = np.log(mantissas[0]) + exponents[0] * np.log(np.longdouble(2))
        shifts = (exponents - exponents[0]).clip(-(10**6), 10**4).astype(np.int32)
        with np.errstate(under="ignore"):
            return log_g, np.ldexp(mantissas / mantissas[0], shifts)
