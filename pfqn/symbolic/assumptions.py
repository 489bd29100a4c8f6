"""Side conditions on the parameters, and for a general proof on the sizes."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import sympy

from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.expressions.evaluation import EXACT, Scope
from pfqn.model.expressions.parser import COMPARISONS, ExpressionError, Node, parse
from pfqn.model.expressions.trees import conjuncts, names_in
from pfqn.symbolic.domain import Domain, Point, Relation

_SPELLINGS = {
    r"\b(min|max|sum)\(\s*(?:B|capacity|capacities)\s*\)": r"B_\1",
    r"\b(?:min_capacity|smallest_capacity|min_B|minB)\b": "B_min",
    r"\b(?:B|capacity)\[\s*(\w+)\s*\]|\bcapacity_(\w+)": r"B_\1\2",
}
_TURNED = {"<": ">", "<=": ">="}


def texts_of(given: Any) -> list[str]:
    several = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return [str(own).replace("≤", "<=").replace("≥", ">=") for own in several if own is not None]


class Assumptions:
    """`values` are those of the parameters. Conditions on the named `sizes` stay as trees."""

    def __init__(self, given: Any, values: Mapping[str, Any], sizes: Collection[str] = ()) -> None:
        self.texts = texts_of(given)
        self.on_sizes: list[Node] = []
        self.on_parameters: list[Relation] = []
        for text in self.texts:
            try:
                self._read(text, Scope(values, EXACT), sizes)
            except ExpressionError as error:
                fault = Fault("assume", f"in {quote(text)}, {error.cause}", error.fix)
                raise ModelError(fault) from None

    def _read(self, text: str, scope: Scope, sizes: Collection[str]) -> None:
        for pattern, plain in _SPELLINGS.items() if sizes else ():
            text = re.sub(pattern, plain, text)
        tree, known = parse(text).tree, [*scope.values, *sizes]
        if any(leaf.op in ("n", "jobs") for leaf in tree.leaves()):
            raise ExpressionError("this value cannot depend on the state.")
        for name in sorted(names_in(tree) - {*known}):
            raise ExpressionError(f"there is no size or parameter {name}.", suggestion(name, known))
        for test in conjuncts(tree):
            if test.op in ("or", *COMPARISONS) and not names_in(test).isdisjoint(sizes):
                self.on_sizes.append(test)
            elif test.op in COMPARISONS:
                left, right = map(scope.evaluate, test.args)
                gap = sympy.S(right - left if test.op in _TURNED else left - right)
                self.on_parameters.append(Relation(_TURNED.get(test.op, test.op), gap))
            else:
                raise ExpressionError("this is not a comparison.", 'For example: "H <= B_min".')

    def resolved(self, symbols: Iterable[Any], valid: list[Relation]) -> tuple[Point, Domain]:
        """The values that the equations give some symbols, and the domain of the others.

        An equation that cannot be solved without losing a root stays a condition on the examples.
        """
        equal: Point = {}
        domain = Domain(symbols, [*valid, *self.on_parameters])
        while not domain.is_empty:
            equations = (gap for op, gap in domain.relations if op == "==")
            if not (found := next(filter(None, map(domain.solution, equations)), None)):
                break
            ((symbol, value),) = found.items()
            equal = {k: own.subs(found) for k, own in equal.items()} | found
            left = [Relation(op, sympy.factor(gap.subs(found))) for op, gap in domain.relations]
            base = value.base if value.is_Pow and not value.exp.is_Integer else value
            left = [Relation(">", base), *(own for own in left if own != ("==", 0))]
            domain = Domain(set(domain.symbols) - {symbol}, left)
        what = "the assumptions, in a valid model" if self.on_parameters else "the model's ranges"
        if domain.is_empty:
            cause = f"nothing meets {what}: they can never hold together."
            key = "assume" if self.on_parameters else "parameters"
            raise ModelError(Fault(key, cause, "Remove one of the conditions, or correct it."))
        if domain.relations and next(domain.points(), None) is None:
            raise NotApplicableError(
                f"undecided: no values were found that meet {what}, and perhaps nothing does.\n"
                "  Write each equation as NAME == EXPRESSION."
            )
        return equal, domain
