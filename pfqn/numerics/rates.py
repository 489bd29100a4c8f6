"""Exact rates, numbered so that a kernel can add and compare them.

A rate is a fraction, or a sympy expression in symbols and irrational numbers.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterator
from fractions import Fraction
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from pfqn.numerics.arithmetic import Integers
from pfqn.numerics.budget import checkpoint, timed

_LONGEST_SPELLING = 60


def canonical(value: Any) -> Any:
    """One spelling for each rational function of symbols and square roots."""
    if isinstance(value, int | Fraction):
        return Fraction(value)
    import sympy

    checkpoint()
    if _atoms(value) - value.free_symbols:
        value = sympy.expand(sympy.radsimp(value, symbolic=False))
    if value.free_symbols:
        value = sympy.cancel(value)
    return Fraction(value.p, value.q) if value.is_Rational else value


def spelt(value: Any) -> str:
    """Exactly, unless that is too long to read."""
    if not isinstance(value, Fraction):
        return str(value)
    if max(value.numerator, value.denominator).bit_length() > 3 * _LONGEST_SPELLING:
        import mpmath

        context = mpmath.MPContext()
        context.dps = _LONGEST_SPELLING
        return f"about {context.mpf(value.numerator) / value.denominator}"
    for places in range(_LONGEST_SPELLING):
        if (scaled := value * 10**places).denominator == 1:
            whole, rest = divmod(scaled.numerator, 10**places)
            return f"{whole}.{rest:0{places}d}" if places else str(whole)
    return str(value)


class Residues(NamedTuple):
    """Each rate modulo a `prime`, with random values for the symbols. Sums carry over."""

    prime: int
    of_rates: Integers


class Rates:
    """Equal rates get one number, which is their position among the `values`."""

    def __init__(self) -> None:
        self.values: list[Any] = []
        self._numbers: dict[Any, int] = {}

    def number(self, value: Any) -> int:
        if (found := self._numbers.get(value)) is None:
            own = canonical(value)
            found = self._numbers[value] = self._numbers.setdefault(own, len(self.values))
            if found == len(self.values):
                self.values.append(own)
        return found

    def add(self, first: int, second: int) -> int:
        return self.number(self.values[first] + self.values[second])

    @property
    def are_rational(self) -> bool:
        """In the symbols, if there are any. Then products carry over to the residues too."""
        others = (own for own in self.values if not isinstance(own, Fraction))
        return all(_atoms(own) <= own.free_symbols for own in others)

    @property
    def are_told_apart(self) -> bool:
        """Whether sums that are spelt differently are sure to differ.

        Symbols are independent, and so are square roots of whole numbers of which no two have a
        rational ratio. Between other irrational numbers there may be a relation that we miss.
        """
        radicands = set()
        for value in (own for own in self.values if not isinstance(own, Fraction)):
            top, bottom = value.as_numer_denom()
            if _atoms(bottom) - bottom.free_symbols:
                return False
            for atom in _atoms(top) - top.free_symbols:
                if not (atom.is_Pow and atom.base.is_Integer and atom.exp * 2 == 1):
                    return False
                radicands.add(int(atom.base))
        pairs = timed(combinations([1, *radicands], 2))
        return not any(math.isqrt(a * b) ** 2 == a * b for a, b in pairs)

    def residues(self) -> Iterator[Residues]:
        """By one prime after another, and in the same order on every run."""
        from flint import fmpz

        chance = random.Random(0)
        while True:
            prime = chance.randrange(2**30, 2**31)
            if fmpz(prime).is_prime():
                try:
                    found = [_residue(value, prime) for value in timed(self.values)]
                except ZeroDivisionError:
                    continue
                yield Residues(prime, np.array(found, np.int64))


def _atoms(value: Any) -> set[Any]:
    """The parts of which an expression is a rational function."""
    if value.is_Rational:
        return set()
    if value.is_Add or value.is_Mul or (value.is_Pow and value.exp.is_Integer):
        return set().union(*map(_atoms, value.args))
    return {value}


def _residue(value: Any, prime: int) -> int:
    if isinstance(value, Fraction) or value.is_Rational:
        return int(value.numerator) * _power(int(value.denominator), -1, prime) % prime
    if value.is_Add or value.is_Mul:
        parts = [_residue(part, prime) for part in value.args]
        return (sum(parts) if value.is_Add else math.prod(parts)) % prime
    if value.is_Pow and value.exp.is_Integer:
        return _power(_residue(value.base, prime), int(value.exp), prime)
    return random.Random(f"{prime} {value}").randrange(1, prime)


def _power(base: int, exponent: int, prime: int) -> int:
    if exponent < 0 and base % prime == 0:
        raise ZeroDivisionError
    return pow(base, exponent, prime)
