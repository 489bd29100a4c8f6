"""Evaluate an expression for many job counts at once."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pfqn.model.expressions.evaluation import COMPARE, Scope, UnboundParameterError
from pfqn.model.expressions.parser import ExpressionError, Node
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import timed

_EXACT_UP_TO = 16
_CANCELLED = 1e-4
_WHOLE_BELOW = 2**52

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
            rounded, doubt, _ = _Vectorized(read, scope, arithmetic).walk(tree)
        values[:] = rounded
        doubtful = doubt | ~np.isfinite(values)
    columns = {leaf: read(leaf) for leaf in tree.leaves() if leaf.op in ("n", "jobs")}
    known: dict[tuple[int, ...], Any] = {}
    for position in timed(np.flatnonzero(doubtful)):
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


class _Values(NamedTuple):
    """`doubtful` entries are not vouched for. `exact` ones came from whole numbers alone."""

    values: Any
    doubtful: Any
    exact: Any


class _Vectorized:
    def __init__(self, read: Reader, scope: Scope, arithmetic: Arithmetic) -> None:
        self.read = read
        self.scope = scope
        self.arithmetic = arithmetic

    def walk(self, node: Node) -> _Values:
        if node.op in ("n", "jobs"):
            return _Values(self.read(node).astype(self.arithmetic.dtype), np.False_, np.True_)
        if all(leaf.op in ("number", "name") for leaf in node.leaves()):
            try:
                constant = Fraction(self.scope.evaluate(node))
            except ExpressionError:
                return _Values(self.arithmetic.number(0), np.True_, np.False_)
            exact = np.bool_(constant.denominator == 1 and abs(constant) < _WHOLE_BELOW)
            return _Values(self.arithmetic.number(constant), np.False_, exact)
        if node.op in ("add", "mul", "min", "max", "and", "or"):
            return reduce(lambda a, b: _fold(node.op, a, b), map(self.walk, node.args))
        args = [self.walk(arg) for arg in node.args]
        if node.op == "if":
            return _chosen(args[0].values != 0, args[1], args[2], args[0].doubtful)
        value, doubt, exact = _apply(node.op, args[0], args[-1])
        doubt = doubt | args[0].doubtful | args[-1].doubtful | ~np.isfinite(value)
        return _Values(value, doubt, exact)


def _chosen(first: Any, a: _Values, b: _Values, doubt: Any) -> _Values:
    values, doubtful, exact = (np.where(first, x, y) for x, y in zip(a, b, strict=True))
    return _Values(values, doubtful | doubt, exact)


def _fold(op: str, left: _Values, right: _Values) -> _Values:
    a, b = left.values, right.values
    doubt, exact = left.doubtful | right.doubtful, left.exact & right.exact
    if op in ("and", "or"):
        truth = np.logical_and(a, b) if op == "and" else np.logical_or(a, b)
        return _Values(truth.astype(np.longdouble), doubt, np.True_)
    if op in ("min", "max"):
        return _chosen((a < b) == (op == "min"), left, right, doubt | (_close(a, b) & ~exact))
    value = a + b if op == "add" else a * b
    doubt = doubt | (_close(a, -b) & ~exact) if op == "add" else doubt
    return _Values(value, doubt, exact & (abs(value) < _WHOLE_BELOW))


def _apply(op: str, first: _Values, last: _Values) -> _Values:
    a, b, exact = first.values, last.values, first.exact & last.exact
    if op in COMPARE:
        return _Values(COMPARE[op](a, b).astype(np.longdouble), _close(a, b) & ~exact, np.True_)
    if op in ("//", "%"):
        return _Values(a // b if op == "//" else a % b, ~exact, exact)
    if op in ("factorial", "binomial"):
        return _Values(a, np.True_, np.False_)
    if op == "pow":
        return _Values(power := a**b, np.False_, exact & (b >= 0) & (abs(power) < _WHOLE_BELOW))
    if op == "log":
        return _Values(np.log(a), _close(a, np.longdouble(1)) & ~exact, np.False_)
    function = {"neg": np.negative, "inv": np.reciprocal, "exp": np.exp, "sqrt": np.sqrt}[op]
    return _Values(function(a), np.False_, exact & (op == "neg"))


def _close(a: Any, b: Any) -> Any:
    return abs(a - b) < _CANCELLED * abs(a)
