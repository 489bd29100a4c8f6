"""What follows from some facts about counts, sizes and rates. This is all that asks Z3.

Where Z3 gives no answer, a case is taken to be possible. That can cost a proof, but fakes none.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any, NamedTuple

from pfqn.model.expressions.evaluation import COMPARE
from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.trees import applied
from pfqn.numerics.budget import checkpoint
from pfqn.symbolic.families.terms import Factor, Ring, UndecidableError

# Ctrl-C is answered between two questions.
_MILLISECONDS = 800
# On a polynomial of a high degree, Z3 does not keep to its time limit.
_MOST_DEGREE = 12
WHOLE, REAL, MIXED = "whole", "real", "mixed"
_OPPOSITE = {">": "<=", ">=": "<", "==": "!="}
# Between whole numbers, n + 1 <= B is n < B.
_WITHOUT_THE_ONE: dict[Any, str] = {
    ("<=", 1): "<",
    (">", 1): ">=",
    (">=", -1): ">",
    ("<", -1): "<=",
}


class Condition(NamedTuple):
    """A factor compared with 0 by >, >= or ==; with a `modulus`, it leaves this `remainder`."""

    factor: Factor
    op: str
    modulus: int = 0
    remainder: int = 0

    @property
    def kind(self) -> str:
        factor = self.factor
        if factor.is_whole:
            return WHOLE
        return MIXED if factor.names & factor.ring.wholes else REAL

    def tree(self, holds: bool = True) -> Node:
        """With each term on the side where it is positive."""
        factor, op = self.factor, self.op if holds else _OPPOSITE[self.op]
        ring = factor.ring
        if self.modulus:
            return applied(op, applied("%", factor.tree, self.modulus), self.remainder)
        terms = dict(factor.monomials)
        if factor.linear and (op, terms.get(())) in _WITHOUT_THE_ONE:
            op = _WITHOUT_THE_ONE[op, terms.pop(())]
        left, right = (
            {own: c * sign for own, c in terms.items() if c * sign > 0} for sign in (1, -1)
        )
        is_count = factor.linear and all(ring.signs[k] == 0 for k in factor.variables)
        if is_count and () not in left and (op, right) == ("<=", {}):
            op = "=="
        return applied(op, ring.tree_of(left), ring.tree_of(right))


# Conditions, each with whether it holds.
Path = tuple[tuple[Condition, bool], ...]


class Translator:
    """It has a Z3 context of its own, so threads do not meet."""

    def __init__(self, ring: Ring) -> None:
        import z3

        self.z3, self.ring, self.context = z3, ring, z3.Context()
        self.variables = [
            (z3.Int if name in ring.wholes else z3.Real)(f"v{k}", self.context)
            for k, name in enumerate(ring.names)
        ]
        self._known: dict[tuple[Condition, bool], Any] = {}

    def variable(self, name: str) -> Any:
        return self.variables[self.ring.names.index(name)]

    def polynomial(self, factor: Factor) -> Any:
        z3 = self.z3
        if any(power > _MOST_DEGREE for own in factor.monomials for _, power in own):
            raise UndecidableError(f"a condition has a degree above {_MOST_DEGREE}")
        while len(self.variables) < len(self.ring.reads):
            # An atom is positive, and nothing else is known of it.
            own = z3.Real(f"v{len(self.variables)}", self.context)
            self.variables.append(z3.If(own > 0, own, 1))
        terms = []
        for monomial, coefficient in factor.monomials.items():
            term = z3.IntVal(int(coefficient), self.context)
            for k, power in monomial:
                for _ in range(power):
                    term = term * self.variables[k]
            terms.append(term)
        return z3.Sum(terms)

    def literal(self, condition: Condition, holds: bool) -> Any:
        if (condition, holds) not in self._known:
            if not holds:
                found = self.z3.Not(self.literal(condition, True))
            elif condition.modulus:
                found = self.polynomial(condition.factor) % condition.modulus == condition.remainder
            else:
                found = COMPARE[condition.op](self.polynomial(condition.factor), 0)
            self._known[condition, holds] = found
        return self._known[condition, holds]

    def all(self, formulas: Iterable[Any]) -> Any:
        return self.z3.And([*formulas], self.context)

    def any(self, formulas: Iterable[Any]) -> Any:
        return self.z3.Or([*formulas], self.context)

    def path(self, path: Path) -> Any:
        return self.all(self.literal(*own) for own in path)

    def solver(self) -> Any:
        solver = self.z3.SimpleSolver(self.context)
        solver.set(timeout=_MILLISECONDS, ctrl_c=False)
        for own, sign in zip(self.variables[: len(self.ring.names)], self.ring.signs, strict=False):
            solver.add(*[own > 0 if sign else own >= 0] * (sign >= 0))
        return solver


class Logic:
    """The `facts` are Z3 formulas, each with its kind. Whole numbers are kept apart from the real
    ones where they can be, since each alone is much easier.
    """

    def __init__(
        self, ring: Ring, facts: Sequence[tuple[Any, str]] = (), parent: Logic | None = None
    ) -> None:
        self.ring, self.facts, self._parent = ring, facts, parent
        self._solvers: dict[str, Any] = {}
        self._always: dict[Condition, tuple[bool, ...]] = {}

    @cached_property
    def translator(self) -> Translator:
        return self._parent.translator if self._parent else Translator(self.ring)

    def with_facts(self, facts: Iterable[tuple[Any, str]]) -> Logic:
        return Logic(self.ring, [*self.facts, *facts], self)

    def solver(self, kind: str) -> Any:
        if kind not in self._solvers:
            self._solvers[kind] = self.translator.solver()
            self._solvers[kind].add(*(own for own, its in self.facts if kind in (its, MIXED)))
        return self._solvers[kind]

    def check(self, formulas: Sequence[Any], kind: str = MIXED) -> bool | None:
        """Whether they can all hold. None if that is not known."""
        checkpoint()
        answer = self.solver(kind).check(*formulas).r
        return None if answer == 0 else answer > 0

    def literals(self, path: Path, kind: str = MIXED) -> list[Any]:
        return [self.translator.literal(*own) for own in path if kind in (own[0].kind, MIXED)]

    def outcomes(self, condition: Condition, path: Path) -> tuple[bool, ...]:
        """The truth values that it may have."""
        if condition not in self._always:
            self._always[condition] = self._possible(condition, ())
        if len(self._always[condition]) < 2 or not path:
            return self._always[condition]
        return self._possible(condition, path)

    def _possible(self, condition: Condition, path: Path) -> tuple[bool, ...]:
        kind = condition.kind
        for holds in (False, True):
            if self.check(self.literals((*path, (condition, holds)), kind), kind) is False:
                return (not holds,)
        return True, False

    def example(self, formulas: Sequence[Any], kind: str = WHOLE) -> dict[str, Fraction] | None:
        """Values that meet them, for the variables of this kind."""
        if not self.check(formulas, kind):
            return None
        model, z3, found = self.solver(kind).model(), self.translator.z3, {}
        for name in self.ring.names:
            if kind == MIXED or (name in self.ring.wholes) == (kind == WHOLE):
                value = model.eval(self.translator.variable(name), model_completion=True)
                if z3.is_algebraic_value(value):
                    return None
                found[name] = Fraction(value.as_string())
        return found

    def smallest(self, formulas: Sequence[Any], names: Sequence[str]) -> dict[str, Fraction] | None:
        """An example with the least sum of these whole numbers, and plain values for the rest."""
        translator = self.translator
        if (best := self.example(formulas, MIXED)) is None:
            return None
        total, least = translator.z3.Sum([0, *map(translator.variable, names)]), 0
        while least < (most := int(sum(best[name] for name in names))):
            middle = (least + most) // 2
            if better := self.example([*formulas, total <= middle], MIXED):
                best = better
            else:
                least = middle + 1
        fixed = [*formulas, *self.equalities({name: best[name] for name in names})]
        for k, name in enumerate(own for own in self.ring.names if own not in self.ring.wholes):
            # Unequal values, so that a residual does not vanish by chance.
            odd = Fraction(2 * k + 3, 2 * k + 4)
            for value in (Fraction(k + 2), odd, odd / 4, odd / 50, 50 * odd, best[name] + odd):
                if plainer := self.example([*fixed, *self.equalities({name: value})], MIXED):
                    best, fixed = plainer, [*fixed, *self.equalities({name: value})]
                    break
        return best

    def equalities(self, values: Mapping[str, Fraction]) -> list[Any]:
        variable = self.translator.variable
        return [variable(name) * own.denominator == own.numerator for name, own in values.items()]
