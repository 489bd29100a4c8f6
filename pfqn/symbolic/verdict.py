"""The answers of `verify` and `discover`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from pfqn.model.description import html_facts
from pfqn.symbolic.proof import Proof


def plain(value: Any) -> Any:
    """As data that JSON can hold; formulas become text."""
    if is_dataclass(value):
        return {own.name: plain(getattr(value, own.name)) for own in fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, bool | int | str) else str(value)


def _pairs(values: Any) -> str:
    if not isinstance(values, dict):  # a state of a process's function
        return repr(values)
    return ", ".join(f"{name} = {value}" for name, value in values.items())


class _Answer:
    scope: str

    def facts(self) -> Iterator[tuple[str, Any]]:
        """Labels, each with text or a formula."""
        yield "Answer", "yes" if self else "no"
        yield "Scope", self.scope

    def facts_as_text(self) -> list[tuple[str, str]]:
        return [(k, f"{v.lhs} = {v.rhs}" if hasattr(v, "lhs") else str(v)) for k, v in self.facts()]

    def to_dict(self) -> dict[str, Any]:
        found: dict[str, Any] = plain(self)
        return found

    def _repr_html_(self) -> str:
        return html_facts(self.facts_as_text())


@dataclass(frozen=True)
class Counterexample:
    """The simplest state that fails. Flows are per unit of its weight, and `residual` is in - out.

    If the chain was aggregated, `inflow` is the state's true weight and `outflow` the candidate's,
    both relative to the first state. `values` of the parameters make the residual `value`. `sizes`
    are those of a general claim's instance. If the candidate balances but is no distribution,
    `weight` is its value in the state, and `value` what that comes to.
    """

    state: Any
    inflow: Any
    outflow: Any
    residual: Any
    values: dict[str, Any]
    value: Any
    sizes: dict[str, int] = field(default_factory=dict)
    weight: Any = None


@dataclass(frozen=True)
class Verdict(_Answer):
    """`balance` is the strongest kind that holds: "detailed", "station" or "global".

    A claim that was proved case by case has its `proof`.
    """

    holds: bool
    scope: str
    balance: str | None = None
    counterexample: Counterexample | None = None
    general: bool = False
    proof: Proof | None = field(default=None, repr=False, compare=False)

    def __bool__(self) -> bool:
        return self.holds

    def facts(self) -> Iterator[tuple[str, Any]]:
        yield from super().facts()
        yield from [("Balance", self.balance)] if self.balance else ()
        if wrong := self.counterexample:
            yield from [("Sizes", _pairs(wrong.sizes))] if wrong.sizes else ()
            yield "State", _pairs(wrong.state)
            if wrong.weight is None:
                yield from [("Flow in", wrong.inflow), ("Flow out", wrong.outflow)]
                yield "Residual", wrong.residual
            else:
                yield "Weight", wrong.weight
            if wrong.values:
                yield "For example", f"{_pairs(wrong.values)} give {wrong.value}"


@dataclass(frozen=True)
class Discovery(_Answer):
    """`exists` is for all values of the symbols. Each of the `conditions` is enough by itself.

    `factors` maps each station, and "total" in an open network, to its value at each count.
    `witness` has states and exponents, whose product of probabilities would have to be 1.
    `trivial` says that any distribution on so few states would factor.

    `formulas` has each factor as an expression in n, and `general_formulas` has the sizes in them
    as symbols. They are a guess unless they are `proved`, and `formulas_scope` says for what. They
    may hold only under the `formulas_conditions`.
    """

    exists: bool
    scope: str
    factors: dict[str, dict[Any, Any]] | None = None
    conditions: list[Any] = field(default_factory=list)
    witness: list[tuple[Any, int]] = field(default_factory=list)
    trivial: bool = False
    formulas: dict[str, Any] | None = None
    general_formulas: dict[str, Any] | None = None
    proved: bool = False
    formulas_scope: str | None = None
    formulas_conditions: list[Any] = field(default_factory=list)
    proof: Proof | None = field(default=None, repr=False, compare=False)

    def __bool__(self) -> bool:
        return self.exists

    def facts(self) -> Iterator[tuple[str, Any]]:
        yield from super().facts()
        yield from ((f"{name}(n)", own) for name, own in (self.general_formulas or {}).items())
        yield from [("Formulas", self.formulas_scope)] if self.formulas_scope else ()
        yield from (("Provided that", condition) for condition in self.formulas_conditions)
        for name, own in ({} if self.proved and self.exists else self.factors or {}).items():
            yield from ((f"{name}({n})", value) for n, value in own.items())
        yield from (("Exists if", condition) for condition in self.conditions)
        if self.witness:
            product = " * ".join(f"P({_pairs(state)})^{power}" for state, power in self.witness)
            yield "Ruled out by", f"{product} is not 1"
