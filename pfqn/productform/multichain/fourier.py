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
from functools import cached_property, partial

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.fourier import Polynomials
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget, checkpoint, timed
from pfqn.productform.multichain.problem import (
    ROUNDING,
    TOLERANCE,
    Outpaced,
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
_OMITTED = 1e-13
# No station's |φ| counts as less than this, so leaving two out costs at most its square.
_FLOOR = 0.1
_DROPPED = 1e-32
_NODES_AT_ONCE, _MARKS_AT_ONCE = 256, 2**18
_SAMPLED_LINES, _SAMPLED_WORK = 1024, 2e7
_GOLDEN = (math.sqrt(5) - 1) / 2


def _trimmed(weights: Array) -> Array:
    """As a distribution, without its negligible end."""
    chances: Array = (weights / weights.sum()).astype(float)
    return chances[: 1 + np.flatnonzero(chances > _DROPPED / len(chances))[-1]]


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
        chances = [np.exp(own) for own in timed(self.tilt.logs)]
        self.polynomials = list(map(_trimmed, timed(chances)))
        self.stations, masses = list(range(len(chances))), [np.longdouble(1)] * len(chances)
        # The first station's own polynomial stands for no reward.
        places = {id(None): 0}
        for reward in timed(own for term in terms for own in term if own and id(own) not in places):
            weights = reward.values * chances[reward.station][: len(reward.values)]
            places[id(reward)] = len(masses) if weights.any() else 0
            if weights.any():
                self.polynomials.append(_trimmed(weights))
                self.stations.append(reward.station)
                masses.append(weights.sum())
        self.kernel = Polynomials(
            self.polynomials, np.array(self.stations), self.shares, _FLOOR, self.watch
        )
        self.means = np.array([own @ np.arange(len(own)) for own in self.polynomials])
        self.pairs = np.array([[places[id(own)] for own in term] for term in terms])
        is_zero = [any(own and not places[id(own)] for own in term) for term in terms]
        self.masses = np.where(is_zero, 0, np.array(masses)[self.pairs].prod(axis=1))
        self.asked = self.problem.demands[[term.first.station for term in terms]] > 0
        self.asked &= self.masses[:, None] > 0

    def _periods(self) -> Integers:
        """Odd ones, past which the jobs stray from their targets with a negligible chance.

        Equal periods are also those of every single class, which may need less than the total.
        """
        sizes, classes = np.geomspace(1e-5, 12, 40), len(self.axes)
        slopes = np.concatenate([sizes, -sizes])
        axes = np.vstack([self.axes, self.axes[-1] - self.axes[:-1].sum(axis=0)])
        rises = np.exp(axes[:, None] * slopes[:, None]).reshape(-1, classes)
        with np.errstate(all="ignore"):
            values = self.kernel.real_parts(rises.astype(complex), self.watch)
            logs = np.log(np.maximum(values, 1e-290))
            excess = (logs - logs[self.stations]).max(axis=0)
            growth = logs[: len(self.shares)].sum(axis=0) + 2 * excess + (rises - 1) @ self.thinking
        growth = np.where(np.isnan(growth), np.inf, growth).reshape(len(axes), -1)
        growth += abs(slopes) - np.outer(axes @ self.problem.populations, slopes)
        strays = (growth + math.log(2 * classes / self.omitted)) / abs(slopes)
        widest = strays.reshape(len(axes), 2, -1).min(axis=2).max(axis=1)
        if not (widest < 1e9).all():
            raise UncertifiedError
        equal = np.full(classes, np.delete(widest, classes - 1).max())
        widest = min(widest[:-1], equal, key=np.prod)
        periods: Integers = np.maximum(np.ceil(widest), 1).astype(np.int64) // 2 * 2 + 1
        return periods

    def _digits(self, lines: Integers) -> Integers:
        """The frequencies of lines, counted from that of 0. Those before it are conjugates."""
        shape = [*self.periods[:-1].tolist(), 1]
        digits = np.array(np.unravel_index(lines + self.lines // 2, shape))
        centred: Integers = digits - np.array(shape)[:, None] // 2
        return centred

    def _waves(self, multiples: Integers, digits: Integers) -> Array:
        """e^(i Σ multiples · frequency), by column of `digits` and row of `multiples`."""
        waves = np.ones((digits.shape[1], len(multiples)), complex)
        for turns, own, factors in zip(self.turns, digits, multiples.T, strict=True):
            waves *= turns[(np.outer(own, factors % len(turns)) + len(turns) // 2) % len(turns)]
        return waves

    @cached_property
    def turns(self) -> list[Array]:
        """e^(i · frequency) along each axis, with 0 in the middle."""
        return [np.exp(2j * math.pi * (np.arange(n) - n // 2) / n) for n in self.periods.tolist()]

    def nodes(self, lines: Integers, most: float = math.inf) -> tuple[Integers, float]:
        """The frequencies on these lines that matter, and the work that it took to find them.

        The search omits half as much as it may for each point. The smallest of the rest go too.
        It is given up before its work exceeds `most`.
        """
        digits, period = self._digits(lines), int(self.periods[-1])
        waves, kept = self._waves(self.axes.T, digits), np.zeros((len(lines), period))
        threshold = self.omitted / 2 * _FLOOR**2
        work = self.kernel.search(
            waves, self.turns[-1], self.thinking, threshold, kept, most, self.watch
        )
        found = np.flatnonzero(kept.ravel() > 0)
        found = found[np.argsort(kept.flat[found])]
        found = found[np.cumsum(kept.flat[found]) > self.omitted / 2 * kept.size]
        line, k = np.divmod(found, period)
        return np.vstack([digits[:-1, line], k - period // 2]), work + 50 * digits.size + kept.size

    def seconds(self, best: float) -> float:
        """From lines that are spread evenly by the golden ratio, unless it cannot be the `best`."""
        half, work, nodes, count = self.lines // 2 + 1, 0.0, 0, 0
        each = sum(map(len, self.polynomials)) / 3 + 5 * len(self.polynomials) + 2 * self.pairs.size
        # The sample can miss the peak, which has about this many nodes.
        peak = math.prod(self.periods.tolist()) * self.omitted / _OMITTED * 6 ** len(self.axes) / 4
        peak = min(peak, half * float(self.periods[-1]))
        if (least := 1e-9 * (100 * half + peak * (each + 300))) > best:
            return least
        most = max(1, _MARKS_AT_ONCE // int(self.periods[-1]))
        while work < min(_SAMPLED_WORK, 5e7 * best) and count < min(half / 64, _SAMPLED_LINES):
            turns = np.arange(count + 1, min(3 * count + 3, count + 1 + most)) * _GOLDEN % 1
            allowed = 1e9 * best * min(1, (count + len(turns)) / half)
            found, steps = self.nodes((turns * half).astype(np.int64), allowed)
            work, nodes, count = work + steps, nodes + found.shape[1], count + len(turns)
        return 1e-9 * (half * work / count + max(half * nodes / count, peak) * (each + 300))

    def sums(self, lines: range) -> tuple[Array, float, int]:
        """By term and then for none, by class and then for none; their rounding; and the nodes."""
        classes, step = len(self.axes), max(1, _MARKS_AT_ONCE // int(self.periods[-1]))
        sums, noise, count = np.zeros((len(self.pairs) + 1, classes + 1), np.longdouble), 0.0, 0
        # Horner's rule and its argument lose so many roundings for each job.
        errors = (self.means + 1) * (6 * classes + 8)
        common = 2 * errors.max() + self.thinking.sum() * (6 * classes + 4) + 2 * _NODES_AT_ONCE
        multiples = np.vstack([self.axes.T, -self.axes @ self.problem.populations])
        ratios = np.empty((len(sums), _NODES_AT_ONCE), complex)
        for first in range(0, len(lines), step):
            own = lines[first : first + step]
            nodes = self.nodes(np.arange(own.start, own.stop, own.step))[0]
            count += nodes.shape[1]
            for start in timed(range(0, nodes.shape[1], _NODES_AT_ONCE)):
                digits = nodes[:, start : start + _NODES_AT_ONCE]
                waves = self._waves(multiples, digits)
                jobs, used = waves[:, :-1].copy(), ratios[:, : len(waves)]
                rounding = self.kernel.terms(jobs, self.pairs, errors, common, ratios, self.watch)
                delay = np.exp((jobs - 1) @ self.thinking) * (1 + digits[:-1].any(axis=0))
                noise += rounding @ abs(delay)
                whole = used[-1] * delay * waves[:, -1]
                used[-1] = waves[:, -1] = 1
                weights = np.conj(waves.T * whole, order="C")
                sums += used.view(float) @ weights.view(float).T
        return sums, noise * ROUNDING, count


def plan(
    problem: Problem, terms: Sequence[Term], budget: Budget, best: float
) -> Plan | Outpaced | None:
    if len(problem.populations) > _MOST_CLASSES:
        return None
    tables = table_size(problem) * (2 + len(terms) / len(problem.demands))
    least = 3e-3 + 4e-7 * tables + 4e-5 * (len(problem.demands) + len(terms))
    least += 1e-7 * math.prod(np.minimum(2.0 * problem.populations + 8, 24).tolist())
    memory = 1e7 + 100 * tables + 80 * _NODES_AT_ONCE * (2 * len(problem.demands) + len(terms))
    memory *= min(budget.threads, 8)
    if 2 * least > best or memory > budget.memory:
        return Outpaced("fourier", 2 * least, memory)
    inversion = _Inversion(problem, terms)
    if inversion.lines > 1e15 or inversion.periods.max() > 4 * _MARKS_AT_ONCE:
        return None
    checkpoint()
    seconds = inversion.seconds(best)
    return Plan("fourier", seconds, memory, lambda _: _solve(inversion, budget, seconds))


def _solve(inversion: _Inversion, budget: Budget, seconds: float) -> Solution:
    half, parts = inversion.lines // 2 + 1, 1 if seconds < 0.02 else 2 if seconds < 0.2 else 8

    def part(k: int) -> tuple[Array, float, int]:
        with np.errstate(all="ignore"):
            return inversion.sums(range(k, half, parts))

    calls = [partial(part, k) for k in range(parts)]
    found = side_by_side(calls, budget.threads, seconds, inversion.watch)
    sums = np.sum([own[0] for own in found], axis=0)
    noise, nodes = sum(own[1] for own in found), sum(own[2] for own in found)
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
