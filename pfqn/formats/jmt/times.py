"""JSIM's distributions, and its service that depends on the load."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import PureWindowsPath
from typing import Any

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.jmt.elements import Findings
from pfqn.formats.jmt.names import is_read_alike
from pfqn.formats.jmt.parameters import Parameter

Law = dict[str, Any]
IMMEDIATE = {"service": {"distribution": "immediate"}}


def _named(distribution: str, **settings: Any) -> Law:
    return {"distribution": distribution, **settings}


def _hyperexponential(given: Parameter) -> Law:
    p, rates = given.number("p"), [given.number("lambda1"), given.number("lambda2")]
    return _named("hyperexponential", probabilities=[p, f"1 - {p!r}"], rates=rates)


def _coxian(given: Parameter) -> Law:
    first, second, ends = map(given.number, ("lambda0", "lambda1", "phi0"))
    return {"alpha": [1, 0], "T": [[-first, first * (1 - ends)], [0, -second]]}


def _gamma(given: Parameter) -> Law:
    shape = given.number("alpha")
    return _named("gamma", mean=shape * given.number("beta"), shape=shape)


def _lognormal(given: Parameter) -> Law:
    mu, variance = given.number("mu"), given.number("sigma") ** 2
    return _named("lognormal", mean=math.exp(mu + variance / 2), scv=math.expm1(variance))


def _weibull(given: Parameter) -> Law:
    shape = given.number("r")
    return _named("weibull", mean=given.number("alpha") * math.gamma(1 + 1 / shape), shape=shape)


def _modulated(given: Parameter) -> Law:
    a, b, leave, back = map(given.number, ("lambda0", "lambda1", "sigma0", "sigma1"))
    hidden = [[f"-{a!r} - {leave!r}", leave], [back, f"-{b!r} - {back!r}"]]
    return {"D0": hidden, "D1": [[a, 0], [0, b]]}


def _deterministic(given: Parameter) -> Law:
    return _named("deterministic", mean=given.number("t"))


_DISTRIBUTIONS: dict[str, Callable[[Parameter], Law]] = {
    "Exponential": lambda p: {"rate": p.number("lambda")},
    "Erlang": lambda p: _named(
        "erlang", mean=p.number("r") / p.number("alpha"), phases=p.number("r")
    ),
    "DeterministicDistr": _deterministic,
    "ConstantDistr": _deterministic,
    "Uniform": lambda p: _named("uniform", low=p.number("min"), high=p.number("max")),
    "Normal": lambda p: _named("normal", mu=p.number("mean"), sigma=p.number("standardDeviation")),
    "Pareto": lambda p: _named("pareto", minimum=p.number("k"), shape=p.number("alpha")),
    # The folder is that of the author's machine.
    "Replayer": lambda p: _named("trace", file=PureWindowsPath(p.find("fileName").text).name),
    "PhaseTypeDistr": lambda p: {"alpha": p.table("alpha")[0], "T": p.table("T")},
    "MAPDistr": lambda p: {"D0": p.table("D0"), "D1": p.table("D1")},
    "HyperExp": _hyperexponential,
    "CoxianDistr": _coxian,
    "GammaDistr": _gamma,
    "Lognormal": _lognormal,
    "Weibull": _weibull,
    "MMPP2Distr": _modulated,
}


def law_of(holder: Parameter, findings: Findings) -> Law:
    """The distribution among these parts, as a table; empty if pfqn lacks it."""
    kind = next((own.kind for own in holder.parts if own.name != "from"), "that is left out")
    if kind not in _DISTRIBUTIONS:
        findings.lacks(holder.key, f"the distribution {kind}", "Choose another distribution.")
        return {}
    try:
        return _DISTRIBUTIONS[kind](holder.find("distrPar"))
    except ModelError:
        raise
    except (ArithmeticError, ValueError, IndexError):
        fault = Fault(holder.key, f"the settings of {kind} are out of range.", "Correct them.")
        raise ModelError(fault) from None


def service_of(strategy: Parameter, findings: Findings) -> dict[str, Any]:
    """A station's keys for this time."""
    if strategy.kind == "ZeroServiceTimeStrategy":
        return IMMEDIATE
    if strategy.kind == "LoadDependentStrategy" and (ranges := ranges_of(strategy)):
        loads = [{"jobs": start} | _load(entry, findings) for start, entry in ranges]
        loads[0]["jobs"] = 1  # JMT takes the first range for fewer jobs too
        first = {key: own for key, own in loads[0].items() if key not in ("jobs", "scale")}
        return first | {"service_by_load": loads}
    if strategy.kind != "ServiceTimeStrategy" or not strategy.parts:
        feature = f"the service {strategy.kind or 'that is left out'}"
        findings.lacks(strategy.key, feature, "Choose another distribution.")
        return {}
    return as_service(law_of(strategy, findings))


def as_service(law: Law) -> dict[str, Any]:
    return law if "rate" in law else {"service": law}


def ranges_of(strategy: Parameter) -> list[tuple[int, Parameter]]:
    """Those of a LoadDependentStrategy, each with the fewest jobs that it is for."""
    entries = strategy.find("LDParameter").parts
    ranges = sorted(((int(own.number("from")), own) for own in entries), key=lambda own: own[0])
    return list({max(start, 1): entry for start, entry in ranges}.items())


def _load(entry: Parameter, findings: Findings) -> dict[str, Any]:
    """A function gives the mean, so it scales a time of mean 1."""
    law, text = law_of(entry, findings), entry.find("function").text.strip().lower()
    if text in ("", "null") or not law:
        return as_service(law)
    if not is_read_alike(text):
        fix = "Use numbers, n, + - * /, sqrt and at most one ^."
        findings.lacks(entry.key, f"the function {quote(text)}", fix)
    if (unit := _with_unit_mean(law)) is None:
        fix = "Choose an exponential, Erlang, gamma, uniform, Pareto or deterministic time."
        findings.lacks(entry.key, "a mean that depends on the load, for this distribution", fix)
    return as_service(unit or law) | {"scale": text.replace("^", "**")}


def _with_unit_mean(law: Law) -> Law | None:
    """For the distributions that keep their shape when JMT sets their mean."""
    kind = law.get("distribution")
    if "rate" in law:
        return {"rate": 1}
    if kind in ("erlang", "gamma", "deterministic"):
        return law | {"mean": 1}
    if kind == "pareto":
        return _named(kind, mean=1, shape=law["shape"])
    if kind == "uniform" and (mean := (law["low"] + law["high"]) / 2) > 0:
        return _named(kind, low=law["low"] / mean, high=law["high"] / mean)
    return None
