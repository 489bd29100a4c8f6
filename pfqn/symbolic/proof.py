"""A proof in the shape in which a person checks it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from pfqn.errors import printable
from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.writing import latex, latex_text, written

_FLOWS = (
    "Each flow is per unit of the state's weight. Out of it, that is a rate. Into it, that is the "
    "rate in the other state, times the ratio of that state's weight to this one's."
)
_CONCLUSION = "Every flow is in one group, and every group cancels. So each state is in balance."


class Written(str):
    """An expression as text, which knows its LaTeX too."""

    latex: str

    @classmethod
    def of(cls, tree: Node) -> Written:
        text = cls(written(tree))
        text.latex = latex(tree)
        return text

    def where(self, conditions: list[Written]) -> Written:
        """One of the cases of a function."""
        if not conditions:
            return self
        text = Written(f"{self} if {' and '.join(conditions)}")
        tests = r" \text{ and } ".join(own.latex for own in conditions)
        text.latex = rf"{self.latex} \quad \text{{if }} {tests}"
        return text


@dataclass(frozen=True)
class ProofCase:
    """Where the `conditions` hold, the `inflows` and the `outflows` have the same sum.

    Each flow is the name of a transition, and its size.
    """

    conditions: list[Written]
    inflows: list[tuple[str, Written]]
    outflows: list[tuple[str, Written]]


@dataclass(frozen=True)
class ProofGroup:
    """Flows that cancel among themselves. In any case that is not listed, none of them occurs."""

    title: str
    cases: list[ProofCase]


@dataclass(frozen=True)
class Proof:
    """Each premise is a sentence, and the expressions that it speaks of."""

    premises: list[tuple[str, list[Written]]]
    groups: list[ProofGroup]

    def __str__(self) -> str:
        lines = []
        for sentence, parts in self.premises:
            lines += [sentence, *(f"    {part}" for part in parts)]
        lines += [_FLOWS]
        for number, group in enumerate(self.groups, start=1):
            lines += ["", f"{number}. {group.title}:"]
            for heading, sides in _cases(group, str, str):
                lines += [f"   {heading}", *(f"     {side:<4} {flows}" for side, flows in sides)]
        return "".join(printable(line) + "\n" for line in (*lines, "", _CONCLUSION))

    def latex(self) -> str:
        """It needs the package amsmath."""

        def words(text: str) -> str:
            return latex_text(printable(text))

        lines = [r"\paragraph{Proof.}"]
        for sentence, parts in self.premises:
            lines += [words(sentence), *(rf"\[ {part.latex} \]" for part in parts)]
        lines += [words(_FLOWS)]
        items = []
        for group in self.groups:
            items += [rf"  \item {words(group.title)}:", r"  \begin{itemize}"]
            for heading, sides in _cases(group, lambda own: f"${own.latex}$", words):
                items += [rf"    \item {heading}", *(rf"      \\ {s} {own}" for s, own in sides)]
            items += [r"  \end{itemize}"]
        lines += [r"\begin{enumerate}", *items, r"\end{enumerate}"] * bool(items)
        return "\n".join([*lines, words(_CONCLUSION), ""])


def _cases(
    group: ProofGroup, formula: Callable[[Written], str], words: Callable[[str], str]
) -> Iterator[tuple[str, list[tuple[str, str]]]]:
    for case in group.cases:
        where = " and ".join(map(formula, case.conditions))
        sides = [
            (side, ", ".join(f"{formula(size)} by {words(name)}" for name, size in flows) or "none")
            for side, flows in (("in:", case.inflows), ("out:", case.outflows))
        ]
        yield f"If {where}:" if where else "In every state:", sides
    if not group.cases or group.cases[0].conditions:
        yield "Elsewhere there are none." if group.cases else "There are none.", []
