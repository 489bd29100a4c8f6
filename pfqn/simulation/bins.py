"""The law of a time from the histograms of independent replications.

The kernels put each time into a bin that is at most 0.4% of its own size wide. An interval allows
for the width of the bins, and for the dependence between the jobs of one replication.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pfqn._kernels.simulation.simulator import BINS_PER_OCTAVE, TIME_BINS
from pfqn.dynamics.timer import FIRST_BIN
from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array
from pfqn.simulation.estimates import STUDENT

# The replications of a mean are skewed, so its interval is widened by so many times their spread.
_FOR_SKEW, _MOST_SPREAD = 4, 0.25
# A mean far below the service time is held to the precision of this share of that.
_FLOOR = 0.05
_JUDGED_LEVEL, _ATOM = 0.95, 0.05
# A density is averaged over so many bins on each side.
_SMOOTHED = 16


class Binned:
    """`bins` has the count and the sum of the times, by replication and bin.

    `left_out` counts the jobs that never got there, and `scale` is the timer's. With a `doubt`
    there are no intervals.
    """

    method, exact = "simulation", False

    def __init__(
        self,
        bins: Array,
        left_out: float,
        scale: float,
        doubt: str | None,
        steps: Sequence[str] = (),
    ) -> None:
        self.doubt, self.steps, self.scale, unit = doubt, tuple(steps), scale, FIRST_BIN * scale
        self.states: int | None = None
        used = np.flatnonzero(bins[:, :, 0].any(axis=0))
        self._counts, self._sums = bins[:, used, 0], bins[:, used, 1]
        self._is_cut = TIME_BINS - 1 in used
        self.jobs, weights = float(self._counts.sum()), self._counts.sum(axis=0)
        self.probability = self.jobs / (self.jobs + left_out)
        self._chances, self._means = weights / self.jobs, self._sums.sum(axis=0) / weights
        self._firsts, self._ends = unit * _edges(used), unit * _edges(used + 1)
        self._below = np.append(0, np.minimum(np.cumsum(weights) / self.jobs, 1))
        # Within its bin, the times are spread evenly about their mean.
        half = np.maximum(np.minimum(self._means - self._firsts, self._ends - self._means), 0)
        # A bin that dwarfs its neighbours holds one time that many jobs share. The others in it
        # have moved its mean by at most their share of its width.
        every = np.pad(bins[:, :, 0].sum(axis=0), 1)
        others = (every[used] + every[used + 2] + 1) / weights
        widths = np.where(self._ends < np.inf, self._ends - self._firsts, 0)
        atoms = np.maximum(self._means - others * widths, self._firsts)
        middles, half = np.where(others < _ATOM, atoms, self._means), half * (others >= _ATOM)
        self._knots = np.column_stack([middles - half, middles + half]).ravel()
        self._knots, self._levels = (
            np.maximum.accumulate(self._knots),
            np.repeat(self._below, 2)[1:-1],
        )

    def moment(self, k: int) -> float:
        if k > 1:
            self._require_within(np.inf)
        with np.errstate(over="ignore"):
            return float(self._chances @ self._means**k)

    def pdf(self, times: Array) -> Array:
        reach = _SMOOTHED / BINS_PER_OCTAVE * np.maximum(times, self.moment(1) or self.scale)
        low, high = np.maximum(times - reach, 0), times + reach
        density: Array = (self.cdf(high) - self.cdf(low)) / (high - low)
        return density

    def cdf(self, times: Array) -> Array:
        self._require_within(times.max(initial=0))
        below: Array = np.interp(times * (1 + 1e-12), self._knots, self._levels, 0, 1)
        return below

    def quantile(self, level: float) -> float:
        if not self.doubt and self._band[0][-1] < level:
            raise NotApplicableError(
                f"The simulation has seen too few jobs for a quantile at {level:.12g}.\n"
                "  Lower `precision`, which lengthens the run, or use the method markov."
            )
        k = int(np.clip(np.searchsorted(self._below, level) - 1, 0, len(self._means) - 1))
        self._require_within(self._means[k])
        own = slice(2 * k, 2 * k + 2)
        if np.ptp(self._knots[own]) == 0:
            return float(self._means[k])
        return float(np.interp(level, self._levels[own], self._knots[own]))

    def laplace(self, s: Array) -> Array:
        return np.array([self._chances @ np.exp(-x * self._means) for x in s])

    def _require_within(self, time: float) -> None:
        if self._is_cut and time >= self._firsts[-1]:
            raise NotApplicableError(
                f"Some times are longer than {self._firsts[-1]:.3g}, where the simulation's "
                "histogram ends.\n  Ask for the mean, or for a lower percentile."
            )

    @property
    def _student(self) -> float:
        if self.doubt:
            raise NotApplicableError(f"There are no intervals: {self.doubt}.\n  Raise time_limit.")
        return STUDENT[len(self._counts)]

    def _error_of(self, totals: Array, ratio: Array | float) -> Array:
        """The standard error of a ratio of `totals` to jobs, with the replications on axis 0."""
        jobs = self._counts.sum(axis=1).reshape(-1, *[1] * (totals.ndim - 1))
        error: Array = np.std(totals - ratio * jobs, axis=0, ddof=1) * len(jobs) ** 0.5 / self.jobs
        return error

    def mean_interval(self) -> tuple[float, float]:
        mean = self.moment(1)
        error = float(self._error_of(self._sums.sum(axis=1), mean))
        spread = error * len(self._counts) ** 0.5 / (mean or 1)
        half = self._student * error * (1 + _FOR_SKEW * min(spread, _MOST_SPREAD))
        # What was never seen may still happen to three jobs in a run of this length.
        missed = 3 * self.scale / self.jobs
        return max(mean - half - missed, 0), mean + half + missed

    @cached_property
    def _band(self) -> tuple[Array, Array]:
        """Wilson's interval before the first bin and after each, for the number of independent
        jobs that would give the observed variance (as do Korn and Graubard for surveys).

        Where few replications have seen both sides, that number is the nearest that is known.
        """
        share, counts = self._below, np.pad(np.cumsum(self._counts, axis=1), ((0, 0), (1, 0)))
        seen = np.minimum((counts > 0).mean(axis=0), (counts < counts[:, -1:]).mean(axis=0))
        variance, known = self._error_of(counts, share) ** 2, np.flatnonzero(seen >= 0.75)
        own = share * (1 - share) / np.maximum(variance, 1e-300)
        jobs = np.where(variance > 0, np.minimum(own, self.jobs), self.jobs)
        if len(known):
            jobs[: known[0]] = np.minimum(jobs[: known[0]], jobs[known[0]])
            jobs[known[-1] :] = np.minimum(jobs[known[-1] :], jobs[known[-1]])
        else:
            jobs[:] = jobs.min()
        spread = (variance * len(counts)) ** 0.5 / np.maximum(np.minimum(share, 1 - share), 1e-300)
        pull = (self._student * (1 + np.minimum(spread, _MOST_SPREAD))) ** 2 / jobs
        middle, half = share + pull / 2, (pull * share * (1 - share) + pull**2 / 4) ** 0.5
        low, high = (np.clip((middle + sign * half) / (1 + pull), 0, 1) for sign in (-1, 1))
        return np.minimum.accumulate(low[::-1])[::-1], np.maximum.accumulate(high)

    def cdf_interval(self, times: Array) -> tuple[Array, Array]:
        low, high = self._band
        # A time that is the same for many jobs may have been rounded into the next bin.
        ended = np.searchsorted(self._ends, times * (1 - 1e-9), "right")
        return low[ended], high[np.searchsorted(self._firsts, times * (1 + 1e-9), "right")]

    def quantile_interval(self, level: float) -> tuple[float, float]:
        return self._quantile_between(level, self._firsts, self._ends)

    def _quantile_between(self, level: float, firsts: Array, ends: Array) -> tuple[float, float]:
        low, high = self._band
        first, last = np.searchsorted(high, level), np.searchsorted(low, level)
        return float(np.append(0, firsts)[first]), float(np.r_[0, ends, np.inf][last])

    @property
    def precision(self) -> float:
        """The wider half-interval of the mean and of the 95th percentile, as a share of it.

        That leaves out the width of the bins, which a longer run does not lessen.
        """
        mean, floor = self.moment(1), _FLOOR * self.scale
        low, high = self._quantile_between(_JUDGED_LEVEL, self._means, self._means)
        if high == np.inf:
            return np.inf
        # Near the jobs that do not wait at all, a percentile is small and moves fast.
        typical = mean / max(float(self._chances[self._means > 0].sum()), 1e-300)
        of_mean = (self.mean_interval()[1] - mean) / max(mean, floor)
        return max(of_mean, (high - low) / 2 / max(high, typical, floor))


def _edges(bins: Array) -> Array:
    """Where these bins begin, in units."""
    octaves, steps = np.divmod(bins - 2, BINS_PER_OCTAVE)
    edges: Array = np.where(bins < 2, 0, 2.0**octaves * (1 + steps / BINS_PER_OCTAVE))
    return np.where(bins >= TIME_BINS, np.inf, edges)


def histogram_of(times: Sequence[float], unit: float) -> Array:
    """The count and the sum of the times in each bin, as the kernels keep them."""
    edges = unit * _edges(np.arange(2, TIME_BINS))
    bins = np.searchsorted(edges, times, "right") + (np.array(times) > 0)
    return np.column_stack([np.bincount(bins, own, TIME_BINS) for own in (None, times)])
