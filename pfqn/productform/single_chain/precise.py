"""Sums over the states of a product form in mpmath, on the schedules that the kernels use.

mpmath has no limit on exponents, so nothing is tilted, scaled or dropped here.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator
from fractions import Fraction
from functools import reduce
from itertools import accumulate, pairwise
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.productform.schedule import KINDS
from pfqn.catalog.weights import Factors
from pfqn.model.expressions.curves import Table
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers, Multiprecision
from pfqn.numerics.budget import Budget, checkpoint, timed
from pfqn.productform.single_chain.engine import Engine, head_lengths
from pfqn.productform.single_chain.query_plan import QueryPlan
from pfqn.productform.single_chain.rewards import (
    ALONE,
    FIRST,
    LAST,
    SERVERS,
    STATION,
    Rows,
    factor_rows,
)
from pfqn.productform.single_chain.shortcuts import Plain

ENTER, ABSORB, LEAF = KINDS
# About an hour.
_MOST_WORK = 2e9


class Series(NamedTuple):
    """Values for the counts from `low` on. From `knee` on they grow by a constant `ratio`."""

    low: int
    values: list[Any]
    knee: int = 0
    ratio: Any = None

    @property
    def high(self) -> int:
        return self.low + len(self.values) - 1


class _Precise(Engine):
    @property
    def context(self) -> Any:
        assert isinstance(self.arithmetic, Multiprecision)
        return self.arithmetic.context

    @abstractmethod
    def combine(
        self, rest: Series, factor: Series, reward: Series | None, low: int, high: int
    ) -> Series:
        """The constants of `rest` with one more station, weighted by its reward, for low..high."""

    def takes(self, plain: Plain) -> bool:
        return plain.population * len(plain.demands) < _MOST_WORK / 10

    def log_weights(self, factors: Factors, stations: Integers, counts: Integers) -> Array:
        rows = factor_rows(factors)
        knees = factors.low + head_lengths(factors, rows)
        logs = self.arithmetic.full(len(stations), 0)
        for k, (i, count) in enumerate(zip(stations.tolist(), counts.tolist(), strict=True)):
            knee = min(int(knees[i]), count)
            *head, tail = _ratios(factors, rows, i, knee + 1)
            logs[k] = self.context.log(self.context.fprod(head))
            if count > knee:
                logs[k] += (count - knee) * self.context.log(tail)
        return logs

    def sums(self, factors: Factors, rewards: Rows, terms: Integers) -> tuple[Any, Array]:
        rows = factor_rows(factors)
        heads = head_lengths(factors, rows)
        population = factors.population
        query_plan = QueryPlan(population, factors.low, factors.high, heads, rewards, terms)
        count = (query_plan.whole.depth + 6) * query_plan.whole.width + (
            factors.high - factors.low
        ).sum()
        size = float(count) * self.arithmetic.bytes_per_number
        instead = 'Use method="mva" without `digits`: its kernel has an extended exponent.'
        query_plan.admit(self.budget, size, _MOST_WORK, "Solving in mpmath", instead)
        series = [_factor(factors, rows, i, int(heads[i])) for i in range(len(heads))]
        steady = rewards.steady_from().tolist()
        out = self.arithmetic.full(len(terms), 0)
        stack = {-1: Series(0, [self.context.mpf(1)])}
        for kind, depth, index, low, high in query_plan.whole.steps.tolist():
            if kind == ENTER:
                stack[depth] = stack[depth - 1]
            elif kind == ABSORB:
                stack[depth] = self.combine(stack[depth], series[index], None, low, high)
            for t in range(*query_plan.starts[index : index + 2]) if kind == LEAF else ():
                left, right = query_plan.terms[t].tolist()
                outer = _weighted(*_restricted(series, rewards, left, steady[left]))
                rest = stack[depth]
                if right != ALONE:
                    inner = _restricted(series, rewards, right, steady[right])
                    rest = self.combine(
                        rest, *inner, population - outer.high, population - outer.low
                    )
                out[t] = _entry(self.context, rest, outer, outer.high, population)
        out = query_plan.in_given_order(out)
        self.note("the same recursion in mpmath" if self.notes else "the recursion in mpmath")
        return self.context.log(out[0]), out / out[0]


class PreciseConvolution(_Precise):
    method = "convolution"

    def takes(self, plain: Plain) -> bool:
        return super().takes(plain) and not plain.delays.any()

    def solve_plain(self, demands: Array, population: int, _: Any) -> tuple[Any, Any, Array]:
        constants = [self.context.mpf(1)] + [self.context.mpf(0)] * population
        for demand in demands:
            constants = list(accumulate(timed(constants), lambda a, b, d=demand: a * d + b))  # type: ignore[misc]
        queues = np.array(
            [d * reduce(lambda a, b: a * d + b, timed(constants[:-1])) for d in demands]
        )
        return (
            self.context.log(constants[-1]),
            constants[-2] / constants[-1],
            queues / constants[-1],
        )

    def combine(
        self, rest: Series, factor: Series, reward: Series | None, low: int, high: int
    ) -> Series:
        factor = _weighted(factor, reward)
        totals = range(low, high + 1)
        if factor.high - factor.knee < 8 or len(rest.values) < 8:
            return Series(low, [_entry(self.context, rest, factor, factor.high, n) for n in totals])
        tails = _tail_sums(rest, factor, low, high)
        heads = (_entry(self.context, rest, factor, factor.knee - 1, n) for n in totals)
        return Series(low, [head + tail for head, tail in zip(heads, tails, strict=True)])


class PreciseMeanValues(_Precise):
    method = "mva"

    def solve_plain(self, demands: Array, population: int, think: Any) -> tuple[Any, Any, Array]:
        queues, constant, throughput = demands * 0, self.context.mpf(1), self.context.mpf(0)
        for jobs in timed(range(1, population + 1)):
            residence = demands * (queues + 1)
            throughput = jobs / (think + self.context.fsum(residence))
            queues, constant = residence * throughput, constant / throughput
        return self.context.log(constant), throughput, queues

    def combine(
        self, rest: Series, factor: Series, reward: Series | None, low: int, high: int
    ) -> Series:
        """As the kernel load_dependent_mva. `shares[m]` is p(n - m | n)."""
        out = dict.fromkeys(range(low, high + 1), self.context.mpf(0))
        if not (factor.values and rest.values):
            return Series(low, list(out.values()))
        ratios = [b / a for a, b in pairwise(timed(factor.values))]
        # The geometric tail can be one lump as long as nothing falls off its far end.
        knee = factor.knee if high - rest.low <= factor.high else factor.high + 1
        shares: dict[int, Any] = {}
        constant, fresh, lump = (
            factor.values[0] * rest.values[0],
            self.context.mpf(1),
            self.context.mpf(0),
        )
        for n in timed(range(rest.low + factor.low, min(high, rest.high + factor.high) + 1)):
            shares = {
                m: p * ratios[n - m - factor.low - 1]
                for m, p in shares.items()
                if n - m <= factor.high
            }
            if (m := n - factor.low) <= rest.high:
                fresh *= rest.values[m - rest.low] / rest.values[max(0, m - rest.low - 1)]
                shares[m] = fresh
            lump = (lump * factor.ratio if lump else lump) + shares.pop(n - knee, 0)
            throughput = 1 / (self.context.fsum(shares.values()) + lump)
            shares = {m: p * throughput for m, p in shares.items()}
            constant, fresh, lump = constant / throughput, fresh * throughput, lump * throughput
            if n >= low and reward:
                mean = self.context.fsum(
                    p * reward.values[n - m - reward.low] for m, p in shares.items()
                )
                out[n] = constant * (mean + lump * reward.values[-1])
            elif n >= low:
                out[n] = constant
        return Series(low, list(out.values()))


def convolve_in_wide_range(
    factors: Factors, rewards: Rows, terms: Integers, budget: Budget
) -> tuple[Any, Array]:
    """`Engine.sums` for long doubles whose sums do not fit the range of a double."""
    wide = Multiprecision(1)

    def widened(values: Array) -> Array:
        return wide.array([Fraction(*value.as_integer_ratio()) for value in values])

    curves = {i: Table(widened(c.values), c.origin) for i, c in factors.curves.items()}
    log_g, values = PreciseConvolution(wide, budget).sums(
        factors._replace(demands=widened(factors.demands), curves=curves),
        Rows(rewards.rows, widened(rewards.pool)),
        terms,
    )
    digits = [wide.context.nstr(x, 25) if abs(x) > 1e-300 else "0" for x in (log_g, *values)]
    narrow = np.array(digits, dtype=Arithmetic.dtype)
    return narrow[0], narrow[1:]


def _ratios(factors: Factors, rows: Rows, i: int, last: int) -> Iterator[Any]:
    servers = int(factors.servers[i])
    for n in timed(range(int(factors.low[i]) + 1, last + 1)):
        yield factors.demands[i] * rows.curve(i, n) / min(n, servers)


def _factor(factors: Factors, rows: Rows, i: int, head: int) -> Series:
    low, high = int(factors.low[i]), int(factors.high[i])
    *ratios, tail = _ratios(factors, rows, i, low + head + 1)
    ratios += [tail] * (high - low - head)
    return Series(
        low, list(accumulate(timed(ratios), mul, initial=factors.demands[i] ** 0)), low + head, tail
    )


def _restricted(
    series: list[Series], rewards: Rows, reward: int, steady: int
) -> tuple[Series, Series]:
    """A reward's factor, cut to the reward's range, and the reward's values there."""
    station, first, last, servers = rewards.rows[reward, [STATION, FIRST, LAST, SERVERS]].tolist()
    factor = series[station]
    counts = range(max(first, factor.low), min(last, factor.high) + 1)
    values = [rewards.curve(reward, n) * (min(n, servers) if servers else 1) for n in timed(counts)]
    cut = factor.values[counts.start - factor.low : counts.start - factor.low + len(counts)]
    knee = max(factor.knee, steady, counts.start)
    return Series(counts.start, cut, knee, factor.ratio), Series(counts.start, values)


def _weighted(factor: Series, reward: Series | None) -> Series:
    if reward is None:
        return factor
    return factor._replace(values=list(map(mul, timed(factor.values), reward.values)))


def _entry(context: Any, rest: Series, factor: Series, last: int, total: int) -> Any:
    """The sum of factor(k) rest(total - k) over k ≤ last."""
    counts = range(max(factor.low, total - rest.high), min(last, total - rest.low) + 1)
    checkpoint()
    return context.fdot(
        (factor.values[k - factor.low], rest.values[total - k - rest.low]) for k in counts
    )


def _tail_sums(rest: Series, factor: Series, low: int, high: int) -> Iterator[Any]:
    """For each total, the sum over the factor's geometric tail, from blocks as long as that."""
    tail = factor.values[factor.knee - factor.low :]
    span = len(tail)
    begin = low - factor.high
    line = [
        rest.values[m - rest.low] if rest.low <= m <= rest.high else 0
        for m in range(begin, high - factor.knee + 1)
    ]
    suffixes: list[Any] = [0] * span
    for start in range(0, len(line), span):
        block = line[start : start + span]
        prefixes = accumulate(timed(block), lambda total, value: total * factor.ratio + value)
        for q, prefix in enumerate(prefixes):
            if start + q >= span - 1:
                earlier = suffixes[q + 1] * tail[q + 1] / tail[0] if q + 1 < span else 0
                yield prefix * tail[0] + earlier
        suffixes = list(accumulate(map(mul, reversed(block), timed(tail))))[::-1]
