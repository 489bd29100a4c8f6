"""Sums over the states of a product form, in machine precision, on the compiled kernels."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn._kernels import convolution, independent, marginals
from pfqn._kernels.runtime import Watch
from pfqn._kernels.tilt import Tilted, log_weights
from pfqn.catalog.weights import Factors
from pfqn.errors import TooLargeError
from pfqn.model.arithmetic import Array, Integers
from pfqn.productform import spectral
from pfqn.productform.agenda import Agenda, Schedule
from pfqn.productform.engine import Engine, head_lengths
from pfqn.productform.probes import Rows, factor_rows, tightened
from pfqn.productform.shortcuts import Plain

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

    def tilted(self, factors: Factors, probes: Rows) -> Tilted | None:
        """The factors as distributions, unless what those drop could matter."""
        rows = factor_rows(factors)
        # A head with no curve is a Poisson bell, of which 75 deviations are kept.
        heads = head_lengths(factors, rows)
        bell = 75 * int(factors.population**0.5) + 1500
        kept = heads.sum() if factors.curves else np.minimum(heads, bell).sum()
        self.budget.require(8.0 * kept, "Tabulating the weights")
        tilted = Tilted(rows.rows, factors.demands, rows.pool, factors.population)
        least, _, most = tilted.support.sum(axis=0)
        # A huge probe could lift an entry that underflowed back into view.
        usable = least <= factors.population <= most and probes.pool.max() <= _WIDEST_CURVE
        return tilted if usable else None


class Convolution(_Compiled):
    method = "convolution"

    def takes(self, plain: Plain) -> bool:
        fits = plain.population <= min(MOST_FOR_BUZEN, self.budget.memory // 8)
        return fits and not plain.delays.any()

    def solve_plain(self, demands: Array, population: int, _: Any) -> tuple[Any, Any, Array]:
        return independent.buzen(demands, population)

    def sums(self, factors: Factors, probes: Rows, terms: Integers) -> tuple[Any, Array]:
        if tilted := self.tilted(factors, probes):
            values = self._tilted_sums(tilted, probes, terms)
            if values[0] > _LEAST_CHANCE:
                values[values < _NOISE] = 0
                return tilted.log_scale + np.log(values[0]), values / values[0]
        if self.has_alternative:
            raise TooLargeError("Convolution needs more range than a double has.")
        from pfqn.productform.precise import convolve_in_wide_range

        self.note("convolution in mpmath, since the weights exceed the range of a double")
        return convolve_in_wide_range(factors, probes, terms, self.budget)

    def _tilted_sums(self, tilted: Tilted, probes: Rows, terms: Integers) -> Array:
        first, knee, last = tilted.support.T
        low, high = tightened(first, last, tilted.population)
        heads = np.maximum(np.minimum(knee, high + 1) - low, 0)
        values = np.zeros(len(terms), dtype=np.longdouble)
        todo = np.ones(len(terms), dtype=bool)
        if len(low) >= spectral.FEWEST_STATIONS:
            spans = high - low
            width = min(spans.sum() / 2, tilted.population, 70.0 * spans.max() * len(low) ** 0.5)
            direct_work = 3 * float(width) * float((heads + 8).sum())
            if found := spectral.sums(tilted, probes, terms, direct_work, self.budget):
                values[:], todo = found[0], ~found[1]
                self.note("characteristic functions, under an error bound")
        if todo.any():
            agenda = Agenda(tilted.population, low, high, heads, probes, terms[todo])
            values[todo] = self._convolve(tilted, agenda, probes)
        return values

    def _convolve(self, tilted: Tilted, agenda: Agenda, probes: Rows) -> Array:
        size = convolution.bytes_needed(agenda.whole.depth, agenda.whole.width)
        instead = 'Raise max_memory. With single servers and no limits, method="mva" needs none.'
        agenda.admit(self.budget, size, _MOST_CONVOLUTION_WORK, "Convolution", instead)
        out = np.zeros(len(agenda.terms), dtype=np.longdouble)

        def kernel(schedule: Schedule, watch: Watch) -> None:
            convolution.run(
                tilted, agenda.low, agenda.high, *schedule[:3], *probes,
                agenda.terms, agenda.starts, out, watch,
            )  # fmt: skip

        agenda.run(kernel, self.budget, size)
        self.note("convolution of tilted factors")
        return agenda.in_given_order(out)


class MeanValues(_Compiled):
    method = "mva"

    def takes(self, plain: Plain) -> bool:
        return True

    def solve_plain(self, demands: Array, population: int, think: Any) -> tuple[Any, Any, Array]:
        return independent.mva(demands, population, think)

    def sums(self, factors: Factors, probes: Rows, terms: Integers) -> tuple[Any, Array]:
        """First on the counts that tilting finds not to be negligible, and if need be on all."""
        if tilted := self.tilted(factors, probes):
            likely, dropped = self.narrowed(factors, tilted.support[:, 0], tilted.support[:, 2])
            log_g, values = self._recurse(likely, probes, terms)
            chance = np.exp(log_g + dropped - tilted.log_scale)
            if chance > _LEAST_CHANCE:
                values[values * chance < _NOISE] = 0
                return log_g + dropped, values
        return self._recurse(factors, probes, terms)

    def _recurse(self, factors: Factors, probes: Rows, terms: Integers) -> tuple[Any, Array]:
        rows = factor_rows(factors)
        heads = head_lengths(factors, rows)
        agenda = Agenda(factors.population, factors.low, factors.high, heads, probes, terms)
        size = marginals.bytes_needed(agenda.whole.depth, agenda.whole.width)
        instead = 'Use method="convolution", which is faster and keeps less.'
        agenda.admit(self.budget, size, _MOST_MVA_WORK, "Load-dependent MVA", instead)
        mantissas = np.zeros(len(terms), dtype=np.longdouble)
        exponents = np.zeros(len(terms), dtype=np.int64)

        def kernel(schedule: Schedule, watch: Watch) -> None:
            marginals.run(
                rows.rows, factors.demands, rows.pool, factors.population, *schedule[:3],
                *probes, agenda.terms, agenda.starts, mantissas, exponents, watch,
            )  # fmt: skip

        agenda.run(kernel, self.budget, size)
        self.note("load-dependent recursion on truncated marginals")
        mantissas, exponents = agenda.in_given_order(mantissas), agenda.in_given_order(exponents)
        log_g = np.log(mantissas[0]) + exponents[0] * np.log(np.longdouble(2))
        shifts = (exponents - exponents[0]).clip(-(10**6), 10**4).astype(np.int32)
        with np.errstate(under="ignore"):
            return log_g, np.ldexp(mantissas / mantissas[0], shifts)
