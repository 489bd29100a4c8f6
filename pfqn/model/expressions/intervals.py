"""Interval arithmetic on expressions: what one can come to over a range of job counts.

Plain intervals say nothing of n / (1 + n) on an endless range, so each value is also kept as a
power of n times an interval. Every end is rounded outwards.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from decimal import MAX_EMAX, MIN_EMIN, ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

from pfqn.model.expressions.evaluation import COMPARE, Scope, UnboundParameterError
from pfqn.model.expressions.parser import ExpressionError, Node

_DOWN, _UP = (
    Context(50, rounding, MIN_EMIN, MAX_EMAX, traps=[]) for rounding in (ROUND_FLOOR, ROUND_CEILING)
)
_ZERO, _ONE, _INFINITY = Decimal(0), Decimal(1), Decimal("Infinity")
# With (r, m), only the counts that leave r when divided by m are meant.
Residue = tuple[int, int]
ANY_COUNT: Residue = (0, 1)


class Interval(NamedTuple):
    low: Decimal
    high: Decimal

    @classmethod
    def of(cls, low: float | Fraction, high: float | Fraction | None = None) -> Interval:
        return cls(_rounded(_DOWN, low), _rounded(_UP, low if high is None else high))

    def plus(self, other: Interval) -> Interval:
        return _checked(_DOWN.add(self.low, other.low), _UP.add(self.high, other.high))

    def negated(self) -> Interval:
        return Interval(self.high.copy_negate(), self.low.copy_negate())

    def times(self, other: Interval) -> Interval:
        low, high = (
            [context.multiply(a, b) if a and b else _ZERO for a in self for b in other]
            for context in (_DOWN, _UP)
        )
        return Interval(min(low), max(high))

    def inverse(self) -> Interval:
        if self.low < 0:
            return self.negated().inverse().negated() if self.high <= 0 else EVERYTHING
        low, high = self.low.copy_abs(), self.high.copy_abs()
        return Interval(_DOWN.divide(_ONE, high) if high else _ZERO, _UP.divide(_ONE, low))

    def hull(self, other: Interval) -> Interval:
        return Interval(min(self.low, other.low), max(self.high, other.high))

    def within(self, other: Interval) -> Interval:
        low, high = max(self.low, other.low), min(self.high, other.high)
        return Interval(low, high) if low <= high else other

    def rising(self, name: str) -> Interval:
        """An increasing function of `decimal`, which rounds to the nearest."""
        low, high = (getattr(_UP, name)(end) for end in self)
        return _checked(_DOWN.next_minus(low), _UP.next_plus(high))

    def exp(self) -> Interval:
        return self.rising("exp").within(NOT_NEGATIVE)

    def log(self) -> Interval:
        return Interval(_ZERO, _ZERO) if self == UNIT else self.rising("ln")

    def power(self, exponent: Fraction) -> Interval:
        if exponent.denominator > 1 or abs(exponent) > 64:
            return self.log().times(Interval.of(exponent)).exp() if self.low >= 0 else EVERYTHING
        whole, base = abs(exponent.numerator), self
        if whole % 2 == 0 and self.low < 0:
            ends = self.low.copy_abs(), self.high.copy_abs()
            base = Interval(min(ends) if self.high < 0 else _ZERO, max(ends))
        found = reduce(Interval.times, [base] * whole, UNIT)
        return found.inverse() if exponent < 0 else found

    def logs(self) -> tuple[float, float]:
        """The logarithms of its ends, as far as they are positive."""
        low, high = (_log(end) for end in self)
        return low, high


EVERYTHING, NOT_NEGATIVE = Interval(-_INFINITY, _INFINITY), Interval(_ZERO, _INFINITY)
NOTHING, UNIT, SHARE = Interval(_ZERO, _ZERO), Interval(_ONE, _ONE), Interval(_ZERO, _ONE)


def _log(number: Decimal) -> float:
    if number <= 0 or number == _INFINITY:
        return -math.inf if number <= 0 else math.inf
    if abs(shift := number.adjusted()) > 1:
        return math.log(float(_UP.scaleb(number, -shift))) + shift * math.log(10)
    return math.log1p(float(_UP.subtract(number, _ONE)))


def _rounded(context: Context, number: float | Fraction) -> Decimal:
    if isinstance(number, Fraction):
        return context.divide(Decimal(number.numerator), Decimal(number.denominator))
    return context.create_decimal(number)


def _checked(low: Decimal, high: Decimal) -> Interval:
    return Interval(-_INFINITY if low.is_nan() else low, _INFINITY if high.is_nan() else high)


class Enclosure(NamedTuple):
    """The values lie in `values`, and in n ** `power` times `scaled`.

    If `is_steady`, they do not change with n.
    """

    values: Interval
    is_steady: bool
    power: Fraction
    scaled: Interval

    @classmethod
    def of(cls, values: Interval, is_steady: bool = False) -> Enclosure:
        return cls(values, is_steady, Fraction(0), values)


# Gives None for a state variable that is n itself, and else what is known of it.
Others = Callable[[Node], Enclosure | None]


def enclose(
    tree: Node,
    scope: Scope,
    low: int,
    high: float,
    others: Others = lambda _: None,
    residue: Residue = ANY_COUNT,
) -> Enclosure:
    """The tree's values for low ≤ n ≤ high, wherever it has one. `high` may be infinite."""
    return _Encloser(scope, Interval.of(low, high), others, residue).walk(tree)


class _Encloser(NamedTuple):
    scope: Scope
    counts: Interval
    others: Others
    residue: Residue

    def walk(self, node: Node) -> Enclosure:
        if node.op in ("n", "jobs"):
            if (other := self.others(node)) is not None:
                return other
            if self.counts.low == 0:
                return Enclosure.of(self.counts)
            return Enclosure(self.counts, False, Fraction(1), UNIT)
        if (constant := self._constant(node)) is not None:
            return Enclosure.of(Interval.of(constant), True)
        if node.op == "if":
            test = self.walk(node.args[0])
            if (truth := _truth(test.values)) is not None:
                return self.walk(node.args[1 if truth else 2])
            first, second = map(self.walk, node.args[1:])
            either = self._joined(first, second, Interval.hull, max)
            return either._replace(is_steady=either.is_steady and test.is_steady)
        args = [self.walk(arg) for arg in node.args]
        if node.op in ("add", "mul", "min", "max", "and", "or"):
            return reduce(lambda a, b: self._fold(node.op, a, b), args)
        return self._apply(node, args) if args else Enclosure.of(EVERYTHING)

    def _constant(self, node: Node) -> Fraction | None:
        if any(leaf.op in ("n", "jobs") for leaf in node.leaves()):
            return None
        try:
            return Fraction(self.scope.evaluate(node))
        except UnboundParameterError:
            raise
        except ExpressionError:
            return None

    def _made(self, values: Interval, steady: bool, power: Fraction, scaled: Interval) -> Enclosure:
        values = values.within(scaled.times(self.counts.power(power)))
        return Enclosure(values, steady or values.low == values.high, power, scaled)

    def _at(self, own: Enclosure, power: Fraction) -> Interval:
        return own.scaled.times(self.counts.power(own.power - power))

    def _joined(
        self,
        a: Enclosure,
        b: Enclosure,
        join: Callable[[Interval, Interval], Interval],
        leading: Callable[[Fraction, Fraction], Fraction],
    ) -> Enclosure:
        power = leading(a.power, b.power)
        scaled = join(self._at(a, power), self._at(b, power))
        return self._made(join(a.values, b.values), a.is_steady and b.is_steady, power, scaled)

    def _difference(self, a: Enclosure, b: Enclosure) -> Interval:
        return self._joined(a, b, lambda x, y: x.plus(y.negated()), max).values

    def _fold(self, op: str, a: Enclosure, b: Enclosure) -> Enclosure:
        steady = a.is_steady and b.is_steady
        if op == "add":
            return self._joined(a, b, Interval.plus, max)
        if op == "mul":
            scaled = a.scaled.times(b.scaled)
            return self._made(a.values.times(b.values), steady, a.power + b.power, scaled)
        if op in ("and", "or"):
            truths, decisive = (_truth(a.values), _truth(b.values)), op == "or"
            known = decisive if decisive in truths else None if None in truths else not decisive
            return _flag(known, steady)
        gap, pick = self._difference(a, b), min if op == "min" else max
        if gap.low >= 0 or gap.high <= 0:
            return a if (gap.high <= 0) == (op == "min") else b
        return self._joined(a, b, lambda x, y: Interval(*map(pick, x, y)), pick)

    def _apply(self, node: Node, args: list[Enclosure]) -> Enclosure:
        op, first, last = node.op, args[0], args[-1]
        steady = first.is_steady and last.is_steady
        if op in COMPARE:
            gap = self._difference(first, last)
            signs = [-1] * (gap.low < 0) + [0] * (gap.low <= 0 <= gap.high) + [1] * (gap.high > 0)
            outcomes = {COMPARE[op](sign, 0) for sign in signs}
            return _flag(outcomes.pop() if len(outcomes) == 1 else None, steady)
        if op == "neg":
            return Enclosure(first.values.negated(), steady, first.power, first.scaled.negated())
        if op in ("inv", "sqrt"):
            return self._raised(first, Fraction(-1) if op == "inv" else Fraction(1, 2))
        if op == "pow" and (exponent := self._constant(node.args[1])) is not None:
            return self._raised(first, exponent)
        if op == "//":
            quotient = self._fold("mul", first, self._raised(last, Fraction(-1)))
            floors = Interval(*(end.to_integral_value(ROUND_FLOOR) for end in quotient.values))
            lowered = self._fold("add", quotient, Enclosure.of(SHARE.negated(), True))
            return self._made(floors, steady, lowered.power, lowered.scaled)
        if op == "%" and node.args[0].op in ("n", "jobs") and self.others(node.args[0]) is None:
            divisor, (rest, period) = self._constant(node.args[1]), self.residue
            if divisor and period % divisor == 0:
                return Enclosure.of(Interval.of(rest % divisor))
        return Enclosure.of(_plainly(op, first.values, last.values), steady)

    def _raised(self, base: Enclosure, exponent: Fraction) -> Enclosure:
        values, scaled = base.values.power(exponent), base.scaled.power(exponent)
        return self._made(values, base.is_steady, base.power * exponent, scaled)


def _plainly(op: str, first: Interval, last: Interval) -> Interval:
    if op == "pow":
        return first.log().times(last).exp() if first.low > 0 else EVERYTHING
    if op == "%":
        return last.hull(NOTHING)
    if op in ("exp", "log"):
        return first.exp() if op == "exp" else first.log()
    if op == "factorial":
        top = Interval(first.high, first.high).within(Interval(_ONE, _INFINITY))
        return Interval(max(first.low, _ONE), top.log().times(top).exp().high)
    is_inside = last.low >= 0 and last.high <= first.low  # of a binomial
    return Interval(Decimal(is_inside), first.exp().high)


def _truth(values: Interval) -> bool | None:
    return False if values == NOTHING else None if values.low <= 0 <= values.high else True


def _flag(truth: bool | None, is_steady: bool) -> Enclosure:
    if truth is None:
        return Enclosure.of(SHARE, is_steady)
    return Enclosure.of(UNIT if truth else NOTHING, True)
