"""Cycle and passage times, by following one marked job through the exact chain."""

from __future__ import annotations

import time
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pfqn._kernels.markov.events import STATUSES
from pfqn.errors import Fault, ModelError, NotApplicableError
from pfqn.model.features import BASIC, require_support
from pfqn.model.mechanisms import Blocking
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, whole_argument
from pfqn.structure.view import View
from pfqn.timing.absorption import Absorption
from pfqn.timing.entries import entries_of

SUPPORTS = BASIC
FOLLOWED, ARRIVED, GONE = STATUSES


class Duration:
    """The distribution of a time. Its functions take numbers or arrays, as those of scipy.stats.

    If a job may never get there, `conditional` is set, `probability` is the chance that it does,
    and all else is for the jobs that do. Each figure that is asked for may take so many `seconds`.
    """

    def __init__(self, absorption: Absorption, may_fail: bool, seconds: float = np.inf) -> None:
        self._seconds = seconds
        self.absorption, self.states = absorption, absorption.size
        self.probability = min(1.0, absorption.moment(0)) if may_fail else 1.0
        self.conditional = self.probability < 1 - 1e-9

    def _timed(self) -> AbstractContextManager[None]:
        budget = self.absorption.budget._replace(deadline=time.monotonic() + self._seconds)
        return budget.enforced("Following the job")

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def std(self) -> float:
        return float(max(self.moment(2) - self.mean**2, 0) ** 0.5)

    def moment(self, k: int) -> float:
        with self._timed():
            return self.absorption.moment(whole_argument("k", k, 0, 100)) / self.probability

    def _curve(self, t: Any, which: int) -> Any:
        times = _numbers("t", t)
        values, inside = np.where(times > 0, float(which), 0.0), (times >= 0) & (times < np.inf)
        with self._timed():
            values[inside] = self.absorption.curves(times[inside])[which] / self.probability
        return np.clip(values, 0, 1 if which else None)[()]

    def pdf(self, t: Any) -> Any:
        return self._curve(t, 0)

    def cdf(self, t: Any) -> Any:
        return self._curve(t, 1)

    def sf(self, t: Any) -> Any:
        return 1 - self.cdf(t)

    def quantile(self, p: Any) -> Any:
        levels = _numbers("p", p)
        if not ((levels >= 0) & (levels <= 1)).all():
            raise ModelError(
                Fault("p", "it is not a probability.", "Give 0.95 for the 95th percentile.")
            )
        with self._timed():
            return np.vectorize(self._quantile, otypes=[float])(levels)[()]

    ppf = quantile

    def _quantile(self, level: float) -> float:
        if level in (0, 1):
            return np.inf if level else 0.0
        if level > 1 - 1e-12:
            raise NotApplicableError("The distribution function is not accurate so near to 1.")
        high = 1 / self.absorption.rate
        while self.cdf(high) < level:
            high *= 1.5
        return float(
            optimize.brentq(lambda t: self.cdf(t) - level, 0, high, xtol=1e-300, rtol=1e-13)
        )

    def laplace(self, s: Any) -> Any:
        """E[exp(-s T)], for a real part of s that is not negative."""
        points = _numbers("s", s, complex if np.iscomplexobj(s) else float)
        if not ((points.real >= 0) & np.isfinite(points)).all():
            raise ModelError(
                Fault("s", "it is negative or infinite.", "Give a real part of 0 or more.")
            )
        with self._timed():
            values = self.absorption.laplace(points.ravel())
        return (values.reshape(points.shape) / self.probability)[()]

    def __repr__(self) -> str:
        return f"<Duration of {self.states:,} states{', conditional' * self.conditional}>"


def _numbers(name: str, values: Any, kind: type = float) -> Array:
    try:
        numbers: Array = np.asarray(values, dtype=kind)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).any():
        raise ModelError(Fault(name, "these are not numbers.", "Give a number or an array."))
    return numbers


def cycle_time(
    network: Network,
    station: str,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
) -> Duration:
    """The time from entering a station to entering it again.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        station: Its name.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds, after which `TimeLimitError` is raised. By default there is none.

    Returns:
        A distribution, with `mean`, `std`, `moment(k)`, `pdf(t)`, `cdf(t)` and `quantile(p)`.

    Example:
        >>> loop = pfqn.cyclic([1, 2], capacities=2, population=3, blocking="BBS-SO")
        >>> round(pfqn.cycle_time(loop, "s1").mean, 6)  # 3 jobs at a throughput of 2/3
        4.5

    Source:
        A tagged job is followed through the chain, by uniformization; see docs/times.md.
    """
    return _followed(network, station, None, Budget.of(threads, max_memory, time_limit))


def passage_time(
    network: Network,
    start: str,
    end: str,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
) -> Duration:
    """The time from entering one station to first leaving another, or the same.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        start: The station that the job enters.
        end: The station that it leaves.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds, after which `TimeLimitError` is raised. By default there is none.

    Returns:
        A distribution, with `mean`, `std`, `moment(k)`, `pdf(t)`, `cdf(t)` and `quantile(p)`. If
        some jobs never get there, it is that of those that do, and `probability` is their share.

    Example:
        >>> loop = pfqn.cyclic([1, 2, 4], population=1)
        >>> round(pfqn.passage_time(loop, "s2", "s3").mean, 6)
        0.75

    Source:
        A tagged job is followed through the chain, by uniformization; see docs/times.md.
    """
    return _followed(network, start, str(end), Budget.of(threads, max_memory, time_limit))


def _followed(network: Network, start: str, end: str | None, budget: Budget) -> Duration:
    require_network(network)
    require_support(network, SUPPORTS, "following a job")
    require_values(network)
    allowed = budget.seconds
    with budget.enforced("Following a job"):
        return Duration(*_absorption(View(network, budget), start, end), allowed)


def _absorption(view: View, start: str, end: str | None) -> tuple[Absorption, bool]:
    """The chain of the marked job, and whether that job may never get there."""
    if len(view.classes) > 1 or (len(view.regions) > 1 and Blocking.BAS in view.mechanisms):
        raise NotApplicableError(
            "Following a job needs one class; and under BAS, at most one region."
        )
    goal = -1 if end is None else view.number(end, "end")
    *_, graph, statuses, flows = entries_of(view, view.number(start), True, goal)
    if ARRIVED not in statuses:
        arrives = "returns" if end is None else f"gets through {end}"
        cause = f"no job that enters {start} ever {arrives}."
        raise view.error("station" if end is None else "end", cause, "Check the routing.")
    followed = statuses == FOLLOWED
    number, size = np.cumsum(followed, dtype=np.int32) - 1, int(followed.sum())
    inflows: Any = sparse.csr_array((size, size))
    ending = np.zeros(size)
    for sources, targets, chances in (graph.forward, graph.backward):
        rates, inside = chances * graph.outflows[sources], followed[sources]
        within, ends = inside & followed[targets], inside & (statuses[targets] == ARRIVED)
        ending += np.bincount(number[sources[ends]], rates[ends], size)
        inflows += sparse.csr_array(
            (rates[within], (number[targets[within]], number[sources[within]])), (size, size)
        )
    first = flows[followed] / flows[followed].sum()
    return Absorption(
        first, inflows, graph.outflows[followed], ending, view.budget
    ), GONE in statuses
