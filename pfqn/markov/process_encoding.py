"""A process as the rows that `_kernels.markov.process_events` reads."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pfqn._kernels.common.formulas import OPERATIONS
from pfqn.dynamics.process import ProcessDynamics
from pfqn.dynamics.programs import Arrays, stored
from pfqn.errors import TooLargeError
from pfqn.markov.packed import column
from pfqn.model.expressions.parser import ExpressionError, Node
from pfqn.model.expressions.trees import name_of, names_in
from pfqn.model.ranges import HUGE, TINY
from pfqn.numerics.arithmetic import Array, Integers, out_of_range
from pfqn.numerics.budget import timed

_BITS_WITH_NO_MAX = 32


class ProcessEncoding:
    """Count i is field i."""

    def __init__(self, dynamics: ProcessDynamics) -> None:
        self.dynamics = dynamics
        self._position = {name: i for i, name in enumerate(dynamics.names)}
        fields, word, shift = [], 0, 0
        for most in dynamics.most:
            bits = _BITS_WITH_NO_MAX if most is None else max(most.bit_length(), 1)
            word, shift = (word + 1, 0) if shift + bits > 64 else (word, shift)
            fields.append((word, shift, 2**bits - 1))
            shift += bits
        self.fields, self.words = np.array(fields, np.int64), word + 1
        self._steps: list[tuple[int, int]] = []
        self._numbers: list[np.longdouble] = []
        self._depth = 0
        rules, changes = [], [(0, 0, 0, 0)]
        for rule in timed(dynamics.rules):
            span = len(changes), len(changes) + len(rule.change)
            rules.append((self._program(rule.when), self._program(rule.rate), *span))
            for i, step in rule.change:
                most = dynamics.most[i]
                changes.append((i, step, fields[i][2] if most is None else most, most is not None))
        self.rules, self.changes = (
            np.array(rows or [(0,) * 4], np.int64) for rows in (rules, changes)
        )
        self.arrays = Arrays(
            np.array([(i, i + 1, 0) for i in range(len(fields))], np.int64),
            np.zeros((1, 8), np.int64),
            np.array(self._steps or [(0, 0)], np.int64),
            np.array([(i, 1) for i in range(len(fields))], np.int64),
            np.ones(1),
            np.array(self._numbers or [np.longdouble(0)], np.longdouble),
            self._depth,
        )

    def _program(self, tree: Node) -> int:
        start = len(self._steps)
        self._compile(tree, 1)
        self._steps.append((OPERATIONS["end"], 0))
        return start

    def _compile(self, node: Node, depth: int) -> None:
        self._depth = max(self._depth, depth)
        if names_in(node).isdisjoint(self._position):
            self._steps.append((OPERATIONS["number"], len(self._numbers)))
            try:
                self._numbers.append(stored(self.dynamics.scope.evaluate(node)))
            except ExpressionError:  # it may stand in a branch that is never taken
                self._numbers.append(np.longdouble("nan"))
        elif not node.args:
            self._steps.append((OPERATIONS["count"], self._position[name_of(node) or ""]))
        else:
            folds = node.op != "if"
            for k, arg in enumerate(node.args):
                self._compile(arg, depth + (min(k, 1) if folds else k))
                if k == len(node.args) - 1 or (folds and k):
                    self._steps.append((OPERATIONS[node.op], 0))

    def exact_rate(self, k: int, counts: tuple[int, ...], overflows: bool) -> float:
        rate = self.dynamics.rate(k, counts)
        if rate and overflows:
            raise TooLargeError(
                f"A count passes {2**_BITS_WITH_NO_MAX:,}, and the states may be endless.\n"
                "  Give each count a `max`."
            )
        if rate and not TINY <= rate <= HUGE:
            if None in self.dynamics.most:
                raise TooLargeError(
                    f"In the state {self.dynamics.describe(counts)}, a rate leaves the range of "
                    "machine numbers.\n  Give each count a `max`, or else solve with `digits=20`."
                )
            raise out_of_range("The rates")
        return float(rate)

    def packed(self, counts: Sequence[int]) -> Array:
        words = [0] * self.words
        for n, (word, shift, _) in zip(counts, self.fields.tolist(), strict=True):
            words[word] += n << shift
        return np.array([words], np.uint64)

    def unpacked(self, states: Array) -> Integers:
        """A row of counts for each state."""
        return np.stack([column(states, field) for field in self.fields], axis=1)
