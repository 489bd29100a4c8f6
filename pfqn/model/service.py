"""Service-time distributions, and what the solvers need to know of each."""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import Expression, Value
from pfqn.numerics.arithmetic import DIGITS
from pfqn.numerics.stationary import eliminate

# A station gives its service by one of these keys.
SERVICE_KEYS = ("rate", "mean", "service")
# Each named distribution, with the sets of keys that can describe it.
DISTRIBUTIONS: dict[str, list[tuple[str, ...]]] = {
    "exponential": [("mean",), ("rate",)],
    "erlang": [("mean", "phases")],
    "hyperexponential": [("mean", "scv"), ("probabilities", "rates"), ("probabilities", "means")],
    "deterministic": [("mean",)],
    "uniform": [("low", "high")],
    "gamma": [("mean", "scv"), ("mean", "shape")],
    "lognormal": [("mean", "scv")],
    "weibull": [("mean", "shape")],
    "normal": [("mu", "sigma")],
    "pareto": [("minimum", "shape"), ("mean", "shape")],
    "trace": [("times",)],
    "immediate": [()],
}
# The kinds that a `service` table shows by its keys alone.
UNNAMED = {"map": ("D0", "D1"), "phase-type": ("alpha", "T"), "fitted": ("mean", "scv")}


class Service(NamedTuple):
    """A kind of distribution and its settings. The kind `plain` is a bare `rate` or `mean`."""

    kind: str
    settings: tuple[tuple[str, Any], ...]

    @property
    def rate(self) -> Value | None:
        """The rate, if it was given as such."""
        return self.settings[0][1] if self.settings and self.settings[0][0] == "rate" else None

    def to_keys(self) -> dict[str, Any]:
        """The keys that stand for this service in a station's table."""
        if self.kind == "plain":
            return dict(self.settings)
        named = {"distribution": self.kind} if self.kind in DISTRIBUTIONS else {}
        return {"service": named | dict(self.settings)}

    def is_exponential(self, scope: Scope) -> bool:
        if self.kind in ("plain", "exponential"):
            return True
        given = dict(self.settings)
        for key in ("D0", "T", "probabilities"):
            if key in given:
                return len(given[key]) == 1
        shape = given.get("scv", given.get("phases", given.get("shape")))
        is_other = self.kind in ("lognormal", "pareto")
        return not is_other and shape is not None and scope.value(shape) == 1

    def is_renewal(self) -> bool:
        """Whether successive service times are sure to be independent."""
        return self.kind not in ("map", "trace")

    def values(self, scope: Scope) -> dict[str, Any]:
        return {key: _evaluated(value, scope) for key, value in self.settings}

    def times(self, scope: Scope) -> list[float]:
        """Those of a trace."""
        given = self.settings[0][1]
        return [float(scope.value(t) if isinstance(t, Expression) else t) for t in given]

    def mean(self, scope: Scope) -> Any:
        if self.kind == "trace":
            times = self.times(scope)
            return Fraction(math.fsum(times)) / len(times)
        given = self.values(scope)
        if self.kind == "immediate":
            return Fraction(0)
        if self.kind == "normal" and scope.digits > DIGITS:
            return _precise_normal_mean(given["mu"], given["sigma"], scope.digits)
        if self.kind == "normal":
            return Fraction(positive_normal(float(given["mu"]), float(given["sigma"]))[0])
        if "minimum" in given:
            return given["shape"] * given["minimum"] / (given["shape"] - 1)
        if "mean" in given:
            return given["mean"]
        if "rate" in given:
            return 1 / given["rate"]
        if "low" in given:
            return (given["low"] + given["high"]) / 2
        if "probabilities" in given:
            means = given.get("means") or [1 / rate for rate in given["rates"]]
            weights = given["probabilities"]
            return sum(p * mean for p, mean in zip(weights, means, strict=True)) / sum(weights)
        if "alpha" in given:
            exits = [exit_rate(row) / sum(given["alpha"]) for row in given["T"]]
            return _map_mean(given["T"], [[e * a for a in given["alpha"]] for e in exits])
        return _map_mean(given["D0"], given["D1"])


IMMEDIATE = Service("immediate", ())


def positive_normal(mu: float, sigma: float) -> tuple[float, float]:
    """The mean and the variance of a normal time that is drawn again until it is positive."""
    z = min(mu / sigma, 100)
    ratio = math.exp(-z * z / 2) / math.sqrt(math.pi / 2) / math.erfc(-z / math.sqrt(2))
    return mu + sigma * ratio, sigma * sigma * (1 - ratio * (z + ratio))


def _precise_normal_mean(mu: Fraction, sigma: Fraction, digits: int) -> Fraction:
    import mpmath

    context = mpmath.MPContext()
    context.dps = digits
    z = min(context.mpf((mu / sigma).numerator) / (mu / sigma).denominator, 10 * digits)
    return mu + sigma * Fraction(context.nstr(context.npdf(z) / context.ncdf(z), digits))


def exponential(mean: Value) -> Service:
    return Service("plain", (("mean", mean),))


def exit_rate(row: list[Any]) -> Any:
    """What a row of T lacks of summing to 0. Rounding in the file may leave that just below 0."""
    rate = -sum(row)
    return max(rate, Fraction(0)) if isinstance(rate, Fraction) else rate


def _evaluated(value: Any, scope: Scope) -> Any:
    if type(value) is tuple:
        return [_evaluated(item, scope) for item in value]
    return scope.value(value)


def _map_mean(hidden: list[list[Any]], completing: list[list[Any]]) -> Any:
    """1 / (π D1 1), with π stationary for D0 + D1."""
    phases = range(len(hidden))
    rates = [
        {j: rate for j in phases if j != i and (rate := hidden[i][j] + completing[i][j]) != 0}
        for i in phases
    ]
    start = next(j for row in completing for j in phases if row[j] != 0)
    weights = eliminate(rates, Fraction(1), last=start)
    return sum(weights) / sum(w * sum(row) for w, row in zip(weights, completing, strict=True))
