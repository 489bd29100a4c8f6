"""Service times as a sampler's settings, and their variability."""

from __future__ import annotations

import math

import numpy as np

from pfqn._kernels.simulator import LAWS
from pfqn.model.evaluation import Scope
from pfqn.model.phases import phases_of
from pfqn.model.service import Service


def _shape(service: Service, scope: Scope) -> float:
    given = service.values(scope)
    return float(given.get("phases") or given.get("shape") or 1 / given["scv"])


def sampler_of(service: Service, scope: Scope) -> tuple[int, list[float]]:
    """The kind of law and its numbers, as `_kernels/draws.pxd` reads them."""
    given, mean, kind = service.values(scope), float(service.mean(scope)), service.kind
    if service.is_exponential(scope) or kind == "deterministic":
        return LAWS[kind if kind == "deterministic" else "exponential"], [mean]
    if kind == "uniform":
        return LAWS[kind], [float(given["low"]), float(given["high"] - given["low"])]
    if kind in ("gamma", "erlang") or (kind == "fitted" and given["scv"] < 0.02):
        return LAWS["gamma"], [mean / _shape(service, scope), _shape(service, scope)]
    if kind == "lognormal":
        variance = math.log1p(given["scv"])
        return LAWS[kind], [math.log(mean) - variance / 2, math.sqrt(variance)]
    if kind == "weibull":
        power = 1 / _shape(service, scope)
        return LAWS[kind], [mean * math.exp(-math.lgamma(1 + power)), power]
    phases = phases_of(service, scope)
    law = [phases.size, *phases.start]
    for hidden, ending in zip(phases.hidden, phases.ending, strict=True):
        law += [sum(hidden) + sum(ending), *hidden, *ending, *[0] * (phases.size - len(ending))]
    return LAWS["phases"], [float(value) for value in law]


def scv_of(service: Service, scope: Scope) -> float:
    """The squared coefficient of variation of a renewal service."""
    given, kind = service.values(scope), service.kind
    if service.is_exponential(scope) or "scv" in given or kind == "deterministic":
        return float(given.get("scv", kind != "deterministic"))
    if kind == "uniform":
        return float((given["high"] - given["low"]) / (given["high"] + given["low"])) ** 2 / 3
    if kind in ("gamma", "erlang"):
        return 1 / _shape(service, scope)
    if kind == "weibull":
        power = 1 / _shape(service, scope)
        return math.expm1(min(math.lgamma(1 + 2 * power) - 2 * math.lgamma(1 + power), 700))
    start, hidden, ending = (np.array(own, dtype=float) for own in phases_of(service, scope)[:3])
    times = np.linalg.inv(np.diag(hidden.sum(axis=1) + ending[:, 0]) - hidden)
    return float(2 * (start @ times @ times).sum() / (start @ times).sum() ** 2 - 1)
