"""Working with terms whose signs are not known: each question splits the case in two."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from typing import TypeVar

from pfqn.model.expressions.evaluation import COMPARE
from pfqn.symbolic.families.logic import Condition, Logic, Path
from pfqn.symbolic.families.terms import Factor, Term, UndecidableError

T = TypeVar("T")
MOST_CASES = 20_000
_MOST_REMAINDERS = 64
# For a factor that is on the left of a comparison with 0: the condition, and if it must hold.
_AS_CONDITION = {
    ">": (">", True),
    ">=": (">=", True),
    "<": (">=", False),
    "<=": (">", False),
    "==": ("==", True),
    "!=": ("==", False),
}
_MIRRORED = {">": "<", ">=": "<=", "<": ">", "<=": ">=", "==": "==", "!=": "!="}


class UndefinedError(Exception):
    """An expression has no value in this case, or not one that it may have."""


def cases(
    logic: Logic, work: Callable[[Case], T], within: Path = ()
) -> Iterator[tuple[Case, T | UndefinedError]]:
    """Run the work once for each way in which its questions can be answered."""
    waiting = [(within, dict(within))]
    for _ in range(MOST_CASES):
        if not waiting:
            return
        case = Case(logic, *waiting.pop(), waiting)
        try:
            found: T | UndefinedError = work(case)
        except UndefinedError as error:
            found = error
        yield case, found
    raise UndecidableError(f"there are more than {MOST_CASES:,} cases")


def as_condition(term: Term, op: str) -> tuple[Condition, bool] | bool | None:
    """`term op 0` as one condition, or as its outcome. None if several factors have a say."""
    unknown = [factor for factor in term.powers if not factor.is_positive]
    if not unknown:
        return bool(COMPARE[op](term.scale, 0))
    if len(unknown) > 1 or term.powers[unknown[0]] != 1:
        return None
    sign, holds = _AS_CONDITION[op if term.scale > 0 else _MIRRORED[op]]
    return Condition(unknown[0], sign), holds


class Case:
    """`path` has the answers that were chosen, and `known` those that followed too."""

    def __init__(
        self,
        logic: Logic,
        path: Path,
        known: dict[Condition, bool],
        waiting: list[tuple[Path, dict[Condition, bool]]],
    ) -> None:
        self.logic, self.ring, self.path = logic, logic.ring, path
        self._known, self._waiting = known, waiting
        # Within a sum: its index, and who answers the questions about that.
        self.index: tuple[str, Callable[[Condition], bool]] | None = None

    def decide(self, condition: Condition) -> bool:
        if self.index and self.index[0] in condition.factor.names:
            return self.index[1](condition)
        if condition not in self._known:
            first, *others = self.logic.outcomes(condition, self.path)
            if others:
                self._waiting.append(
                    ((*self.path, (condition, False)), self._known | {condition: False})
                )
                self.path += ((condition, True),)
            self._known[condition] = first
        return self._known[condition]

    def compares(self, term: Term, op: str) -> bool:
        """Whether `term op 0`."""
        simple = as_condition(term, op)
        if isinstance(simple, tuple):
            return self.decide(simple[0]) == simple[1]
        if simple is not None:
            return simple
        if op in ("==", "!="):
            vanishing = (f for f, power in term.powers.items() if power > 0 and not f.is_positive)
            return any(self.decide(Condition(f, "==")) for f in vanishing) == (op == "==")
        signs = (self.sign(f) ** abs(power) for f, power in term.powers.items() if not f.is_atom)
        return bool(COMPARE[op](term.scale * math.prod(signs), 0))

    def sign(self, factor: Factor) -> int:
        if factor.is_positive or self.decide(Condition(factor, ">")):
            return 1
        return 0 if self.decide(Condition(factor, ">=")) else -1

    def inverse(self, term: Term) -> Term:
        if self.compares(term, "=="):
            raise UndefinedError("it divides by zero")
        return term**-1

    def remainder(self, term: Term, modulus: Fraction) -> Fraction:
        """`term % modulus`, for a polynomial in whole numbers."""
        if not term.powers:
            return term.scale % modulus
        if not all(f.is_whole and power > 0 for f, power in term.powers.items()):
            raise UndecidableError("an expression takes a remainder of what may be no whole number")
        # The term is its scale times a whole number, of which only a remainder matters.
        period, product = (term.scale / modulus).denominator, 1
        if period > _MOST_REMAINDERS:
            raise UndecidableError(f"a remainder has more than {_MOST_REMAINDERS} values")
        for factor, power in term.powers.items():
            tests = (
                r for r in range(period - 1) if self.decide(Condition(factor, "==", period, r))
            )
            product *= next(tests, period - 1) ** power
        return (term.scale * product) % modulus

    def is_whole(self, term: Term) -> bool:
        """False also for what reads a real symbol or an atom, which may not be."""
        is_polynomial = all(f.is_whole and power > 0 for f, power in term.powers.items())
        return is_polynomial and self.remainder(term, Fraction(1)) == 0
