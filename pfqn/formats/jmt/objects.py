"""The Java objects that a .jsimg file spells out: values, times and routing."""

from __future__ import annotations

import math
from typing import Any
from xml.etree.ElementTree import Element

from pfqn.model.expressions.evaluation import Scope
from pfqn.model.phases import phases_of
from pfqn.model.service import Service

STRATEGIES = "jmt.engine.NetStrategies"
_RANDOM = "jmt.engine.random"
_TYPES = {int: "Integer", float: "Double", str: "String"}


def element(tag: str, /, *children: Element, **attributes: str) -> Element:
    made = Element(tag, attributes)
    made.extend(children)
    for child in children if tag == "section" else ():
        child.tag = "parameter"
    return made


def java(kind: str, name: str, *parts: Element, is_array: bool = False) -> Element:
    marks = {"array": "true"} if is_array else {}
    return element("subParameter", *parts, **marks, classPath=kind, name=name)


def _text(tag: str, text: str) -> Element:
    made = Element(tag)
    made.text = text
    return made


def value(name: str, given: int | float | str, kind: str = "") -> Element:
    return java(f"java.lang.{kind or _TYPES[type(given)]}", name, _text("value", str(given)))


def per_class(kind: str, name: str, entries: dict[str, Element]) -> Element:
    parts = (part for own, entry in entries.items() for part in (_text("refClass", own), entry))
    return java(kind, name, *parts, is_array=True)


def _matrix(name: str, rows: list[list[Any]]) -> Element:
    vectors = (
        java("java.lang.Object", "vector", *(value("entry", float(x)) for x in row), is_array=True)
        for row in rows
    )
    return java("java.lang.Object", name, *vectors, is_array=True)


def timing(service: Service | None, scope: Scope) -> Element:
    strategy = f"{STRATEGIES}.ServiceStrategies.ServiceTimeStrategy", "ServiceTimeStrategy"
    if service is None:
        return java(*strategy, _text("value", "null"))
    kind, name, settings = _distribution(service, scope)
    parts = [x if isinstance(x, Element) else value(key, float(x)) for key, x in settings.items()]
    holder = kind.removesuffix("Distr") if kind in ("MAPDistr", "PhaseTypeDistr") else kind
    distribution = java(f"{_RANDOM}.{kind}", name)
    return java(*strategy, distribution, java(f"{_RANDOM}.{holder}Par", "distrPar", *parts))


def _distribution(service: Service, scope: Scope) -> tuple[str, str, dict[str, Any]]:
    given, mean, kind = service.values(scope), service.mean(scope), service.kind
    if service.is_exponential(scope):
        return "Exponential", "Exponential", {"lambda": 1 / mean}
    if kind == "deterministic":
        return "DeterministicDistr", "Deterministic", {"t": mean}
    if kind == "uniform":
        return "Uniform", "Uniform", {"min": given["low"], "max": given["high"]}
    if kind == "erlang":
        phases = value("r", int(given["phases"]), "Long")
        return "Erlang", "Erlang", {"alpha": given["phases"] / mean, "r": phases}
    if kind == "gamma":
        shape = given.get("shape") or 1 / given["scv"]
        return "GammaDistr", "Gamma", {"alpha": shape, "beta": mean / shape}
    if kind == "lognormal":
        variance = math.log1p(given["scv"])
        settings = {"mu": math.log(mean) - variance / 2, "sigma": math.sqrt(variance)}
        return "Lognormal", "Lognormal", settings
    if kind == "weibull":
        scale = mean * math.exp(-math.lgamma(1 + 1 / given["shape"]))
        return "Weibull", "Weibull", {"alpha": scale, "r": given["shape"]}
    if kind == "map":
        return "MAPDistr", "Burst (MAP)", {key: _matrix(key, given[key]) for key in ("D0", "D1")}
    start, hidden, ending, _ = phases_of(service, scope)
    if len(start) == 2 and not any(map(any, hidden)) and all(start):
        settings = {"p": start[0], "lambda1": ending[0][0], "lambda2": ending[1][0]}
        return "HyperExp", "Hyperexponential", settings
    rates = [
        [-sum(row) - ending[k][0] if k == to else x for to, x in enumerate(row)]
        for k, row in enumerate(hidden)
    ]
    tables = {"alpha": _matrix("alpha", [start]), "T": _matrix("T", rates)}
    return "PhaseTypeDistr", "Phase-Type", tables


def routing(shares: dict[str, Any]) -> Element:
    """`shares` go by the next node."""
    package, kind = f"{STRATEGIES}.RoutingStrategies", f"{_RANDOM}.EmpiricalEntry"
    if not shares:
        return java(f"{package}.RandomStrategy", "Random")
    entries = (
        java(kind, "EmpiricalEntry", value("stationName", name), value("probability", float(share)))
        for name, share in shares.items()
    )
    array = java(kind, "EmpiricalEntryArray", *entries, is_array=True)
    return java(f"{package}.EmpiricalStrategy", "Probabilities", array)


def switch_matrix(rows: dict[str, dict[str, Any]]) -> Element:
    """For each class, the probability of each class that it can become."""
    cells = {
        own: {other: value("cell", float(row.get(other, 0)), "Float") for other in rows}
        for own, row in rows.items()
    }
    lines = {own: per_class("java.lang.Float", "row", row) for own, row in cells.items()}
    return per_class("java.lang.Object", "matrix", lines)
