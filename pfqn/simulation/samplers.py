"""Service times as a sampler's settings."""

from __future__ import annotations

import math

from pfqn._kernels.simulation.simulator import LAWS
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.moments import shape_of
from pfqn.model.phases import phases_of
from pfqn.model.service import Service


def sampler_of(service: Service, scope: Scope) -> tuple[int, list[float]]:
    """The kind of law and its numbers, as `_kernels/simulation/draws.pxd` reads them."""
    if service.kind == "trace":
        times = service.times(scope)
        return LAWS["trace"], [len(times), *times]
    given, mean, kind = service.values(scope), float(service.mean(scope)), service.kind
    if kind == "immediate":
        return LAWS["deterministic"], [0.0]
    if kind == "normal":
        return LAWS[kind], [float(given["mu"]), float(given["sigma"])]
    if kind == "pareto":
        power = float(1 / given["shape"])
        return LAWS[kind], [mean * (1 - power), power]
    if service.is_exponential(scope) or kind == "deterministic":
        return LAWS[kind if kind == "deterministic" else "exponential"], [mean]
    if kind == "uniform":
        return LAWS[kind], [float(given["low"]), float(given["high"] - given["low"])]
    if kind in ("gamma", "erlang") or (kind == "fitted" and given["scv"] < 0.02):
        return LAWS["gamma"], [mean / shape_of(service, scope), shape_of(service, scope)]
    if kind == "lognormal":
        variance = math.log1p(given["scv"])
        return LAWS[kind], [math.log(mean) - variance / 2, math.sqrt(variance)]
    if kind == "weibull":
        power = 1 / shape_of(service, scope)
        return LAWS[kind], [mean * math.exp(-math.lgamma(1 + power)), power]
    phases = phases_of(service, scope)
    law = [phases.size, *phases.start]
    for hidden, ending in zip(phases.hidden, phases.ending, strict=True):
        law += [sum(hidden) + sum(ending), *hidden, *ending, *[0] * (phases.size - len(ending))]
    return LAWS["phases"], [float(value) for value in law]
