"""Evaluate an expression for many job counts at once."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from pfqn.model.arithmetic import Arithmetic, Array, Integers
from pfqn.model.evaluation import COMPARE, Scope, UnboundParameterError
from pfqn.model.expression import ExpressionError, Node

_EXACT_UP_TO = 16
_CANCELLED = 1e-4

Reader = Callable[[Node], Integers]


def tabulate(tree: Node, counts: Integers | Reader, scope: Scope, arithmetic: Arithmetic) -> Array:
    """The tree's value where every state variable equals each of `counts` in turn.

    A function gives each variable its own counts instead, all of one length.

    Long tables are computed in floating point. Entries that rounding could have spoilt, by
    cancellation or by a near tie in a comparison, are then computed again exactly. An entry
    that has no value is NaN, so that the caller can ignore those that are never reached.
    """
    read: Reader = counts if callable(counts) else lambda _: counts
    size = len(read(Node("n")))
    values = arithmetic.full(size, 0)
    doubtful = np.ones(size, dtype=bool)
    if arithmetic.digits is None and size > _EXACT_UP_TO:
        with np.errstate(all="ignore"):
            rounded, doubt = _Vectorized(read, scope, arithmetic).walk(tree)
        values[:] = rounded
        doubtful = doubt | ~np.isfinite(values)
    columns = {leaf: read(leaf) for leaf in tree.leaves() if leaf.op in ("n", "jobs")}
    known: dict[tuple[int, ...], Any] = {}
    for position in np.flatnonzero(doubtful):
        state = {leaf: int(column[position]) for leaf, column in columns.items()}
        if (key := tuple(state.values())) not in known:
            try:
                known[key] = arithmetic.number(scope.evaluate(tree, state.__getitem__))
            except UnboundParameterError:
                raise
            except ExpressionError:
                known[key] = np.nan
                if not callable(counts):  # a job cannot get past this count
                    values[position:] = np.nan
                    break
        values[position] = known[key]
    return values


class _Vectorized:
    """Each step gives values, and a mask of the entries that it does not vouch for."""

    def __init__(self, read: Reader, scope: Scope, arithmetic: Arithmetic) -> None:
        self.read = read
        self.scope = scope
        self.arithmetic = arithmetic

    def walk(self, node: Node) -> tuple[Any, Any]:
        if node.op in ("n", "jobs"):
            return self.read(node).astype(self.arithmetic.dtype), np.False_
        if all(leaf.op in ("number", "name") for leaf in node.leaves()):
            try:
                return self.arithmetic.number(Fraction(self.scope.evaluate(node))), np.False_
            except ExpressionError:
                return self.arithmetic.number(0), np.True_
        if node.op in ("add", "mul", "min", "max", "and", "or"):
            return reduce(lambda a, b: _fold(node.op, a, b), map(self.walk, node.args))
        args, doubts = zip(*map(self.walk, node.args), strict=True)
        if node.op == "if":
            chosen = args[0] != 0
            return np.where(chosen, *args[1:]), doubts[0] | np.where(chosen, *doubts[1:])
        value, doubt = _apply(node.op, args)
        return value, reduce(np.logical_or, doubts, doubt | ~np.isfinite(value))


def _fold(op: str, left: tuple[Any, Any], right: tuple[Any, Any]) -> tuple[Any, Any]:
    a, b = left[0], right[0]
    doubt = left[1] | right[1]
    if op == "add":
        return a + b, doubt | _close(a, -b)
    if op in ("and", "or"):
        truth = np.logical_and(a, b) if op == "and" else np.logical_or(a, b)
        return truth.astype(np.longdouble), doubt
    return {"mul": np.multiply, "min": np.minimum, "max": np.maximum}[op](a, b), doubt


def _apply(op: str, args: tuple[Any, ...]) -> tuple[Any, Any]:
    first = args[0]
    if op in COMPARE:
        return COMPARE[op](*args).astype(np.longdouble), _close(*args)
    if op in ("//", "%"):
        return first // args[1] if op == "//" else first % args[1], ~_whole(*args)
    if op in ("factorial", "binomial"):
        return first, np.True_
    if op == "pow":
        return first ** args[1], np.False_
    if op == "log":
        return np.log(first), _close(first, np.longdouble(1))
    function = {"neg": np.negative, "inv": np.reciprocal, "exp": np.exp, "sqrt": np.sqrt}[op]
    return function(first), np.False_


def _close(a: Any, b: Any) -> Any:
    return (abs(a - b) < _CANCELLED * abs(a)) & ~_whole(a, b)


def _whole(a: Any, b: Any) -> Any:
    return (a == np.rint(a)) & (b == np.rint(b)) & (abs(a) < 2.0**52) & (abs(b) < 2.0**52)
