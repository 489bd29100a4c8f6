"""Scalings and routing expressions as the arrays that `_kernels.common.formulas` runs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.common.formulas import OPERATIONS, RANGES
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import Counts
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.expressions.parser import Expression, ExpressionError, Node, Value, uses_state
from pfqn.model.frozen import EMPTY
from pfqn.numerics.arithmetic import Arithmetic, Array, out_of_range
from pfqn.structure.scaling import Scaling

Span = tuple[int, int]
Members = tuple[int, ...]
_FOLDED = ("add", "mul", "min", "max", "and", "or")
_REMEMBERED = 100_000


class Arrays(NamedTuple):
    sums: Array
    scalings: Array
    steps: Array
    terms: Array
    tables: Array
    numbers: Array
    depth: int


def stored(value: Fraction) -> np.longdouble:
    """The kernel takes a whole number to be exact."""
    number: np.longdouble = Arithmetic().number(value)
    is_rounded = value.denominator != 1 and number == np.floor(number)
    return np.nextafter(number, np.longdouble(0)) if is_rounded else number


class Programs:
    """`fields_of` gives the fields of a state that add up to the jobs at some pairs.

    `offsets` are jobs at a pair that its field does not show.
    """

    def __init__(
        self,
        quantities: Quantities,
        fields_of: Callable[[Members], Sequence[int]],
        offsets: Mapping[int, int] = EMPTY,
    ) -> None:
        self.quantities = quantities
        self.view = quantities.view
        self._fields_of, self._offsets = fields_of, offsets
        self._sums: dict[tuple[Members, Members], int] = {((p,), ()): p for p in self.view.pairs}
        self._spans: dict[tuple[Scaling, ...], Span] = {(): (0, 0)}
        self._scalings: list[Scaling] = []
        self._rows: list[tuple[int, ...]] = []
        self._steps: list[tuple[int, int]] = []
        self._tables = [1.0]
        self._numbers: list[Any] = []
        self._depth = 0
        self._remember()

    def __getstate__(self) -> dict[str, Any]:
        return {key: own for key, own in vars(self).items() if not key.startswith("exact_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._remember()

    def _remember(self) -> None:
        self.exact_factor = lru_cache(_REMEMBERED)(self._exact_factor)
        self.exact_shares = lru_cache(_REMEMBERED)(self._exact_shares)

    def span(self, scalings: Sequence[Scaling]) -> Span:
        key = tuple(scalings)
        if key not in self._spans:
            self._spans[key] = len(self._rows), len(self._rows) + len(scalings)
            self._scalings += scalings
            self._rows += [self._row(scaling) for scaling in scalings]
        return self._spans[key]

    def share(self, p: int, value: Value) -> int:
        """The program of one of a pair's routing probabilities."""
        i = self.view.station_of[p]
        return self._program(self._tree(value), self.view.at[i], i)

    def _sum(self, members: Members, sizes: Members = ()) -> int:
        return self._sums.setdefault((members, sizes), len(self._sums))

    def _row(self, scaling: Scaling) -> tuple[int, ...]:
        start, end, program = 0, 1, -1
        if curve := scaling.curve:
            reading = next((k for k, value in enumerate(curve) if uses_state(value)), len(curve))
            start, end = len(self._tables), len(self._tables) + reading
            self._tables += [float(self.quantities.scope.value(v)) for v in curve[:reading]]
            if reading < len(curve):
                tree = self._choice(curve[reading:], scaling.first + reading)
                program = self._program(tree, scaling.members, scaling.station)
        limits = scaling.least, scaling.most, scaling.first
        return (
            self._sum(scaling.members, scaling.sizes),
            *limits,
            start,
            end,
            program,
            RANGES[scaling.allowed.name],
        )

    def _choice(self, entries: Sequence[Value], first: int) -> Node:
        """A list from the count `first` on, as one expression that halves it."""
        if (half := len(entries) // 2) == 0:
            return self._tree(entries[0])
        test = Node("<", (Node("n"), Node("number", value=Fraction(first + half))))
        parts = self._choice(entries[:half], first), self._choice(entries[half:], first + half)
        return Node("if", (test, *parts))

    def _tree(self, value: Value) -> Node:
        if isinstance(value, Expression):
            return value.tree
        return Node("number", value=self.quantities.scope.value(value))

    def _program(self, tree: Node, members: Members, station: int | None) -> int:
        start = len(self._steps)
        self._compile(tree, lambda leaf: self.view.counted(leaf, members, station), 1)
        self._steps.append((OPERATIONS["end"], 0))
        return start

    def _compile(self, node: Node, counted: Callable[[Node], Members], depth: int) -> None:
        self._depth = max(self._depth, depth)
        if node.op in ("n", "jobs"):
            self._steps.append((OPERATIONS["count"], self._sum(counted(node))))
        elif all(leaf.op in ("number", "name") for leaf in node.leaves()):
            self._steps.append((OPERATIONS["number"], len(self._numbers)))
            self._numbers.append(self._constant(node))
        else:
            folds = node.op in _FOLDED
            for k, arg in enumerate(node.args):
                self._compile(arg, counted, depth + (min(k, 1) if folds else k))
                if k == len(node.args) - 1 or (folds and k):
                    self._steps.append((OPERATIONS[node.op], 0))

    def _constant(self, node: Node) -> Any:
        try:
            return stored(self.quantities.scope.evaluate(node))
        except UnboundParameterError:
            raise
        except ExpressionError:  # it may stand in a branch that is never taken
            return np.nan

    @cached_property
    def arrays(self) -> Arrays:
        """Nothing can be added after this."""
        sums, terms = [], [(0, 0)]
        for members, sizes in self._sums:
            parts: list[tuple[Members, int]] = [(members, 1)]
            if sizes:
                parts = [((p,), size) for p, size in zip(members, sizes, strict=True)]
            own = [(field, size) for part, size in parts for field in self._fields_of(part)]
            offset = sum(self._offsets.get(p, 0) * size for part, size in parts for p in part)
            sums.append((len(terms), len(terms) + len(own), offset))
            terms += own
        return Arrays(
            np.array(sums, np.int64),
            np.array(self._rows or [(0,) * 8], np.int64),
            np.array(self._steps or [(0, 0)], np.int64),
            np.array(terms, np.int64),
            np.array(self._tables),
            np.array(self._numbers or [0], np.longdouble),
            self._depth,
        )

    def _exact_factor(self, g: int, counts: Counts) -> float:
        scaling = self._scalings[g]
        try:
            return float(self.quantities.factor([scaling], counts))
        except OverflowError:
            raise out_of_range(f"The values of {scaling.key}") from None

    def _exact_shares(self, p: int, counts: Counts) -> list[float]:
        routing = self.quantities.routing(p, counts)
        return [float(routing.get(q, 0)) for q in self.view.routes[p]]
