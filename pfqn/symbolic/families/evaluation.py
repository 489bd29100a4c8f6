"""The value of an expression in one case, as a term.

A shift of a count changes a power or a factorial by a rational factor, so each is reduced to one
atom times such a factor. The atoms then cancel in the quotient of two weights.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import reduce

import flint

from pfqn.model.expressions.parser import COMPARISONS, Node
from pfqn.model.expressions.trees import applied, name_of, over, tree_of
from pfqn.symbolic.families.cases import Case, UndefinedError
from pfqn.symbolic.families.terms import Ring, Term, UndecidableError, monomials_of

Values = Mapping[str, Term]
# The operation of a positive function about which nothing else is known. Its node has its name.
UNKNOWN = "unknown"
_HEADROOM, _MOST_SHIFT = 1, 100
_MOST_FACTORIAL = 3000
_MOST_FACTORED_BITS = 80


def holds(case: Case, tree: Node, values: Values) -> bool:
    if tree.op in ("and", "or"):
        return (all if tree.op == "and" else any)(holds(case, arg, values) for arg in tree.args)
    return case.compares(*gap_of(case, tree, values))


def gap_of(case: Case, tree: Node, values: Values) -> tuple[Term, str]:
    """A condition as a term that is compared with 0."""
    if tree.op not in COMPARISONS:
        return value_of(case, tree, values), "!="
    left, right = (value_of(case, arg, values) for arg in tree.args)
    return left - right, tree.op


def value_of(case: Case, tree: Node, values: Values) -> Term:
    op, ring = tree.op, case.ring
    if op == "number":
        return ring.number(tree.value)
    if not tree.args:
        return values[name_of(tree) or ""]
    if op == "if":
        return value_of(case, tree.args[1 if holds(case, tree.args[0], values) else 2], values)
    if op in ("and", "or", *COMPARISONS):
        return ring.number(holds(case, tree, values))
    args = [value_of(case, arg, values) for arg in tree.args]
    first, last = args[0], args[-1]
    match op:
        case "add":
            return ring.sum(args)
        case "mul":
            return reduce(Term.__mul__, args)
        case "neg":
            return -first
        case "inv":
            return case.inverse(first)
        case "min" | "max":
            keeps = "<=" if op == "min" else ">="
            return reduce(lambda a, b: a if case.compares(a - b, keeps) else b, args)
        case "//" | "%":
            return _divided(case, op, first, last)
        case "pow" | "sqrt":
            return power(case, first, last if op == "pow" else ring.number(Fraction(1, 2)))
        case "exp":
            return _raised(ring, None, first)
        case "log":
            return _logarithm(case, first)
        case "factorial":
            if not case.is_whole(first) or case.compares(first, "<"):
                raise UndefinedError("a factorial needs a whole number that is not negative")
            return _factorial(ring, first)
        case "binomial":
            return _binomial(case, first, last)
    assert op == UNKNOWN
    return _atom(ring, tree.value, Node(op, (first.tree,), tree.value), first)


def _atom(ring: Ring, kind: str, tree: Node, argument: Term) -> Term:
    atom = ring.atom((kind, argument.key), lambda: tree, argument.names)
    return ring.term(Fraction(1), {atom: 1})


def _divided(case: Case, op: str, top: Term, bottom: Term) -> Term:
    if bottom.powers:
        raise UndecidableError(f"an expression has {op} by something that varies")
    inverse, remainder = case.inverse(bottom), case.remainder(top, bottom.scale)
    return case.ring.number(remainder) if op == "%" else (top - remainder) * inverse


def power(case: Case, base: Term, exponent: Term) -> Term:
    ring = case.ring
    if not exponent.powers and exponent.scale.denominator == 1:
        whole = int(exponent.scale)
        return base**whole if whole >= 0 else case.inverse(base) ** -whole
    if case.compares(base, "=="):
        if case.compares(exponent, "<"):
            raise UndefinedError("it divides by zero")
        return ring.number(case.compares(exponent, "=="))
    found = ring.one
    if case.compares(base, "<"):
        if not case.is_whole(exponent):
            raise UndefinedError("a power has no real value")
        found *= (-1) ** int(case.remainder(exponent, Fraction(2)))
    for number, sign in ((abs(base.scale.numerator), 1), (base.scale.denominator, -1)):
        is_small = number.bit_length() <= _MOST_FACTORED_BITS
        for prime, times in flint.fmpz(number).factor() if is_small else [(number, 1)]:
            found *= _raised(ring, ring.number(int(prime)), exponent * (sign * int(times)))
    for factor, times in base.powers.items():
        size = factor.root_of or Term(ring, Fraction(case.sign(factor)), {factor: 1})
        found *= _raised(ring, size, exponent * times)
    return found


def _raised(ring: Ring, base: Term | None, exponent: Term) -> Term:
    """A positive base, or e, to a power: one atom for each monomial of the exponent."""
    top, bottom = exponent.quotient()
    divisor, found = ring.factored(bottom), ring.one
    for monomial, times in monomials_of(top).items():
        part = over(ring.tree_of({monomial: Fraction(1)}), divisor.tree)
        is_root = base is not None and part == tree_of(1)
        tree = applied("exp", part) if base is None else applied("pow", base.tree, part)
        names = divisor.names.union(
            base.names if base else (), *(ring.reads[k] for k, _ in monomial)
        )
        key = base and base.key, monomial, divisor.key
        atom = ring.atom(key, lambda: tree.args[0] if is_root else tree, names)  # noqa: B023
        atom.root_of = base if is_root else None
        found *= ring.term(Fraction(1), {atom: times})
    return found


def _logarithm(case: Case, number: Term) -> Term:
    if not case.compares(number, ">"):
        raise UndefinedError("a logarithm has no real value")
    if case.compares(number - 1, "<"):
        return -_logarithm(case, number**-1)
    if case.compares(number - 1, "=="):
        return case.ring.zero
    return _atom(case.ring, "log", applied("log", number.tree), number)


def _factorial(ring: Ring, number: Term) -> Term:
    """Γ(number + 1), where that argument is positive.

    The atom has an argument that is no smaller, so it is positive, and so is each factor between.
    """
    if not number.powers and number.scale.denominator == 1 and number.scale <= _MOST_FACTORIAL:
        return ring.number(math.factorial(int(number.scale)))
    top, bottom = map(monomials_of, number.quotient())
    leading = next(iter(bottom))
    shift = math.floor(top.get(leading, 0) / bottom[leading])
    anchors = ring.anchors.setdefault((number - shift).key, [])
    if not any(0 <= own - shift <= _MOST_SHIFT for own in anchors):
        anchors.append(shift + _HEADROOM)
    steps = max(own - shift for own in anchors if own - shift <= _MOST_SHIFT)
    anchor = number + steps
    found = _atom(ring, "factorial", applied("factorial", anchor.tree), anchor)
    for k in range(steps):
        found /= anchor - k
    return found


def _binomial(case: Case, total: Term, chosen: Term) -> Term:
    """The total may be any real number above `chosen` - 1, as in a negative binomial law."""
    ring = case.ring
    if not case.is_whole(chosen) or (case.is_whole(total) and case.compares(total, "<")):
        raise UndefinedError("a binomial needs whole numbers that are not negative")
    if case.compares(chosen, "<") or (case.is_whole(total) and case.compares(total - chosen, "<")):
        return ring.zero
    if not case.compares(total - chosen + 1, ">"):
        raise UndefinedError("a binomial may be 0 or negative")
    return _factorial(ring, total) / _factorial(ring, chosen) / _factorial(ring, total - chosen)
