"""The numbers that a solve runs on: machine floats, or mpmath at a chosen precision.

Both kinds live in numpy arrays, so one piece of array code serves both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfqn.errors import NotApplicableError
from pfqn.numerics.budget import checkpoint, whole_argument

Array = NDArray[Any]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Number = int | float | Fraction

# An irrational number is carried to this many digits, unless more are asked for.
DIGITS = 40
GUARD_DIGITS = 25
MAX_DIGITS = 1000


class Arithmetic:
    """Long doubles. A weight is a millionth power of a demand, so demands need the spare bits.

    With `literal`, a float stands for its decimal spelling. That is slower, and only shows in
    the result where a station can hold very many jobs.
    """

    digits: int | None = None
    dtype: Any = np.longdouble
    working_digits = DIGITS
    bytes_per_number = 16

    def __init__(self, literal: bool = False) -> None:
        self.literal = literal

    def number(self, value: Number) -> Any:
        if isinstance(value, Fraction):
            top, bottom = value.numerator, value.denominator
            shift = top.bit_length() - bottom.bit_length() - 100
            mantissa = (top << -shift) // bottom if shift < 0 else top // (bottom << shift)
            leading = float(mantissa)
            return np.ldexp(np.longdouble(leading) + float(mantissa - int(leading)), shift)
        return np.longdouble(repr(value) if self.literal else value)

    def array(self, values: Sequence[Number]) -> Array:
        if not self.literal and Fraction not in set(map(type, values)):
            return np.array(values, dtype=np.float64).astype(self.dtype)
        numbers = {value: self.number(value) for value in set(values)}
        return np.array([numbers[value] for value in values], dtype=self.dtype)

    def full(self, size: int, value: Number) -> Array:
        return np.full(size, self.number(value), dtype=self.dtype)

    def sums(self, index: Integers, values: Array, size: int) -> Array:
        """The total of the values that share each index."""
        totals = self.full(size, 0)
        np.add.at(totals, index, values)
        return totals

    def log(self, values: Any) -> Any:
        return np.log(values)

    def exp(self, values: Any) -> Any:
        return np.exp(values)

    def expm1(self, value: Any) -> Any:
        return np.expm1(value)

    def published(self, values: Array) -> Array:
        """The values as a result holds them."""
        with np.errstate(over="ignore", under="ignore"):
            return values.astype(np.float64)

    def taken(self, values: Any) -> Any:
        """Published values, ready for more work at full precision."""
        return values


class Multiprecision(Arithmetic):
    """mpmath numbers, worked with enough guard digits for `digits` of them to be right.

    They belong to a context of their own, so mpmath's global precision is neither read nor set.
    """

    dtype = object

    def __init__(self, digits: int) -> None:
        super().__init__(literal=True)
        self.digits = digits
        self.working_digits = max(DIGITS, digits + GUARD_DIGITS)
        self.bytes_per_number = 250 + math.ceil(digits / 2)

    @property
    def context(self) -> Any:
        return _context(self.working_digits)

    def number(self, value: Number) -> Any:
        checkpoint()
        exact = value if isinstance(value, Fraction) else as_written(value)
        return self.context.mpf(exact.numerator) / exact.denominator

    def log(self, values: Any) -> Any:
        return _each(self.context.log, values)

    def exp(self, values: Any) -> Any:
        return _each(self.context.exp, values)

    def expm1(self, value: Any) -> Any:
        """mpmath's own changes the precision of its context while it works."""
        half = value / 2
        return 2 * self.context.exp(half) * self.context.sinh(half)

    def published(self, values: Array) -> Array:
        """As plain `mpmath.mpf`, with all of their digits."""
        import mpmath

        found: Array = _each(lambda x: mpmath.mp.make_mpf(self.context.mpf(x)._mpf_), values)
        return found

    def taken(self, values: Any) -> Any:
        return _each(self.context.mpf, values)


def _each(function: Callable[[Any], Any], values: Any) -> Any:
    def timed(value: Any) -> Any:
        checkpoint()
        return function(value)

    return np.frompyfunc(timed, 1, 1)(values)


@cache
def _context(digits: int) -> Any:
    """Its precision never changes, so threads can share it."""
    import copyreg

    import mpmath

    context = mpmath.MPContext()
    context.dps = digits
    copyreg.pickle(context.mpf, lambda number: (_unpickled, (digits, number._mpf_)))
    return context


def _unpickled(digits: int, parts: Any) -> Any:
    return _context(digits).make_mpf(parts)


def arithmetic_for(digits: int | None) -> Arithmetic:
    if digits is None:
        return Arithmetic()
    return Multiprecision(whole_argument("digits", digits, 1, MAX_DIGITS))


def as_written(number: int | float) -> Fraction:
    """The fraction that a number's shortest decimal spelling denotes: 0.1 is 1/10."""
    return Fraction(number) if isinstance(number, int) else Fraction(Decimal(repr(number)))


def out_of_range(what: str) -> NotApplicableError:
    return NotApplicableError(
        f"{what} exceed the range of machine numbers.\n"
        "  Solve with `digits=20`, which has no limit on exponents."
    )
