"""The variability of a service time."""

from __future__ import annotations

import math
from typing import Any

from pfqn.model.expressions.evaluation import Scope
from pfqn.model.phases import phases_of
from pfqn.model.service import Service, positive_normal
from pfqn.numerics.stationary import eliminate


def shape_of(service: Service, scope: Scope) -> float:
    """That of a gamma, an Erlang, a Weibull or a Pareto distribution."""
    given = service.values(scope)
    return float(given.get("phases") or given.get("shape") or 1 / given["scv"])


def scv_of(service: Service, scope: Scope) -> float:
    """The squared coefficient of variation of a renewal service."""
    given, kind = service.values(scope), service.kind
    if service.is_exponential(scope) or "scv" in given or kind == "deterministic":
        return float(given.get("scv", kind != "deterministic"))
    if kind == "normal":
        mean, variance = positive_normal(float(given["mu"]), float(given["sigma"]))
        return variance / mean**2
    if kind == "pareto":
        return (
            float(1 / (given["shape"] * (given["shape"] - 2))) if given["shape"] > 2 else math.inf
        )
    if kind == "immediate":
        return 0
    if kind == "uniform":
        return float((given["high"] - given["low"]) / (given["high"] + given["low"])) ** 2 / 3
    if kind in ("gamma", "erlang"):
        return 1 / shape_of(service, scope)
    if kind == "weibull":
        power = 1 / shape_of(service, scope)
        log_ratio = math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power)
        return math.expm1(log_ratio) if log_ratio < 700 else math.inf
    # What is left of a service at a random instant has the mean E[S²] / 2 E[S].
    start, hidden, ending, _ = phases_of(service, scope)
    times = _phase_times(start, hidden, ending)
    left = _phase_times([time / sum(times) for time in times], hidden, ending)
    return 2 * sum(left) / sum(times) - 1


def _phase_times(start: list[Any], hidden: list[list[Any]], ending: list[list[Any]]) -> list[float]:
    """The mean time that one service spends in each phase, with nothing subtracted."""
    size = len(start)
    rows = [[*row, end[0]] for row, end in zip(hidden, ending, strict=True)] + [start]
    rates = [{k: float(rate) for k, rate in enumerate(row) if rate} for row in rows]
    return eliminate(rates, 1.0, last=size)[:size]
