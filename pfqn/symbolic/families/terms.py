"""Rational functions, kept as products of irreducible factors.

What is no polynomial, such as 2**n or n!, is an atom: a variable of its own, which is positive.
An identity that holds with the atoms as free variables holds for their true values too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping
from fractions import Fraction
from functools import cached_property
from typing import Any

import flint

from pfqn.errors import NotApplicableError
from pfqn.model.expressions.parser import Node
from pfqn.model.expressions.trees import applied, named, product_of, sum_of, tree_of
from pfqn.numerics.budget import checkpoint

_SPARE_VARIABLES = 60
_MOST_EXPANDED = 200
_MOST_BITS = 400_000

Monomial = tuple[tuple[int, int], ...]


class UndecidableError(NotApplicableError):
    """The question is beyond this prover. The argument says why."""


class Factor:
    """An irreducible polynomial, or an atom with its `tree`. `names` are the variables in it.

    An atom that is a `root_of` a term stands for that term, and has only exponents below 1.
    """

    def __init__(
        self, ring: Ring, poly: Any = None, tree: Node | None = None, names: Iterable[str] = ()
    ) -> None:
        self.ring, self.poly, self.is_atom = ring, poly, poly is None
        self.root_of: Term | None = None
        self.monomials = {} if poly is None else monomials_of(poly)
        self.variables = {k for monomial in self.monomials for k, _ in monomial}
        self.names = frozenset(names).union(*(ring.reads[k] for k in self.variables))
        self.has_atoms = any(k >= len(ring.names) for k in self.variables)
        self.number = len(ring.factors) + len(ring.atoms)
        if tree:
            self.tree = tree

    def __hash__(self) -> int:
        return self.number  # so that a proof reads the same in every run

    @cached_property
    def tree(self) -> Node:
        return self.ring.tree_of(self.monomials)

    def at(self, point: Mapping[str, Fraction]) -> Fraction:
        """The value of a polynomial that holds no atoms."""
        names, terms = self.ring.names, self.monomials.items()
        return sum(
            (c * math.prod(point[names[k]] ** e for k, e in own) for own, c in terms), Fraction(0)
        )

    @cached_property
    def is_whole(self) -> bool:
        """Whether it is a polynomial in whole numbers alone."""
        return not (self.is_atom or self.has_atoms) and self.names <= self.ring.wholes

    @cached_property
    def linear(self) -> dict[str, int] | None:
        """Its coefficients, with the constant under "", if it is whole and of degree 1."""
        if not self.is_whole or self.poly.total_degree() > 1:
            return None
        names = self.ring.names
        return {names[own[0][0]] if own else "": int(c) for own, c in self.monomials.items()}

    @cached_property
    def is_positive(self) -> bool:
        """Whether its coefficients show that."""
        signs = [
            min((self.ring.signs[k] for k, _ in monomial), default=1) if c > 0 else -1
            for monomial, c in self.monomials.items()
        ]
        return self.is_atom or (min(signs) >= 0 and max(signs) > 0)


def monomials_of(poly: Any) -> dict[Monomial, Fraction]:
    return {
        tuple((k, int(e)) for k, e in enumerate(powers) if e): Fraction(int(c.p), int(c.q))
        for powers, c in poly.terms()
    }


class Term:
    """`scale` times powers of factors. Only an atom has an exponent that is a fraction."""

    __slots__ = ("powers", "ring", "scale")

    def __init__(self, ring: Ring, scale: Fraction, powers: Mapping[Factor, Any]) -> None:
        self.ring, self.scale, self.powers = ring, scale, powers

    @property
    def key(self) -> Hashable:
        return self.scale, frozenset(self.powers.items())

    @property
    def names(self) -> frozenset[str]:
        return frozenset[str]().union(*(factor.names for factor in self.powers))

    def __bool__(self) -> bool:
        """Whether it is not identically zero."""
        return self.scale != 0

    def __mul__(self, other: Term | Fraction | int) -> Term:
        if not isinstance(other, Term):
            return self.ring.term(self.scale * other, self.powers)
        powers = dict(self.powers)
        for factor, power in other.powers.items():
            powers[factor] = powers.get(factor, 0) + power
        return self.ring.term(self.scale * other.scale, powers)

    def __pow__(self, exponent: int) -> Term:
        size = max(self.scale.numerator.bit_length(), self.scale.denominator.bit_length()) - 1
        if size * abs(exponent) > _MOST_BITS:
            raise UndecidableError("a power is too large")
        powers = {factor: power * exponent for factor, power in self.powers.items()}
        return self.ring.term(self.scale**exponent, powers)

    def __truediv__(self, other: Term | Fraction | int) -> Term:
        return self * (other**-1 if isinstance(other, Term) else 1 / Fraction(other))

    def __neg__(self) -> Term:
        return self * -1

    def __add__(self, other: Term | Fraction | int) -> Term:
        return self.ring.sum([self, other if isinstance(other, Term) else self.ring.number(other)])

    def __sub__(self, other: Term | Fraction | int) -> Term:
        return self + -other

    __rmul__, __radd__ = __mul__, __add__

    def quotient(self) -> tuple[Any, Any]:
        """Its numerator and its denominator, multiplied out."""
        top = {factor: power for factor, power in self.powers.items() if power > 0}
        bottom = {factor: -power for factor, power in self.powers.items() if power < 0}
        return self.ring.expanded(self.scale, top), self.ring.expanded(Fraction(1), bottom)

    @property
    def tree(self) -> Node:
        """With a minus sign moved into a factor, where one can take it."""
        scale, parts = self.scale, []
        for factor in sorted(self.powers, key=lambda own: (len(own.monomials), own.number)):
            power, tree = self.powers[factor], factor.tree
            if scale < 0 and power % 2 and min(factor.monomials.values(), default=0) < 0:
                turned = {monomial: -c for monomial, c in factor.monomials.items()}
                scale, tree = -scale, self.ring.tree_of(turned)
            tree = tree if abs(power) == 1 else applied("pow", tree, tree_of(Fraction(abs(power))))
            parts.append(tree if power > 0 else applied("inv", tree))
        if not parts:
            return tree_of(scale)
        divisor = [applied("inv", scale.denominator)] * (scale.denominator > 1)
        product = product_of([abs(scale.numerator), *divisor, *parts])
        return applied("neg", product) if scale < 0 else product


class Ring:
    """`signs` gives each variable 1 if it is positive, 0 if it is not negative, and else -1."""

    def __init__(self, signs: Mapping[str, int], wholes: Iterable[str]) -> None:
        self.names, self.wholes = list(signs), frozenset(wholes)
        self.signs = [*signs.values(), *[1] * _SPARE_VARIABLES]
        self.context = flint.fmpq_mpoly_ctx.get(("v", len(self.signs)), "lex")
        self.reads = [frozenset([name]) for name in self.names]
        self.trees = [named(name) for name in self.names]
        self.factors: dict[str, Term] = {}
        self.atoms: dict[Hashable, Factor] = {}
        # For each argument of Γ up to a whole shift, the shifts that have an atom.
        self.anchors: dict[Hashable, list[int]] = {}
        self._slots: dict[tuple[Factor, Any], Any] = {}
        self._sums: dict[Hashable, Term] = {}
        self.zero, self.one = self.number(0), self.number(1)
        self.variables = {
            name: self.factored(self.context.gen(k)) for k, name in enumerate(self.names)
        }

    def number(self, value: Fraction | int) -> Term:
        return Term(self, Fraction(value), {})

    def term(self, scale: Fraction, powers: Mapping[Factor, Any]) -> Term:
        if scale == 0:
            return self.zero
        kept = {factor: power for factor, power in powers.items() if power}
        for factor, power in kept.items():
            if factor.root_of is not None and not 0 < power < 1:
                rest = self.term(scale, kept | {factor: power % 1})
                return rest * factor.root_of ** int(power // 1)
        return Term(self, scale, kept)

    def atom(self, key: Hashable, tree: Callable[[], Node], names: Iterable[str]) -> Factor:
        if key not in self.atoms:
            self.atoms[key] = Factor(self, None, tree(), names)
        return self.atoms[key]

    def sum(self, terms: Iterable[Term]) -> Term:
        terms = [term for term in terms if term]
        if not any(term.powers for term in terms):
            return self.number(sum(term.scale for term in terms))
        if len(terms) == 1:
            return terms[0]
        if (key := tuple(term.key for term in terms)) not in self._sums:
            checkpoint()
            factors = {factor for term in terms for factor in term.powers}
            common = {f: min(term.powers.get(f, 0) for term in terms) for f in factors}
            total = self.context.constant(0)
            for term in terms:
                rest = {f: term.powers.get(f, 0) - least for f, least in common.items()}
                total += self.expanded(term.scale, rest)
            self._sums[key] = self.factored(total) * Term(self, Fraction(1), common)
        return self._sums[key]

    def expanded(self, scale: Fraction, powers: Mapping[Factor, Any]) -> Any:
        poly = self.context.constant(flint.fmpq(scale.numerator, scale.denominator))
        for factor, power in powers.items():
            if power > _MOST_EXPANDED or len(poly) > _MOST_EXPANDED**2:
                raise UndecidableError("a polynomial is too large")
            if power >= 1:
                poly *= (self._slot(factor, 1) if factor.is_atom else factor.poly) ** int(power)
            if power % 1:
                poly *= self._slot(factor, power % 1)
        return poly

    def _slot(self, atom: Factor, power: Any) -> Any:
        """An atom gets a variable only once it must enter a polynomial."""
        if (atom, power) not in self._slots:
            if len(self._slots) == _SPARE_VARIABLES:
                raise UndecidableError("too many powers and factorials do not cancel")
            variable = self._slots[atom, power] = self.context.gen(len(self.reads))
            self.factors[str(variable)] = meaning = self.term(Fraction(1), {atom: power})
            self.reads.append(atom.names)
            self.trees.append(meaning.tree)
        return self._slots[atom, power]

    def factored(self, poly: Any) -> Term:
        scale, parts = poly.factor()
        found = self.number(Fraction(int(scale.p), int(scale.q)))
        for part, power in parts:
            if (key := str(part)) not in self.factors:
                self.factors[key] = Term(self, Fraction(1), {Factor(self, part): 1})
            found *= self.factors[key] ** int(power)
        return found

    def tree_of(self, monomials: Mapping[Monomial, Fraction]) -> Node:
        """A polynomial, with its positive terms first."""
        terms = []
        for monomial, c in sorted(monomials.items(), key=lambda own: own[1] < 0):
            parts = (
                self.trees[k] if e == 1 else applied("pow", self.trees[k], e) for k, e in monomial
            )
            term = product_of([tree_of(abs(c)), *parts])
            terms.append(term if c > 0 else applied("neg", term))
        return sum_of(terms)
