"""The Java objects that a .jsimg file spells out: values, times, impatience and routing."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import Expression, Value, uses_state
from pfqn.model.phases import phases_of
from pfqn.model.schema import Load
from pfqn.model.service import IMMEDIATE, Service, exponential

STRATEGIES = "jmt.engine.NetStrategies"
IMPATIENCE = f"{STRATEGIES}.ImpatienceStrategies"
_SERVICES = f"{STRATEGIES}.ServiceStrategies"
_FORKS = f"{STRATEGIES}.ForkStrategies"
_RANDOM = "jmt.engine.random"
_TYPES = {int: "Integer", float: "Double", str: "String"}


class Range(NamedTuple):
    """From `start` jobs on, `function` gives a mean time, or a chance to balk."""

    start: int
    service: Service
    function: str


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
    if service == IMMEDIATE:
        return java(f"{_SERVICES}.ZeroServiceTimeStrategy", "ZeroServiceTimeStrategy")
    parts = _law(service, scope) if service else [_text("value", "null")]
    return java(f"{_SERVICES}.ServiceTimeStrategy", "ServiceTimeStrategy", *parts)


def load_ranges(usual: Service, loads: Sequence[Load], scope: Scope) -> list[Range]:
    """Each entry of a scale gets a range of its own, up to the next load."""
    ranges: dict[int, tuple[Service, Value]] = {1: (usual, 1)}
    for load in sorted(loads, key=lambda own: scope.value(own.jobs or 1)):
        first, service = int(scope.value(load.jobs or 1)), load.service or usual
        ranges = {start: own for start, own in ranges.items() if start < first}
        ranges |= {first + k: (service, own) for k, own in enumerate(load.scale or (1,))}
    return [
        Range(start, service, _function(scale, service.mean(scope), scope))
        for start, (service, scale) in ranges.items()
    ]


def _function(scale: Value, mean: Any, scope: Scope) -> str:
    if not (isinstance(scale, Expression) and uses_state(scale)):
        return _decimal(scope.value(scale) * mean)
    return f"{_decimal(mean)} * ({scale.text.replace('**', '^')})"


def _decimal(number: Any) -> str:
    return np.format_float_positional(float(number), trim="0")


def by_ranges(ranges: Iterable[Range], scope: Scope) -> Element:
    kind = f"{_SERVICES}.LDParameter", "LDParameter"
    entries = (
        java(*kind, value("from", start), *_law(law, scope), value("function", function))
        for start, law, function in ranges
    )
    array = java(*kind, *entries, is_array=True)
    return java(f"{_SERVICES}.LoadDependentStrategy", "LoadDependentStrategy", array)


def impatience(patience: Service | None, balking: Sequence[Any] | None, scope: Scope) -> Element:
    if patience:
        return java(f"{IMPATIENCE}.Reneging", "Reneging", *_law(patience, scope))
    if not balking:
        return java(f"{IMPATIENCE}.Impatience", "Impatience", _text("value", "null"))
    ranges = (Range(k, exponential(1), _decimal(chance)) for k, chance in enumerate(balking, 1))
    by_priority = value("priorityActivated", "false", "Boolean")
    return java(f"{IMPATIENCE}.Balking", "Balking", by_ranges(ranges, scope), by_priority)


def _law(service: Service, scope: Scope) -> list[Element]:
    kind, name, settings = _distribution(service, scope)
    parts = [x if isinstance(x, Element) else value(key, float(x)) for key, x in settings.items()]
    holder = kind.removesuffix("Distr") if kind in ("MAPDistr", "PhaseTypeDistr") else kind
    return [java(f"{_RANDOM}.{kind}", name), java(f"{_RANDOM}.{holder}Par", "distrPar", *parts)]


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
    if kind == "normal":
        return "Normal", "Normal", {"mean": given["mu"], "standardDeviation": given["sigma"]}
    if kind == "pareto":
        shape = given["shape"]
        return "Pareto", "Pareto", {"alpha": shape, "k": mean * (shape - 1) / shape}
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
    package = f"{STRATEGIES}.RoutingStrategies"
    if not shares:
        return java(f"{package}.RandomStrategy", "Random")
    array = _chances("EmpiricalEntryArray", "stationName", shares)
    return java(f"{package}.EmpiricalStrategy", "Probabilities", array)


def _chance(name: str, what: str, outcome: object, chance: Any) -> Element:
    parts = value(what, str(outcome)), value("probability", float(chance))
    return java(f"{_RANDOM}.EmpiricalEntry", name, *parts)


def _chances(name: str, what: str, chances: Mapping[Any, Any]) -> Element:
    entries = (_chance("EmpiricalEntry", what, *own) for own in chances.items())
    return java(f"{_RANDOM}.EmpiricalEntry", name, *entries, is_array=True)


def branches(tasks: Mapping[str, Mapping[str, Mapping[int, Any]]], job_class: str) -> Element:
    """`tasks` has, by node and class, the chance of each count. Where classes change it is sure."""
    if all(own.keys() == {job_class} for own in tasks.values()):
        kind, strategy, array = "OutPath", "ProbabilitiesFork", "EmpiricalEntryArray"
        parts: list[tuple[Element, ...]] = [
            (
                _chance("outUnitProbability", "stationName", node, 1),
                _chances("JobsPerLinkDis", "numbers", own[job_class]),
            )
            for node, own in tasks.items()
        ]
    else:
        kind, strategy, array = "ClassJobNum", "MultiBranchClassSwitchFork", "ClassJobNumArray"
        parts = [
            (
                value("stationName", node),
                _strings("Classes", "class", own),
                _strings("Numbers", "numberOfJobs", map(max, own.values())),
            )
            for node, own in tasks.items()
        ]
    entries = (java(f"{_FORKS}.{kind}", "OutPathEntry", *own) for own in parts)
    paths = java(f"{_FORKS}.{kind}", array, *entries, is_array=True)
    return java(f"{_FORKS}.{strategy}", strategy, paths)


def _strings(name: str, each: str, entries: Iterable[object]) -> Element:
    return java("java.lang.String", name, *(value(each, str(x)) for x in entries), is_array=True)


def switch_matrix(rows: dict[str, dict[str, Any]]) -> Element:
    """For each class, the probability of each class that it can become."""
    cells = {
        own: {other: value("cell", float(row.get(other, 0)), "Float") for other in rows}
        for own, row in rows.items()
    }
    lines = {own: per_class("java.lang.Float", "row", row) for own, row in cells.items()}
    return per_class("java.lang.Object", "matrix", lines)
