"""Verdicts as text and as LaTeX."""

from __future__ import annotations

from typing import TYPE_CHECKING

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


def proof_text(found: Verdict | Discovery) -> str:
    facts = [(f"{label}:", str(v)) for label, v in found.facts_as_text()]
    width = max(len(label) for label, _ in facts)
    return "".join(printable(f"{label:<{width}}  {value}") + "\n" for label, value in facts)


def proof_latex(found: Verdict | Discovery) -> str:
    import sympy

    def text(words: str) -> str:
        return "".join(_ESCAPES.get(c, c) for c in printable(words))

    items = (
        rf"  \item[{{{text(label)}}}] "
        + (text(value) if isinstance(value, str) else f"${sympy.latex(value)}$")
        for label, value in found.facts()
    )
    return "\n".join([r"\begin{description}", *items, r"\end{description}", ""])
