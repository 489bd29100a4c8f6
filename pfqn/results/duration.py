"""The distribution of a time, as the user gets it, whichever method found it."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from pfqn.display.summary import Shown, Summary, Table
from pfqn.errors import Fault, ModelError
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, whole_argument

PERCENTILES = (50, 90, 95, 99)


class TimeLaw(Protocol):
    """That of the times that count, which are the share `probability` of all that start.

    An interval is as wide as the method's sampling error; with a `doubt` there is none.
    Times are finite and not negative.
    """

    method: str
    exact: bool
    steps: tuple[str, ...]
    states: int | None
    probability: float
    doubt: str | None

    def moment(self, k: int) -> float: ...
    def pdf(self, times: Array) -> Array: ...
    def cdf(self, times: Array) -> Array: ...
    def quantile(self, level: float) -> float: ...
    def laplace(self, s: Array) -> Array: ...
    def mean_interval(self) -> tuple[float, float]: ...
    def cdf_interval(self, times: Array) -> tuple[Array, Array]: ...
    def quantile_interval(self, level: float) -> tuple[float, float]: ...


class Duration(Shown):
    """The distribution of a time. Its functions take numbers or arrays, as those of scipy.stats.

    If a job may never get there, `conditional` is set, `probability` is the chance that it does,
    and all else is for the jobs that do. `method`, `exact` and `steps` say how it was found. The
    intervals are those of a simulation, at 95%; for an exact time both ends are the figure itself.

    Each figure that is asked for may take so many `seconds`. With `has_ends`, the quantiles at 0
    and 1 are taken to be 0 and infinity.
    """

    def __init__(
        self, law: TimeLaw, title: str, seconds: float = np.inf, has_ends: bool = False
    ) -> None:
        self.title = title
        self._law, self._seconds, self._has_ends = law, seconds, has_ends
        self.method, self.exact, self.steps = law.method, law.exact, law.steps
        self.states, self.probability = law.states, float(law.probability)
        self.conditional = self.probability < 1 - 1e-9

    def _timed(self) -> AbstractContextManager[None]:
        return Budget(1, 0, time.monotonic() + self._seconds).enforced("Following the job")

    @cached_property
    def mean(self) -> float:
        return self.moment(1)

    @property
    def std(self) -> float:
        return float(max(self.moment(2) - self.mean**2, 0) ** 0.5)

    def moment(self, k: int) -> float:
        with self._timed():
            return self._law.moment(whole_argument("k", k, 0, 100))

    def _curve(self, t: Any, curve: Callable[[Array], Array], at_infinity: float) -> Any:
        times = _numbers("t", t)
        values, inside = np.where(times > 0, at_infinity, 0.0), (times >= 0) & (times < np.inf)
        with self._timed():
            values[inside] = curve(times[inside])
        return np.clip(values, 0, at_infinity or None)[()]

    def pdf(self, t: Any) -> Any:
        """Of the times that are not 0. The chance of no time at all is `cdf(0)`."""
        return self._curve(t, self._law.pdf, 0)

    def cdf(self, t: Any) -> Any:
        return self._curve(t, self._law.cdf, 1)

    def sf(self, t: Any) -> Any:
        return 1 - self.cdf(t)

    def _at_levels(self, p: Any, quantile: Callable[[float], float]) -> Any:
        levels = _numbers("p", p)
        is_end = (levels == 0) | (levels == 1)
        if not ((levels > 0) & (levels < 1) | (is_end & self._has_ends)).all():
            fix = "Give 0.95 for the 95th percentile."
            raise ModelError(Fault("p", "it is not a probability between 0 and 1.", fix))
        values = np.where(levels == 1, np.inf, 0.0)
        with self._timed():
            values[~is_end] = [quantile(level) for level in levels[~is_end].tolist()]
        return values[()]

    def quantile(self, p: Any) -> Any:
        return self._at_levels(p, self._law.quantile)

    ppf = quantile

    def laplace(self, s: Any) -> Any:
        """E[exp(-s T)], for a real part of s that is not negative."""
        points = _numbers("s", s, complex if np.iscomplexobj(s) else float)
        if not ((points.real >= 0) & np.isfinite(points)).all():
            raise ModelError(
                Fault("s", "it is negative or infinite.", "Give a real part of 0 or more.")
            )
        with self._timed():
            return self._law.laplace(points.ravel()).reshape(points.shape)[()]

    @property
    def mean_interval(self) -> tuple[float, float]:
        with self._timed():
            return self._law.mean_interval()

    def cdf_interval(self, t: Any) -> tuple[Any, Any]:
        low, high = (self._curve(t, _end(self._law.cdf_interval, k), 1) for k in (0, 1))
        return low, high

    def quantile_interval(self, p: Any) -> tuple[Any, Any]:
        low, high = (self._at_levels(p, _end(self._law.quantile_interval, k)) for k in (0, 1))
        return low, high

    @property
    def heading(self) -> str:
        share = f", in the {self.probability:.4%} of the cases that count"
        return self.title + share * self.conditional

    def figures(
        self, percentiles: Sequence[float] = PERCENTILES, within: Sequence[float] = ()
    ) -> dict[str, tuple[float, ...]]:
        """The mean, the deviation, percentiles, and the shares within some times, by name.

        Each is (value,), or from a simulation (value, low, high).
        """
        is_ranged = self.method == "simulation" and not self._law.doubt
        found = {
            "mean": (self.mean, *(self.mean_interval if is_ranged else ())),
            "std": (self.std,),
        }
        for level in percentiles:
            ends = self.quantile_interval(level / 100) if is_ranged else ()
            found[f"p{level:.12g}"] = (self.quantile(level / 100), *ends)
        for t in within:
            found[f"within_{t:.12g}"] = (self.cdf(t), *(self.cdf_interval(t) if is_ranged else ()))
        return {name: tuple(map(float, own)) for name, own in found.items()}

    def to_dict(
        self, percentiles: Sequence[float] = PERCENTILES, within: Sequence[float] = ()
    ) -> dict[str, Any]:
        """The `figures`, and how they were found, as plain data that JSON can hold."""
        found = self.figures(percentiles, within)
        data: dict[str, Any] = {name: own[0] for name, own in found.items()}
        data |= {
            key: getattr(self, key) for key in ("probability", "conditional", "method", "exact")
        }
        intervals = {name: list(own[1:]) for name, own in found.items() if own[1:]}
        return data | {"steps": list(self.steps)} | ({"intervals": intervals} if intervals else {})

    def summary(
        self, percentiles: Sequence[float] = PERCENTILES, within: Sequence[float] = ()
    ) -> Summary:
        found = self.figures(percentiles, within)
        rows: list[dict[str, Any]] = [{name: own[0] for name, own in found.items()}]
        if len(found["mean"]) > 1:
            ends = [{name: own[k] for name, own in found.items() if own[1:]} for k in (1, 2)]
            labels = "estimate", "95% low", "95% high"
            rows = [{"": label} | row for label, row in zip(labels, rows + ends, strict=True)]
        facts = [("Method", f"{self.method} ({'exact' if self.exact else 'approximate'})")]
        facts += [("" if k else "Steps", step) for k, step in enumerate(self.steps)]
        facts += [("Probability", f"{self.probability:.6g}")] * self.conditional
        return Summary(facts, [Table.of(rows)])

    def _curves(self, times: Any) -> dict[str, Array]:
        if times is None:
            last = self.quantile(0.999 if self.method != "simulation" else 0.99)
            times = np.linspace(0, last or 1, 201)
        times = np.atleast_1d(_numbers("times", times)).ravel()
        curves = {"time": times, "pdf": self.pdf(times), "cdf": self.cdf(times)}
        if self.method == "simulation" and not self._law.doubt:
            curves["cdf_low"], curves["cdf_high"] = self.cdf_interval(times)
        return curves

    def to_pandas(self, times: Any = None) -> Any:
        """The density and the distribution function by time; by default for nearly all jobs."""
        from pfqn.display.frames import data_frame

        return data_frame(self._curves(times), "time")

    def plot(self, times: Any = None) -> Any:
        """A matplotlib figure of the same."""
        from pfqn.display.figures import curves_figure

        curves = self._curves(times)
        labels = {"cdf": "estimate", "cdf_low": "95% low", "cdf_high": "95% high"}
        labels = labels if "cdf_low" in curves else {"cdf": ""}
        panels = {
            "density": {"": (curves["time"], curves["pdf"])},
            "distribution function": {v: (curves["time"], curves[k]) for k, v in labels.items()},
        }
        return curves_figure(self.heading + " (approximate)" * (not self.exact), "time", panels)

    def __repr__(self) -> str:
        source = f"of {self.states:,} states" if self.method == "markov" else f"by {self.method}"
        return f"<Duration {source}{', conditional' * self.conditional}>"


def _end(interval: Callable[[Any], tuple[Any, Any]], k: int) -> Callable[[Any], Any]:
    return lambda at: interval(at)[k]


def _numbers(name: str, values: Any, kind: type = float) -> Array:
    try:
        numbers: Array = np.asarray(values, dtype=kind)
    except (TypeError, ValueError, OverflowError):
        numbers = np.array(np.nan)
    if np.isnan(numbers).any():
        raise ModelError(Fault(name, "these are not numbers.", "Give a number or an array."))
    return numbers
