"""Between the trees of expressions and sympy. No text is ever handed to sympy."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import sympy

from pfqn.errors import quote
from pfqn.model.expressions.parser import COMPARISONS, ExpressionError, Node
from pfqn.model.expressions.trees import applied, less, name_of, named, over, sum_of, tree_of
from pfqn.numerics.arithmetic import as_written

_FUNCTIONS = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "pow": sympy.Pow,
    "min": sympy.Min,
    "max": sympy.Max,
    "%": sympy.Mod,
    "and": sympy.And,
    "or": sympy.Or,
    **{name: getattr(sympy, name) for name in ("factorial", "binomial", "exp", "log")},
}


def to_sympy(tree: Node, symbols: Mapping[str, Any]) -> Any:
    if tree.op in ("and", "or", *COMPARISONS):
        return sympy.Piecewise((1, _condition(tree, symbols)), (0, True))
    if tree.op == "if":
        yes, no = (to_sympy(arg, symbols) for arg in tree.args[1:])
        return sympy.Piecewise((yes, _condition(tree.args[0], symbols)), (no, True))
    args = [to_sympy(arg, symbols) for arg in tree.args]
    match tree.op:
        case "number":
            return sympy.S(tree.value)
        case "name" | "n":
            return symbols[name_of(tree) or ""]
        case "neg":
            return -args[0]
        case "inv":
            return 1 / args[0]
        case "sqrt":
            return sympy.sqrt(args[0])
        case "//":
            return sympy.floor(args[0] / args[1])
    return _FUNCTIONS[tree.op](*args)


def _condition(tree: Node, symbols: Mapping[str, Any]) -> Any:
    if tree.op in ("and", "or"):
        return _FUNCTIONS[tree.op](*(_condition(arg, symbols) for arg in tree.args))
    if tree.op in COMPARISONS:
        return sympy.Rel(*(to_sympy(arg, symbols) for arg in tree.args), tree.op)
    return sympy.Ne(to_sympy(tree, symbols), 0)


def from_sympy(given: Any) -> Node:
    """Symbols go by their names."""
    own = sympy.S(given) if isinstance(given, int | Fraction) else given
    if own.is_Symbol:
        return named(own.name)
    if own.is_Rational or own.is_Float:
        return tree_of(Fraction(own.p, own.q) if own.is_Rational else as_written(float(own)))
    if own is sympy.true or own is sympy.E:
        return tree_of(1) if own is sympy.true else applied("exp", 1)
    if isinstance(own, sympy.Piecewise) and own.args[-1][1] is sympy.true:
        tree = from_sympy(own.args[-1][0])
        for value, test in reversed(own.args[:-1]):
            tree = applied("if", from_sympy(test), from_sympy(value), tree)
        return tree
    if own.is_Mul and own.args[0].is_Rational and own.args[0] < 0:
        return applied("neg", from_sympy(-own))
    if own.is_Pow and own.exp == -1:
        return applied("inv", from_sympy(own.base))
    names = (name for name, kind in _FUNCTIONS.items() if isinstance(own, kind))
    if op := own.rel_op if own.is_Relational else next(names, None):
        return applied(op, *map(from_sympy, own.args))
    if isinstance(own, sympy.floor):
        return applied("//", from_sympy(own.args[0]), 1)
    if isinstance(own, sympy.RisingFactorial | sympy.FallingFactorial):
        first, length = map(from_sympy, own.args)
        top = less(sum_of([first, length]), 1) if isinstance(own, sympy.RisingFactorial) else first
        return over(applied("binomial", top, length), applied("inv", applied("factorial", length)))
    raise ExpressionError(f"{quote(own)} is not in the expression language.", "Give a function.")
