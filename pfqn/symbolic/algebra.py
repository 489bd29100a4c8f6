"""Exact numbers that are cheap to combine again, and exact linear algebra on them."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import flint
import sympy
from sympy.polys.fields import sfield

from pfqn.numerics.budget import checkpoint, timed


class Exact:
    """A sympy expression that exists once. A chain has few distinct rates, so each sum and each
    product is worked out once, and then looked up.
    """

    __slots__ = ("algebra", "expr", "products", "quotients", "rational")

    def __init__(self, algebra: Algebra, expr: Any) -> None:
        self.algebra, self.expr = algebra, expr
        self.products: dict[Any, Exact] = {}
        self.quotients: dict[Any, Exact] = {}
        self.rational = Fraction(expr.p, expr.q) if expr.is_Rational else None
        if self.rational is not None and expr.q == 1:
            self.rational = expr.p

    def _with(
        self, operation: Callable[[Any, Any], Any], other: Any, swapped: bool = False
    ) -> Exact:
        algebra = self.algebra
        other = other if type(other) is Exact else algebra.number(other)
        key = (operation, id(other), id(self)) if swapped else (operation, id(self), id(other))
        if (found := algebra.results.get(key)) is None:
            checkpoint()
            expr = operation(other.expr, self.expr) if swapped else operation(self.expr, other.expr)
            found = algebra.results[key] = algebra.number(expr)
        return found

    def __add__(self, other: Any) -> Exact:
        return self._with(operator.add, other)

    def __mul__(self, other: Any) -> Exact:
        return self.products.get(other) or self.products.setdefault(
            other, self._with(operator.mul, other)
        )

    def __sub__(self, other: Any) -> Exact:
        return self._with(operator.sub, other)

    def __rsub__(self, other: Any) -> Exact:
        return self._with(operator.sub, other, swapped=True)

    def __truediv__(self, other: Any) -> Exact:
        return self.quotients.get(other) or self.quotients.setdefault(
            other, self._with(operator.truediv, other)
        )

    def __rtruediv__(self, other: Any) -> Exact:
        return self._with(operator.truediv, other, swapped=True)

    __radd__, __rmul__ = __add__, __mul__

    def __eq__(self, other: object) -> bool:
        return self is other if type(other) is Exact else self.rational == other

    def __ne__(self, other: object) -> bool:
        return self is not other if type(other) is Exact else self.rational != other

    __hash__ = object.__hash__


class Algebra:
    def __init__(self) -> None:
        self._numbers: dict[Any, Exact] = {}
        self.results: dict[Any, Exact] = {}
        self.one = self.number(1)

    def number(self, value: Any) -> Exact:
        if (found := self._numbers.get(value)) is None:
            expr = sympy.S(value) if isinstance(value, int | Fraction) else value
            if expr.is_Add:  # then every product is one of factors too
                expr = sympy.factor(expr)
            found = self._numbers.setdefault(expr, Exact(self, expr))
            self._numbers[value] = found
        return found


def vanishes(terms: Iterable[Any]) -> bool:
    """Whether a sum is zero as a rational function of all that it holds. That proves it zero."""
    checkpoint()
    terms = [term for term in terms if term != 0]
    if (total := sympy.Add(*terms)).is_Rational:
        return bool(total == 0)
    _, tops, bottoms = polynomials(terms)
    common = reduce(_multiple, bottoms)
    return bool(
        sum(top * (common / bottom) for top, bottom in zip(tops, bottoms, strict=True)) == 0
    )


def _multiple(a: Any, b: Any) -> Any:
    return a * (b / a.gcd(b))


def polynomials(values: Sequence[Any]) -> tuple[Callable[[Any], Any], list[Any], list[Any]]:
    """Numerators and denominators in one ring of FLINT, and the way back to sympy."""
    field, elements = sfield([*values, sympy.Dummy()], domain=sympy.QQ)
    ring = flint.fmpq_mpoly_ctx.get(("v", len(field.symbols)), "lex")

    def converted(own: Any) -> Any:
        return ring.from_dict(
            {k: flint.fmpq(int(c.numerator), int(c.denominator)) for k, c in own.items()}
        )

    def expression(own: Any) -> Any:
        terms = own.to_dict().items()
        return sympy.Add(
            *(
                sympy.Rational(int(c.p), int(c.q))
                * sympy.Mul(*map(pow, field.symbols, map(int, k)))
                for k, c in timed(terms)
            )
        )

    elements = elements[:-1]
    return (
        expression,
        [converted(e.numer) for e in elements],
        [converted(e.denom) for e in elements],
    )


def rational_weights(rows: Sequence[dict[int, Any]]) -> list[Any]:
    """w Q = 0 with w_0 = 1, for rational rates."""
    size = len(rows)
    matrix, unit = flint.fmpq_mat(size, size), flint.fmpq_mat(size, 1)
    for i, row in enumerate(rows):
        for j, rate in row.items():
            matrix[j, i] += (exact := flint.fmpq(rate.p, rate.q))
            matrix[i, i] -= exact
    for j in range(size):
        matrix[0, j] = int(j == 0)
    unit[0, 0] = 1
    return [sympy.Rational(int(w.p), int(w.q)) for w in matrix.solve(unit).entries()]


def polynomial_weights(
    rows: Sequence[dict[int, Any]], tick: Callable[[str], None]
) -> tuple[Callable[[Any], Any], list[Any]]:
    """The same as polynomials with no common factor, by elimination without fractions (Bareiss)."""
    distinct = list({rate for row in rows for rate in row.values()} | {sympy.S.One})
    expression, tops, bottoms = polynomials(distinct)
    common, size = reduce(_multiple, bottoms), len(rows)
    scaled = {
        rate: top * (common / bottom)
        for rate, top, bottom in zip(distinct, tops, bottoms, strict=True)
    }
    previous = zero = 0 * common
    rates = [[scaled[row[j]] if j in row else zero for j in range(size)] for row in rows]
    previous, pivots = zero + 1, [zero + 1] * size
    for k in reversed(range(1, size)):
        pivots[k] = sum(rates[k][:k], zero)
        for i in range(k):
            for j in (j for j in range(k) if j != i):
                tick(f"eliminating: {k} states are left")
                rates[i][j] = (rates[i][j] * pivots[k] + rates[i][k] * rates[k][j]) / previous
        previous = pivots[k]
    weights = [previous]
    for k in range(1, size):
        tick(f"solving: {k} of {size} states")
        weights.append(sum((weights[i] * rates[i][k] for i in range(k)), zero) / pivots[k])
    factor = reduce(lambda a, b: a.gcd(b), weights)
    return expression, [weight / factor for weight in weights]
