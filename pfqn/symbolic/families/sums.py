"""The sum of a term over an index, in closed form.

The range is cut where a condition on the index changes. On each piece the sum telescopes, if there
is a polynomial R with R(k) T(k) - R(k - 1) T(k - 1) = T(k), as in Gosper's algorithm.
"""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import reduce

from pfqn.symbolic.families.cases import Case, as_condition
from pfqn.symbolic.families.logic import Condition
from pfqn.symbolic.families.terms import Ring, Term, UndecidableError

_MOST_PIECES = 16
_MOST_DEGREE = 3


def summed(case: Case, name: str, first: Term, last: Term, term: Callable[[Term], Term]) -> Term:
    total, index = case.ring.zero, case.ring.variables[name]
    for _ in range(_MOST_PIECES):
        if case.compares(first - last, ">"):
            return total
        piece = _Piece(case, name, first, last)
        general = piece.evaluated(term, index)
        end = reduce(lambda a, b: a if case.compares(a - b, "<=") else b, piece.ends)
        if general:
            total += term(first)
        if general and case.compares(end - first, ">"):
            earlier = _Piece(case, name, first + 1, end, is_fixed=True).evaluated(term, index - 1)
            factor = _antidifference(case, name, general / earlier)
            total += factor(end) * term(end) - factor(first) * term(first)
        first = end + 1
    raise UndecidableError(f"a sum over {name} has too many cases")


class _Piece:
    """From `first` to the least of the `ends`, each condition is as it is at `first`."""

    def __init__(
        self, case: Case, name: str, first: Term, last: Term, is_fixed: bool = False
    ) -> None:
        self.case, self.name, self.first, self.ends = case, name, first, [last]
        self.is_fixed = is_fixed

    def evaluated(self, term: Callable[[Term], Term], index: Term) -> Term:
        self.case.index = self.name, self._decide
        try:
            return term(index)
        finally:
            self.case.index = None

    def _decide(self, condition: Condition) -> bool:
        case, index = self.case, self.case.ring.variables[self.name]
        gaps = [index - self.first, *(end - index for end in self.ends)]
        inside = [own for gap in gaps if isinstance(own := as_condition(gap, ">="), tuple)]
        first, *others = case.logic.outcomes(condition, (*case.path, *inside))
        if not others:
            return first
        if self.is_fixed or condition.modulus or not (linear := condition.factor.linear):
            raise UndecidableError(f"a condition on {self.name} is not linear")
        slope, factor = linear[self.name], Term(case.ring, Fraction(1), {condition.factor: 1})
        root = index - factor / slope
        rest = case.remainder(root, Fraction(1))
        # The least index at or above the root, and the least one above it.
        at, above = root - rest + int(rest > 0), root - rest + 1
        if condition.op == "==":
            return self._has_reached(at) and not self._has_reached(above)
        if slope > 0:
            return self._has_reached(at if condition.op == ">=" else above)
        return not self._has_reached(above if condition.op == ">=" else at)

    def _has_reached(self, index: Term) -> bool:
        if self.case.compares(self.first - index, ">="):
            return True
        self.ends.append(index - 1)
        return False


def _antidifference(case: Case, name: str, ratio: Term) -> Callable[[Term], Term]:
    """R, for the `ratio` T(k) / T(k - 1)."""
    ring, index = case.ring, case.ring.variables[name]
    is_rational = not any((f.is_atom or f.has_atoms) and name in f.names for f in ratio.powers)
    top, bottom = map(ring.factored, ratio.quotient())
    for degree in range(_MOST_DEGREE + 1 if is_rational else 0):
        columns = [index**j * top - (index - 1) ** j * bottom for j in range(degree + 1)]
        if (found := _combination(ring, name, columns, top)) is not None:
            for own in found:
                case.inverse(ring.factored(own.quotient()[1]))
            return lambda k: ring.sum(own * k**j for j, own in enumerate(found))
    raise UndecidableError(f"a sum over {name} has no closed form")


def _combination(ring: Ring, name: str, columns: list[Term], wanted: Term) -> list[Term] | None:
    """Coefficients that are free of the index, with which the columns add up to what is wanted."""
    polys, position = [own.quotient()[0] for own in (*columns, wanted)], ring.names.index(name)
    rows = []
    while any(not poly.is_zero() for poly in polys):
        rows.append([ring.factored(poly.subs({position: 0})) for poly in polys])
        polys = [poly.derivative(position) for poly in polys]
    pivots: dict[int, list[Term]] = {}
    for j in reversed(range(len(columns))):
        if pivot := next((row for row in rows if row[j]), None):
            pivot = [own / pivot[j] for own in pivot]
            for row in (*rows, *pivots.values()):
                row[:] = [own - row[j] * other for own, other in zip(row, pivot, strict=True)]
            pivots[j] = pivot
    found = [pivots[j][-1] if j in pivots else ring.zero for j in range(len(columns))]
    gap = ring.sum([-wanted, *map(Term.__mul__, found, columns)])
    return None if gap else found
