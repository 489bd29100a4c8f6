"""Rate factors and acceptance probabilities as tables over the job count."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import groupby
from typing import NamedTuple

import numpy as np

from pfqn.model.expressions.evaluation import Scope, UnboundParameterError
from pfqn.model.expressions.parser import (
    ONE,
    Expression,
    ExpressionError,
    Node,
    Value,
    parse,
    uses_state,
)
from pfqn.model.expressions.tabulation import tabulate
from pfqn.numerics.arithmetic import Arithmetic, Array, as_written
from pfqn.numerics.budget import Budget

# A function of the job count, as a file gives it: a list whose last entry goes on for ever.
Curve = tuple[Value, ...]

_FIRST_CHUNK = 1024
_COPIES = 8


def reads_classes(curve: Curve) -> bool:
    """Whether a curve depends on the counts of single classes, and not on one count alone."""
    expressions = (value for value in curve if isinstance(value, Expression))
    return any(leaf.value is not None for value in expressions for leaf in value.state)


def can_vanish(curve: Curve, scope: Scope) -> bool:
    """False only if its form shows that a curve is positive, for positive symbols and counts."""

    def is_positive(tree: Node) -> bool:
        if all(leaf.op in ("number", "name") for leaf in tree.leaves()):
            with suppress(ExpressionError):
                return bool(scope.evaluate(tree) > 0)
        if tree.op in ("add", "mul", "inv", "min", "sqrt", "if"):
            return all(map(is_positive, tree.args[tree.op == "if" :]))
        if tree.op in ("max", "pow"):
            return any(map(is_positive, tree.args[: 1 if tree.op == "pow" else None]))
        is_symbol = tree.op == "name" and tree.value not in scope.values
        return is_symbol or tree == Node("n") or tree.op in ("exp", "factorial")

    return not all(is_positive(v.tree) if isinstance(v, Expression) else v > 0 for v in curve)


def complement(curve: Curve) -> Curve:
    """1 - b for each entry b, worked out before anything is rounded."""

    def turned(value: Value) -> Expression:
        given = value if isinstance(value, Expression) else parse(str(as_written(value)))
        tree = Node("add", (ONE, Node("neg", (given.tree,))))
        return given._replace(text=f"1 - ({given.text})", tree=tree)

    return tuple(map(turned, curve))


class Table(NamedTuple):
    """`values[k]` belongs to the count `origin + k`; the ends go on in both directions."""

    values: Array
    origin: int = 0

    @property
    def end(self) -> int:
        return self.origin + len(self.values) - 1

    def at(self, counts: Array | int) -> Array:
        found: Array = self.values[np.clip(counts - self.origin, 0, len(self.values) - 1)]
        return found


class Tabulator:
    """Turns curves into tables, and checks each entry that a station can reach."""

    def __init__(self, scope: Scope, arithmetic: Arithmetic, budget: Budget) -> None:
        self.scope = scope
        self.arithmetic = arithmetic
        self.budget = budget
        self._tables: dict[tuple[Curve, int, int, bool], Table] = {}

    def rate_factors(self, curve: Curve, most: int) -> Table:
        """f(1), ..., f(most)."""
        return self._table(curve, 1, most, complement=False)

    def acceptance(self, curve: Curve, most: int) -> Table:
        """b(0), ..., b(most), or up to the first zero, since no job gets past that."""
        return self._table(curve, 0, most, complement=False)

    def refusal(self, curve: Curve, most: int) -> Table:
        """1 - b(n), with full relative accuracy where b(n) is nearly 1."""
        return self._table(curve, 0, self.acceptance(curve, most).end, complement=True)

    def _table(self, curve: Curve, first: int, last: int, complement: bool) -> Table:
        if not uses_state(curve[-1]):
            last = min(last, first + len(curve) - 1)
        key = (curve, first, max(first, last), complement)
        if key not in self._tables:
            self._tables[key] = self._build(*key)
        return self._tables[key]

    def _build(self, curve: Curve, first: int, last: int, complement: bool) -> Table:
        for value in curve:
            names = value.names if isinstance(value, Expression) else frozenset()
            if missing := names - self.scope.values.keys():
                raise UnboundParameterError(min(missing))
        chunks = []
        for start, values in self._chunks(curve, first, last, complement):
            chunks.append(values if complement else self._reachable(values, curve, first, start))
            if not complement and chunks[-1][-1] == 0:
                break
        values = np.concatenate(chunks)
        changes = np.flatnonzero(values != values[-1])
        return Table(values[: changes[-1] + 2 if len(changes) else 1], first)

    def _chunks(
        self, curve: Curve, first: int, last: int, complement: bool
    ) -> Iterator[tuple[int, Array]]:
        """Runs of values, each with its first count. They double, so a zero ends the work early."""
        start = first
        for is_plain, run in groupby(curve[: last - first + 1], lambda v: not uses_state(v)):
            if is_plain:
                exact = [self.scope.value(v) if complement else self.scope.known(v) for v in run]
                yield start, self.arithmetic.array([1 - v for v in exact] if complement else exact)
                start += len(exact)
                continue
            for entry in run:
                assert isinstance(entry, Expression)
                tree = Node("add", (ONE, Node("neg", (entry.tree,)))) if complement else entry.tree
                end = last + 1 if start - first == len(curve) - 1 else start + 1
                while start < end:
                    if start > 1000 * _FIRST_CHUNK:
                        size = _COPIES * self.arithmetic.bytes_per_number * last
                        self.budget.require(size, f"A table of {entry} for {last:,} job counts")
                    counts = np.arange(start, min(end, start + max(_FIRST_CHUNK, start)))
                    yield start, tabulate(tree, counts, self.scope, self.arithmetic)
                    start += len(counts)

    def _reachable(self, values: Array, curve: Curve, first: int, start: int) -> Array:
        """The values up to a first acceptance of zero. Raises if one of them is out of range."""
        is_acceptance = first == 0
        fine = (values > 0) & (values <= 1 if is_acceptance else values < np.inf)
        if fine.all():
            return values
        position = int(np.argmin(fine))
        count = start + position
        if is_acceptance and values[position] == 0 and count > 0:
            return values[: position + 1]
        try:
            value = self.scope.value(curve[min(count - first, len(curve) - 1)], lambda _: count)
        except ExpressionError as error:
            raise ExpressionError(f"at n = {count}, {error.cause}", error.fix) from None
        if not is_acceptance:
            fix = "A rate factor must be positive."
        elif value == 0:
            fix = "The list starts at n = 0, and an empty station must accept some jobs."
        else:
            fix = "An acceptance is a probability: keep it between 0 and 1."
        raise ExpressionError(f"at n = {count} the value is {float(values[position]):g}.", fix)
