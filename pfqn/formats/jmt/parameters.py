"""JSIM's parameters, which are Java objects written out, and the distributions among them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple
from xml.etree.ElementTree import Element

from pfqn.errors import Fault, ModelError
from pfqn.formats.jmt.elements import number


class Parameter(NamedTuple):
    """An element, and the node that it belongs to. A missing one is empty."""

    element: Element
    key: str

    @property
    def name(self) -> str:
        return self.element.get("name", "")

    @property
    def kind(self) -> str:
        """Its Java class, without the package, which versions of JMT write differently."""
        given = self.element.get("classPath") or self.element.get("className", "")
        return given.rpartition(".")[2]

    @property
    def text(self) -> str:
        return self.element.findtext("value", "")

    @property
    def parts(self) -> list[Parameter]:
        tags = ("section", "parameter", "subParameter")
        return [Parameter(own, self.key) for own in self.element if own.tag in tags]

    def find(self, wanted: str) -> Parameter:
        """The part with this name or, failing that, of this kind."""
        parts = self.parts
        found = [own for own in parts if own.name == wanted]
        found += [own for own in parts if own.kind == wanted]
        return found[0] if found else Parameter(Element("missing"), self.key)

    def number(self, name: str, least: float = -math.inf) -> Any:
        return number(self.find(name).text, f"{self.key}, {name}", least)

    def of_class(self, job_class: str) -> Parameter:
        """The entry that follows this class's name."""
        for label, entry in zip(self.element, self.element[1:], strict=False):
            if label.tag == "refClass" and (label.text or "").strip() == job_class.strip():
                return Parameter(entry, self.key)
        return Parameter(Element("missing"), self.key)

    def table(self, name: str) -> list[list[Any]]:
        rows = self.find(name).parts
        return [[number(own.text, f"{self.key}, {name}") for own in row.parts] for row in rows]


def _named(distribution: str, **settings: Any) -> dict[str, Any]:
    return {"service": {"distribution": distribution, **settings}}


def _hyperexponential(given: Parameter) -> dict[str, Any]:
    p, rates = given.number("p"), [given.number("lambda1"), given.number("lambda2")]
    return _named("hyperexponential", probabilities=[p, f"1 - {p!r}"], rates=rates)


def _coxian(given: Parameter) -> dict[str, Any]:
    first, second, ends = map(given.number, ("lambda0", "lambda1", "phi0"))
    return {"service": {"alpha": [1, 0], "T": [[-first, first * (1 - ends)], [0, -second]]}}


def _gamma(given: Parameter) -> dict[str, Any]:
    shape = given.number("alpha")
    return _named("gamma", mean=shape * given.number("beta"), shape=shape)


def _lognormal(given: Parameter) -> dict[str, Any]:
    mu, variance = given.number("mu"), given.number("sigma") ** 2
    return _named("lognormal", mean=math.exp(mu + variance / 2), scv=math.expm1(variance))


def _weibull(given: Parameter) -> dict[str, Any]:
    shape = given.number("r")
    return _named("weibull", mean=given.number("alpha") * math.gamma(1 + 1 / shape), shape=shape)


def _modulated(given: Parameter) -> dict[str, Any]:
    a, b, leave, back = map(given.number, ("lambda0", "lambda1", "sigma0", "sigma1"))
    hidden = [[f"-{a!r} - {leave!r}", leave], [back, f"-{b!r} - {back!r}"]]
    return {"service": {"D0": hidden, "D1": [[a, 0], [0, b]]}}


_DISTRIBUTIONS: dict[str, Callable[[Parameter], dict[str, Any]]] = {
    "Exponential": lambda p: {"rate": p.number("lambda")},
    "Erlang": lambda p: _named(
        "erlang", mean=p.number("r") / p.number("alpha"), phases=p.number("r")
    ),
    "DeterministicDistr": lambda p: _named("deterministic", mean=p.number("t")),
    "Uniform": lambda p: _named("uniform", low=p.number("min"), high=p.number("max")),
    "PhaseTypeDistr": lambda p: {"service": {"alpha": p.table("alpha")[0], "T": p.table("T")}},
    "MAPDistr": lambda p: {"service": {"D0": p.table("D0"), "D1": p.table("D1")}},
    "HyperExp": _hyperexponential,
    "CoxianDistr": _coxian,
    "GammaDistr": _gamma,
    "Lognormal": _lognormal,
    "Weibull": _weibull,
    "MMPP2Distr": _modulated,
}


def service_of(strategy: Parameter) -> dict[str, Any] | str:
    """A station's keys for this time; or else the feature that pfqn lacks."""
    if strategy.kind != "ServiceTimeStrategy" or not strategy.parts:
        return f"the service {strategy.kind or 'that is left out'}"
    kind = strategy.parts[0].kind
    if kind not in _DISTRIBUTIONS:
        return f"the distribution {kind}"
    try:
        return _DISTRIBUTIONS[kind](strategy.find("distrPar"))
    except ModelError:
        raise
    except (ArithmeticError, ValueError, IndexError):
        fault = Fault(strategy.key, f"the settings of {kind} are out of range.", "Correct them.")
        raise ModelError(fault) from None
