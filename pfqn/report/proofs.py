"""Verdicts as text and as LaTeX."""

from __future__ import annotations

from typing import TYPE_CHECKING

from pfqn.display.text import facts_table, wrapped
from pfqn.errors import printable
from pfqn.model.expressions.writing import latex_text

if TYPE_CHECKING:
    from pfqn.symbolic.verdict import Discovery, Verdict


def proof_text(found: Verdict | Discovery, is_brief: bool = False) -> str:
    answer = "\n".join([*facts_table(found.facts_as_text()), ""])
    proof = () if is_brief or not found.proof else wrapped(str(found.proof))
    return "\n".join([answer, *proof])


def proof_latex(found: Verdict | Discovery, is_brief: bool = False) -> str:
    import sympy

    def text(words: str) -> str:
        return latex_text(printable(words))

    items = (
        rf"  \item[{{{text(label)}}}] "
        + (text(value) if isinstance(value, str) else f"${sympy.latex(value)}$")
        for label, value in found.facts()
    )
    proof = "" if is_brief or not found.proof else found.proof.latex()
    return "\n".join([r"\begin{description}", *items, r"\end{description}", proof])
