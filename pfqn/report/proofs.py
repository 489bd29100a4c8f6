"""Verdicts as text and as LaTeX."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from pfqn.errors import printable

if TYPE_CHECKING:
    from pfqn.symbolic.verdict import Discovery, Verdict

_ESCAPES = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "≤": r"$\le$",
}


def _pairs(values: dict[str, Any]) -> str:
    return ", ".join(f"{name} = {value}" for name, value in values.items())


def facts_of(found: Verdict | Discovery) -> Iterator[tuple[str, Any]]:
    """Labels, each with text or a formula."""
    yield "Answer", "yes" if found else "no"
    yield "Scope", found.scope
    if hasattr(found, "holds"):
        if found.balance:
            yield "Balance", found.balance
        if wrong := found.counterexample:
            yield from [("Sizes", _pairs(wrong.sizes))] if wrong.sizes else ()
            yield from [("State", _pairs(wrong.state)), ("Flow in", wrong.inflow)]
            yield from [("Flow out", wrong.outflow), ("Residual", wrong.residual)]
            if wrong.values:
                yield "For example", f"{_pairs(wrong.values)} give {wrong.value}"
        return
    for name, own in (found.factors or {}).items():
        yield from ((f"{name}({n})", value) for n, value in own.items())
    yield from (("Exists if", condition) for condition in found.conditions)
    if found.witness:
        product = " * ".join(f"P({_pairs(state)})^{power}" for state, power in found.witness)
        yield "Ruled out by", f"{product} is not 1"


def proof_text(found: Verdict | Discovery) -> str:
    facts = [
        (f"{label}:", f"{v.lhs} = {v.rhs}" if hasattr(v, "lhs") else str(v))
        for label, v in facts_of(found)
    ]
    width = max(len(label) for label, _ in facts)
    return "".join(printable(f"{label:<{width}}  {value}") + "\n" for label, value in facts)


def proof_latex(found: Verdict | Discovery) -> str:
    import sympy

    def text(words: str) -> str:
        return "".join(_ESCAPES.get(c, c) for c in printable(words))

    items = (
        rf"  \item[{{{text(label)}}}] {text(value) if isinstance(value, str) else f'${sympy.latex(value)}$'}"
        for label, value in facts_of(found)
    )
    return "\n".join([r"\begin{description}", *items, r"\end{description}", ""])
