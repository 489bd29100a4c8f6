"""The values that the symbols may take: signs that hold for all of them, and examples.

An inequality that is linear in some symbol is built into that symbol. With p < 1, p becomes
1 / (1 + t) for a new positive t, and the sign of 1 - p q can then be read off its coefficients.
An inequality that cannot be built in only makes fewer signs known, and never a wrong one.
"""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import sympy

from pfqn.numerics.budget import timed

Point = dict[Any, Any]
_TRIES = 300


class Relation(NamedTuple):
    """`gap` compared with 0, by one of ==, !=, > and >=."""

    op: str
    gap: Any

    def holds_at(self, point: Point) -> bool:
        value = self.gap.xreplace(point)
        if self.op == "==":
            return bool(value.is_zero or (value.is_zero is None and sympy.simplify(value) == 0))
        tests = {"!=": value.is_nonzero, ">": value.is_positive, ">=": value.is_nonnegative}
        return bool(tests[self.op])


class Domain:
    """All positive values of the `symbols` that meet the `relations`."""

    def __init__(self, symbols: Iterable[Any], relations: Sequence[Relation]) -> None:
        self.symbols, self.relations = sorted(symbols, key=str), relations
        self._values: Point = {symbol: symbol for symbol in self.symbols}
        self._signs: dict[Any, int] = {}
        self._known: dict[Any, int | None] = {}
        waiting, left = [own for own in relations if ">" in own.op], []
        for op, gap in timed(waiting):
            if not self._build_in(op, gap, waiting):
                left.append(Relation(op, gap))
        for gap in (gap for op, gap in left if op == ">"):
            sign, unknown = self._factors(self._plain(gap))
            if len(unknown) == 1:
                self._signs[unknown[0]] = sign
        self._known.clear()

    def _plain(self, expression: Any) -> Any:
        """In the new symbols, with every sum in factors."""
        found = sympy.S(expression).xreplace(self._values)
        found = found.replace(sympy.binomial, _as_factorials)
        return found.replace(lambda own: own.is_Add, lambda own: sympy.factor(sympy.together(own)))

    def _factors(self, plain: Any) -> tuple[int, list[Any]]:
        """The sign of the factors that show theirs, and the other factors."""
        sign, unknown = 1, []
        for factor in sympy.Mul.make_args(plain):
            base, power = factor.as_base_exp()
            own = 1 if base.is_positive else -1 if base.is_negative else self._signs.get(base)
            if factor.is_positive or (own == 1 and power.is_real):
                continue
            if factor.is_negative or (own == -1 and power.is_Integer):
                sign *= -1 if factor.is_negative else (-1) ** abs(int(power))
            else:
                unknown.append(base if power.is_Integer and power % 2 else factor)
        return sign, unknown

    def _build_in(self, op: str, gap: Any, waiting: list[Relation]) -> bool:
        sign, unknown = self._factors(self._plain(gap))
        if len(unknown) != 1 or (op == ">=" and sympy.denom(self._plain(gap)).has(unknown[0])):
            return not unknown
        for symbol in sorted(unknown[0].free_symbols, key=sympy.default_sort_key):
            line = (sign * unknown[0]).as_poly(symbol)
            if line is None or line.degree() != 1:
                continue
            slope, offset = line.all_coeffs()
            if not (side := self.sign(slope)):
                continue
            edge = -offset / slope
            spare = sympy.Dummy("t", **{"positive" if op == ">" else "nonnegative": True})
            if side > 0 and self.is_not_negative(edge):
                value = edge + spare
            elif side < 0 and symbol.is_positive:
                value = edge / (1 + spare)
                waiting.append(Relation(">", edge))
            else:
                continue
            self._values = {k: own.xreplace({symbol: value}) for k, own in self._values.items()}
            self._values[symbol] = value
            self._known.clear()
            return True
        return False

    def sign(self, expression: Any) -> int | None:
        """1 or -1 if it is proved to have that sign, and a value, everywhere."""
        if expression not in self._known:
            given = sympy.S(expression)
            sign, unknown = (1, []) if given.is_positive else self._factors(self._plain(given))
            self._known[expression] = None if unknown else sign
        return self._known[expression]

    def is_not_negative(self, expression: Any) -> bool:
        return self.sign(expression) == 1 or bool(self._plain(expression).is_nonnegative)

    def has_value(self, op: str, args: Sequence[Any]) -> bool:
        """Whether an operation of the expression language is proved to be defined."""
        first, last = sympy.S(args[0]), sympy.S(args[-1])
        if op in ("inv", "log"):
            return self.sign(first) in ((1, -1) if op == "inv" else (1,))
        if op in ("factorial", "binomial"):
            return bool(first.is_integer and last.is_integer) and self.is_not_negative(first)
        if op == "pow" and last.is_integer:
            return self.sign(first) is not None or self.is_not_negative(last)
        if op == "pow":
            return self.sign(first) == 1 or (self.is_not_negative(first) and self.sign(last) == 1)
        return op != "sqrt" or self.is_not_negative(first)

    @property
    def is_empty(self) -> bool:
        """True only if that is proved."""
        tests: dict[str, Callable[[Any], bool]] = {
            "==": lambda gap: self.sign(gap) is not None,
            "!=": lambda gap: self._plain(gap) == 0,
            ">": lambda gap: self.is_not_negative(-gap),
            ">=": lambda gap: self.sign(gap) == -1,
        }
        return any(tests[op](gap) for op, gap in self.relations)

    def points(self, others: Iterable[Any] = ()) -> Iterator[Point]:
        """Small rational values that lie inside, also for `others` that are merely positive."""
        free = sorted({*self.symbols, *others}, key=str)
        inner = set().union(*(own.free_symbols for own in self._values.values()), others)
        for symbols, is_inner in ((free, False), (sorted(inner, key=sympy.default_sort_key), True)):
            rng = random.Random(0)
            for attempt in timed(range(_TRIES if symbols else 1)):
                top = 3 + attempt // 4
                point = {
                    s: sympy.Rational(
                        rng.randint(int(bool(s.is_positive)), top),
                        rng.randint(1, top * (1 + attempt % 3)),
                    )
                    for s in symbols
                }
                if is_inner:
                    point = {s: self._values.get(s, s).xreplace(point) for s in free}
                if all(own.is_positive for own in point.values()) and all(
                    own.holds_at(point) for own in self.relations
                ):
                    yield point

    def solution(self, gap: Any) -> Point | None:
        """A symbol's value that says just what gap = 0 does. None if a root might be lost."""
        top = sympy.numer(sympy.together(gap))
        factors = {
            own.as_base_exp()[0] if own.is_Pow and own.exp.is_Integer else own
            for own in sympy.Mul.make_args(sympy.factor(top))
        }
        factors = {own for own in factors if self.sign(own) is None}
        if len(factors) != 1:
            return None
        (factor,) = factors
        for symbol in sorted(factor.free_symbols, key=str):
            polynomial = factor.as_poly(symbol)
            if polynomial is None or len(polynomial.terms()) != 2 or polynomial.TC() == 0:
                continue
            # Where the leading coefficient vanishes, the equation must not hold.
            lead, rest = polynomial.LC(), polynomial.TC()
            if any(self.sign(own) for own in (lead, rest, lead + rest, lead - rest)):
                return {
                    symbol: sympy.factor(-rest / lead) ** sympy.Rational(1, polynomial.degree())
                }
        if len(factor.free_symbols) == 1:
            (symbol,) = factor.free_symbols
            roots = sympy.solveset(factor, symbol, sympy.Interval.open(0, sympy.oo))
            if isinstance(roots, sympy.FiniteSet) and len(roots) == 1:
                return {symbol: roots.args[0]}
        return None


def _as_factorials(total: Any, chosen: Any) -> Any:
    if not (chosen.is_nonnegative and (total - chosen).is_nonnegative):
        return sympy.binomial(total, chosen)
    return sympy.factorial(total) / sympy.factorial(chosen) / sympy.factorial(total - chosen)
