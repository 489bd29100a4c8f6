"""Fourier inversion in as many dimensions as there are classes, for many stations.

Under the tilt the stations are independent, and G is the chance that their jobs add up to N. That
is a mean of e^(-iN·ω) Π φ_i(ω) over a grid of frequencies, and a term has the characteristic
function of its reward in the place of a station's own. The product of many φ is negligible on most
of the grid. Three errors are bounded: totals that differ from N by a period, by Chernoff's bound;
the frequencies that are left out; and rounding.

Source: Choudhury, Leung and Whitt 1995.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.fourier import PADDING, polynomial, search
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget, checkpoint, timed
from pfqn.productform.multichain.problem import (
    ROUNDING,
    TOLERANCE,
    Plan,
    Problem,
    Solution,
    Term,
    UncertifiedError,
    queue_terms,
    side_by_side,
    solution_of,
)
from pfqn.productform.multichain.tilting import table_size, tilt

_MOST_CLASSES = 8
# Each omission is this share of the expected chance of the populations, at most.
_OMITTED = 1e-14
# No station's |φ| counts as less than this, so leaving two out costs at most its square.
_FLOOR = 0.1
_DROPPED = 1e-32
_NODES_AT_ONCE, _MARKS_AT_ONCE = 512, 2**20
_SAMPLED_LINES, _SAMPLED_WORK = 1024, 2e7
_SECONDS_PER_STEP = 1e-9


def _trimmed(weights: Array) -> Array:
    """As a distribution, without its negligible end."""
    chances = (weights / weights.sum()).astype(float)
    return chances[: 1 + np.flatnonzero(chances > _DROPPED / len(chances))[-1]]


def _padded(points: Array) -> Array:
    """Complex rows, as the kernel takes each."""
    count = points.shape[1]
    padded = np.zeros((len(points), 2, -(-count // PADDING) * PADDING))
    padded[:, 0, :count], padded[:, 1, :count] = points.real, points.imag
    return padded


class _Inversion:
    """The grid's axes are the jobs of each class but the largest, and last those of all together.

    `polynomials` has the stations' own, and then those of the rewards, which `pairs` refers to.
    """

    def __init__(self, problem: Problem, asked: Sequence[Term]) -> None:
        self.problem, self.tilt, self.watch = problem, tilt(problem), Watch()
        self.shares = np.ascontiguousarray(self.tilt.shares, float)
        self.thinking = self.tilt.thinking.astype(float)
        self._tabulate([*queue_terms(problem), *asked])
        classes = len(problem.populations)
        others = np.delete(np.eye(classes, dtype=np.int64), problem.populations.argmax(), axis=0)
        self.axes = np.vstack([others, np.ones(classes, np.int64)])
        spread = np.linalg.slogdet(2 * math.pi * self.tilt.covariance + np.eye(classes))[1]
        self.omitted = _OMITTED * math.exp(-spread / 2)
        self.periods = self._periods()
        self.lines = math.prod(self.periods[:-1].tolist())

    def _tabulate(self, terms: list[Term]) -> None:
        chances = [np.exp(own) for own in self.tilt.logs]
        self.polynomials = list(map(_trimmed, chances))
        self.stations, masses = list(range(len(chances))), [np.longdouble(1)] * len(chances)
        # The first station's own polynomial stands for no reward.
        places = {id(None): 0}
        for reward in (own for term in terms for own in term if own and id(own) not in places):
            weights = reward.values * chances[reward.station][: len(reward.values)]
            places[id(reward)] = len(masses) if weights.any() else 0
            if weights.any():
                self.polynomials.append(_trimmed(weights))
                self.stations.append(reward.station)
                masses.append(weights.sum())
        self.pairs = np.array([[places[id(own)] for own in term] for term in terms])
        is_zero = [any(own and not places[id(own)] for own in term) for term in terms]
        self.masses = np.where(is_zero, 0, np.array(masses)[self.pairs].prod(axis=1))
        self.asked = self.problem.demands[[term.first.station for term in terms]] > 0
        self.asked &= self.masses[:, None] > 0

    def _values(self, waves: Array) -> Array:
        """Every polynomial, where a job of class r weighs `waves[r]`."""
        points = _padded(self.shares @ waves)
        values = np.empty((len(self.polynomials), waves.shape[1]), complex)
        for row, own, i in zip(values, self.polynomials, self.stations, strict=True):
            row.real, row.imag = polynomial(own, points[i], self.watch)[:, : len(row)]
        return values

    def _periods(self) -> Integers:
        """Odd ones, past which each axis strays from its target with a negligible chance."""
        sizes = np.geomspace(1e-5, 12, 48)
        slopes, size = np.concatenate([sizes, -sizes]), len(self.shares)
        rises = np.exp(self.axes.T[:, :, None] * slopes).reshape(len(self.axes), -1)
        with np.errstate(all="ignore"):
            logs = np.log(np.maximum(self._values(rises).real, 1e-290))
            excess = (logs - logs[self.stations]).max(axis=0)
            growth = logs[:size].sum(axis=0) + 2 * excess + self.thinking @ (rises - 1)
        growth = np.where(np.isnan(growth), np.inf, growth).reshape(len(self.axes), -1)
        growth += abs(slopes) - np.outer(self.axes @ self.problem.populations, slopes)
        strays = (growth + math.log(2 * len(self.axes) / self.omitted)) / abs(slopes)
        widest = strays.reshape(len(self.axes), 2, -1).min(axis=2).max(axis=1)
        if not (widest < 1e9).all():
            raise UncertifiedError
        periods: Integers = np.maximum(np.ceil(widest), 1).astype(np.int64) // 2 * 2 + 1
        return periods

    def _digits(self, lines: Integers) -> Integers:
        """The frequencies of lines, counted from that of 0. Those before it are conjugates."""
        shape = [*self.periods[:-1].tolist(), 1]
        digits = np.array(np.unravel_index(lines + self.lines // 2, shape))
        centred: Integers = digits - np.array(shape)[:, None] // 2
        return centred

    def _waves(self, multiples: Integers, digits: Integers) -> Array:
        """e^(i Σ multiples · frequency), by row of `multiples` and column of `digits`."""
        periods = self.periods[:, None]
        turns = (multiples[:, :, None] % periods * digits + periods // 2) % periods - periods // 2
        waves: Array = np.exp(2j * math.pi * (turns / periods).sum(axis=1))
        return waves

    def nodes(self, lines: Integers) -> tuple[Integers, float]:
        """The frequencies on these lines that matter, and the steps that it took to find them."""
        digits, period, size = self._digits(lines), self.periods[-1], len(self.shares)
        along = np.arange(period) - period // 2
        kept = np.zeros((len(lines), period), np.uint8)
        work = search(
            np.ascontiguousarray(self._waves(self.axes.T, digits).T),
            np.exp(2j * math.pi * along / period),
            np.concatenate(self.polynomials[:size]),
            np.cumsum([0, *map(len, self.polynomials[:size])]),
            self.shares,
            self.thinking,
            _FLOOR,
            self.omitted * _FLOOR**2,
            kept,
            self.watch,
        )
        line, k = np.divmod(np.flatnonzero(kept.view(bool)), period)
        return np.vstack([digits[:-1, line], along[k]]), work + 100 * digits.size + kept.size / 8

    def seconds(self) -> float:
        """From lines that are spread evenly by the golden ratio."""
        half, work, nodes, count = self.lines // 2 + 1, 0.0, 0, 0
        while work < _SAMPLED_WORK and count < min(half, _SAMPLED_LINES):
            turns = np.arange(count + 1, 2 * count + 9) * (math.sqrt(5) - 1) / 2 % 1
            found, steps = self.nodes((turns * half).astype(np.int64))
            work, nodes, count = work + steps, nodes + found.shape[1], count + len(turns)
        each = (
            sum(map(len, self.polynomials)) / 2 + 25 * len(self.polynomials) + 8 * self.pairs.size
        )
        # The sample can miss the peak, which has about this many nodes.
        peak = math.prod(self.periods.tolist()) * self.omitted / _OMITTED * 6 ** len(self.axes) / 4
        nodes = max(half * nodes / count, min(peak, half * float(self.periods[-1])))
        return _SECONDS_PER_STEP * (half * work / count + nodes * each)

    def sums(self, lines: range) -> tuple[Array, float, int]:
        """By term and then for none, by class and then for none; their rounding; and the nodes."""
        sums, noise, count = (
            np.zeros((len(self.pairs) + 1, len(self.axes) + 1), np.longdouble),
            0,
            0,
        )
        size, step = len(self.shares), max(1, _MARKS_AT_ONCE // int(self.periods[-1]))
        # Horner's rule and its argument lose so many roundings for each job.
        means = np.array([own @ np.arange(len(own)) for own in self.polynomials])
        errors = (means + 1) * (2 * len(self.axes) + 12)
        common = 2 * errors.max() + self.thinking.sum() * (len(self.axes) + 8) + _NODES_AT_ONCE
        multiples = np.vstack([self.axes.T, -self.axes @ self.problem.populations])
        for first in range(0, len(lines), step):
            own = lines[first : first + step]
            nodes = self.nodes(np.arange(own.start, own.stop, own.step))[0]
            count += nodes.shape[1]
            for start in timed(range(0, nodes.shape[1], _NODES_AT_ONCE)):
                digits = nodes[:, start : start + _NODES_AT_ONCE]
                waves = self._waves(multiples, digits)
                values = self._values(waves[:-1])
                delay = np.exp(self.thinking @ (waves[:-1] - 1)) * (1 + digits[:-1].any(axis=0))
                whole = values[:size].prod(axis=0) * delay * waves[-1]
                bounds = np.maximum(abs(values[:size]), _FLOOR)
                most = bounds.prod(axis=0) * abs(delay) / bounds.min(axis=0) ** 2
                noise += most @ (errors[:size] @ (1 / bounds) + common)
                values[size:] *= (1 / values[:size])[self.stations[size:]]
                values[0] = 1
                waves[-1] = 1
                waves *= whole
                ratios = values[self.pairs[:, 0]] * values[self.pairs[:, 1]]
                sums[:-1] += ratios.view(float) @ np.conj(waves, order="C").view(float).T
                sums[-1] += waves.real.sum(axis=1)
        return sums, noise * ROUNDING, count


def plan(problem: Problem, terms: Sequence[Term], budget: Budget, best: float) -> Plan | None:
    tables = table_size(problem) * (2 + len(terms) / len(problem.demands))
    least = 3e-3 + 4e-7 * tables + 4e-5 * (len(problem.demands) + len(terms))
    memory = 3e7 + 100 * tables + 80 * _NODES_AT_ONCE * (2 * len(problem.demands) + len(terms))
    memory *= min(budget.threads, 8)
    if len(problem.populations) > _MOST_CLASSES or 3 * least > best or 100 * tables > budget.memory:
        return None
    inversion = _Inversion(problem, terms)
    if inversion.lines > 1e15 or inversion.periods[-1] > _MARKS_AT_ONCE:
        return None
    checkpoint()
    seconds = inversion.seconds()
    return Plan("fourier", seconds, memory, lambda _: _solve(inversion, budget, seconds))


def _solve(inversion: _Inversion, budget: Budget, seconds: float) -> Solution:
    half, parts = inversion.lines // 2 + 1, 1 if seconds < 0.02 else 2 if seconds < 0.2 else 8

    def part(k: int) -> tuple[Array, float, int]:
        with np.errstate(all="ignore"):
            return inversion.sums(range(k, half, parts))

    calls = [partial(part, k) for k in range(parts)]
    found = side_by_side(calls, budget.threads, seconds, inversion.watch)
    sums, noise, nodes = (sum(own) for own in zip(*found, strict=True))
    grid = math.prod(inversion.periods.tolist())
    chances, error = (
        sums / grid,
        noise / grid + 2 * inversion.omitted + _DROPPED * len(inversion.stations),
    )
    least = min(chances[:-1, :-1][inversion.asked].min(initial=1), chances[-1].min())
    if not (np.isfinite(chances).all() and 2 * error < TOLERANCE * least):
        raise UncertifiedError
    tilted, chance = inversion.tilt, chances[-1, -1]
    means = chances[:, :-1] / chance * tilted.factors
    bound = float(2 * error / least)
    note = f"{nodes:,} of {grid:,} frequencies; the error is below {bound:.0e}"
    log_g, rewarded = tilted.log_scale + np.log(chance), means[:-1] * inversion.masses[:, None]
    return solution_of(inversion.problem, log_g, means[-1], rewarded, note)
