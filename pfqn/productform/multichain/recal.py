"""RECAL: the lattice of the stations' totals, for few stations and any number of classes.

The totals n weigh the coefficient of xⁿ in Π_r (Σ_i D_ir x_i)^N_r, times Π_i n_i! w_i(n_i). The
jobs are multiplied in one at a time. Each class is left one job short in turn, by halving.

Nothing is subtracted, so rounding is bounded by the number of steps. If a weight underflows, a
second run adds the most that was lost to every cell, and the two must agree.

Source: Conway and Georganas 1986; de Souza e Silva and Lavenberg 1989.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.recal import MOST_STATIONS, TOTAL_EXPONENT, Simplex
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget, timed
from pfqn.productform.multichain.problem import (
    ROUNDING,
    TOLERANCE,
    Plan,
    Problem,
    Reward,
    Solution,
    Term,
    UncertifiedError,
    by_second,
    log_factorials,
    queue_terms,
    side_by_side,
    solution_of,
)

T = TypeVar("T")

_FLOOR = 4 * MOST_STATIONS * np.finfo(float).tiny
_NEGLIGIBLE = 1e-290
_SECONDS_PER_CELL, _SECONDS_PER_ROW, _SECONDS_TO_LIST = 2.5e-10, 3e-9, 6e-8


class _Axes(NamedTuple):
    """The queues and the delay, the roomiest first. A job more multiplies by demand · gain(n)."""

    places: Integers
    room: Integers
    demands: Array
    gains: Array
    log_scale: Any
    scales: Array


def _rooms(problem: Problem) -> Integers:
    """The delay comes last, unless it is empty and there are two axes without it."""
    thinking = int(problem.populations[problem.think > 0].sum())
    return np.append(problem.most, thinking) if thinking or len(problem.room) < 2 else problem.most


def _axes(problem: Problem) -> _Axes:
    room, jobs = _rooms(problem), problem.jobs
    counts = np.arange(1, jobs + 1)
    gains = np.zeros((len(room), jobs + 1), np.longdouble)
    for i, most in enumerate(room.tolist()):
        own = counts[:most] * problem.ratios(i, most) if i < len(problem.room) else 1
        gains[i, 1 : most + 1] = own
    tops = gains.max(axis=1, keepdims=True)
    demands = np.vstack([problem.demands, problem.think])[: len(room)] * tops
    scales = demands.max(axis=0)
    order = np.argsort(-room, kind="stable")
    factorials = log_factorials(int(problem.populations.max()))[problem.populations]
    return _Axes(
        places=np.argsort(order),
        room=room[order],
        demands=np.ascontiguousarray((demands / scales)[order].T, float),
        gains=(gains / np.where(tops > 0, tops, 1))[order].astype(float),
        log_scale=problem.populations @ np.log(scales) - factorials.sum(),
        scales=scales,
    )


def _ways(room: Integers, jobs: int) -> Array:
    """In how many ways these stations hold each number of jobs."""
    ways = np.zeros(jobs + 1)
    ways[0] = 1
    for most in room.tolist():
        sums = np.cumsum(ways)
        ways = sums - np.append(np.zeros(most + 1), sums)[: jobs + 1]
    return np.maximum(ways, 0)


def plan(problem: Problem, terms: Sequence[Term], budget: Budget, best: float) -> Plan | None:
    room, jobs, classes = -np.sort(-_rooms(problem)), problem.jobs, len(problem.populations)
    keys_fit = np.log2(room[2:] + 1.0).sum() < 62 and len(room) <= MOST_STATIONS
    if not keys_fit or (jobs * (len(room) + 7) + 4096) * ROUNDING > TOLERANCE / 2:
        return None
    rows, cells = np.cumsum(_ways(room[2:], jobs)), _ways(room, jobs)
    step = len(room) * (_SECONDS_PER_CELL * cells + _SECONDS_PER_ROW * rows) + 2e-9 * jobs
    passes = classes * (math.log2(classes) + 2 * len(by_second(terms)))
    seconds = step.sum() + passes * step[-2:].max() + _SECONDS_TO_LIST * len(room) * rows[-1]
    stored = _ways(room[1:], jobs).sum()
    copies = min(budget.threads, 2) * (2 + math.log2(classes))
    memory = 8 * stored * copies + (40 + 24 * len(room)) * rows[-1]
    seconds += 4e-4 + 3e-5 * classes * (len(room) + len(terms)) + 2e-9 * stored * classes
    return Plan("recal", seconds, memory, lambda _: _solve(problem, terms, budget, seconds))


def _simplex(room: Integers, jobs: int) -> tuple[Simplex, int]:
    """The kernel's tables, and the number of cells."""
    counts, sums = np.zeros((1, 0), np.int32), np.zeros(1, np.int64)
    for most in timed(room[2:].tolist()):
        times = np.minimum(most, jobs - sums) + 1
        own = np.arange(times.sum()) - np.repeat(np.cumsum(times) - times, times)
        counts = np.column_stack([np.repeat(counts, times, axis=0), own.astype(np.int32)])
        sums = np.repeat(sums, times) + own
    order = np.argsort(sums, kind="stable")
    lengths = np.minimum(room[1], jobs - sums[order]) + 1
    starts = np.empty(len(order), np.int64)
    starts[order] = 1 + np.cumsum(lengths) - lengths
    # The rows are listed in the order of these keys, so a search finds each one's neighbours.
    strides = np.cumprod(np.append(1, room[:2:-1] + 1))[::-1][: counts.shape[1]]
    keys, below = counts @ strides, np.empty(counts.shape, np.int64)
    for i, stride in timed(enumerate(strides.tolist())):
        below[:, i] = starts[np.searchsorted(keys, keys - stride)][order]
    first = np.append(0, np.cumsum(np.bincount(sums)))
    return Simplex(starts[order], first, counts[order], below, room), 1 + int(lengths.sum())


class _Weights(NamedTuple):
    """Those of so many `jobs`, times 2 ** `exponent`."""

    values: Array
    jobs: int
    total: float
    exponent: int


class _Run:
    def __init__(self, problem: Problem, floor: float) -> None:
        self.problem, self.floor, self.watch = problem, floor, Watch()
        self.axes = _axes(problem)
        self.simplex, self.cells = _simplex(self.axes.room, problem.jobs)
        self.has_underflow = False

    def start(self, populations: Integers) -> _Weights:
        """The classes take turns, so that the likely states stay likely throughout."""
        values = np.zeros(self.cells)
        values[1] = total = 2.0**TOTAL_EXPONENT
        turns = np.concatenate([(np.arange(n) + 0.5) / max(n, 1) for n in populations.tolist()])
        classes = np.repeat(np.arange(len(populations)), populations)[np.argsort(turns)]
        return self.added(_Weights(values, 0, total, TOTAL_EXPONENT), classes)

    def added(self, weights: _Weights, classes: Integers) -> _Weights:
        """With a job more of each of the classes. It overwrites the values."""
        values, jobs, total, exponent = weights
        total, shift, lost = self.simplex.add_jobs(
            values, jobs, total, classes, self.axes.demands, self.axes.gains, self.floor, self.watch
        )
        if not total > 1e-30:
            raise UncertifiedError
        if lost:
            self.has_underflow = True
        return _Weights(values, jobs + len(classes), total, exponent + shift)

    def marginals(self, weights: _Weights, rewards: Sequence[Reward]) -> Array:
        """By station and count, with the weights multiplied by the rewards."""
        factors, scale = np.ones(self.axes.gains.shape), np.longdouble(1)
        for station, values in rewards:
            scale *= (top := values.max() or 1)
            factors[self.axes.places[station], : len(values)] = values / top
        found = self.simplex.marginals(weights.values, weights.jobs, factors, self.watch)
        marginals: Array = scale * found[self.axes.places]
        return marginals

    def each_short(
        self, weights: _Weights, classes: Integers, read: Callable[[_Weights, int], T]
    ) -> list[T]:
        """The `weights` lack a job of each of the classes, and `read` gets them lacking one."""
        if len(classes) == 1:
            return [read(weights, int(classes[0]))]
        return [found for half in self.halves(weights, classes, read) for found in half()]

    def halves(
        self, weights: _Weights, classes: Integers, read: Callable[[_Weights, int], T]
    ) -> list[Callable[[], list[T]]]:
        def half(own: _Weights, short: Integers, others: Integers) -> list[T]:
            return self.each_short(self.added(own, others), short, read)

        first, second = np.array_split(classes, 2)
        copy = weights._replace(values=weights.values.copy())
        return [partial(half, copy, first, second), partial(half, weights, second, first)]

    def log_constant(self, total: Any, exponent: int) -> Any:
        return np.log(total) - exponent * np.log(np.longdouble(2)) + self.axes.log_scale


def _certified(problem: Problem, find: Callable[[_Run], tuple[Any, Array]]) -> tuple[Any, Array]:
    """`find` gives log G, and figures that are relative to G."""
    log_g, figures = find(run := _Run(problem, 0))
    if run.has_underflow:
        upper_log_g, upper = find(_Run(problem, _FLOOR))
        gaps = abs(upper - figures) - _NEGLIGIBLE
        if not (abs(upper_log_g - log_g) < TOLERANCE / 8 and (gaps < TOLERANCE / 8 * upper).all()):
            raise UncertifiedError
    return log_g, figures


def _solve(problem: Problem, asked: Sequence[Term], budget: Budget, seconds: float) -> Solution:
    terms = [*queue_terms(problem), *asked]
    groups, classes = by_second(terms), np.arange(len(problem.populations))

    def find(run: _Run) -> tuple[Any, Array]:
        def read(weights: _Weights, r: int) -> tuple[Array, int, Any]:
            """The terms and the plain total; their exponent; and G, for the first class."""
            sums = np.zeros(len(terms) + 1, np.longdouble)
            for second, positions in groups:
                marginals = run.marginals(weights, [second] if second else [])
                for k in positions:
                    station, values = terms[k].first
                    sums[k] = marginals[station, : len(values)] @ values[: weights.jobs + 1]
                if not second:
                    sums[-1] = marginals[0].sum()
            if r:
                return sums, weights.exponent, None
            whole = run.added(weights, classes[:1])
            return sums, weights.exponent, (run.marginals(whole, [])[0].sum(), whole.exponent)

        start = run.start(problem.populations - 1)
        if len(classes) == 1:
            found = [read(start, 0)]
        else:
            share = len(classes) * math.log2(len(classes)) / (problem.jobs / len(run.axes.room))
            halves = run.halves(start, classes, read)
            parts = side_by_side(halves, budget.threads, seconds * min(1, share), run.watch)
            found = [*parts[0], *parts[1]]
        total, exponent = found[0][2]
        means = np.column_stack([np.ldexp(sums / total, exponent - own) for sums, own, _ in found])
        return run.log_constant(total, exponent), means * problem.populations

    log_g, means = _certified(problem, find)
    means /= _axes(problem).scales
    cells = _ways(_rooms(problem), problem.jobs)[-1]
    note = f"a lattice of {cells:,.0f} station totals"
    return solution_of(problem, log_g, means[-1], means[:-1], note)


def marginal(problem: Problem, station: int, rewards: Sequence[Reward]) -> Array:
    """The mean of the rewards' product, split by the jobs at one station."""

    def find(run: _Run) -> tuple[Any, Array]:
        weights = run.start(problem.populations)
        total = run.marginals(weights, [])[0].sum()
        chances = run.marginals(weights, rewards)[station] / total
        return run.log_constant(total, weights.exponent), chances

    return _certified(problem, find)[1]
