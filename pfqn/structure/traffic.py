"""The traffic equations of one chain: its visit ratios, and whether its routing is reversible."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import Budget
from pfqn.numerics.graph import reachable
from pfqn.numerics.stationary import stationary

# Routing whose opposite flows differ by no more than this is taken to be reversible. That is
# wide enough for probabilities that were rounded to doubles, and within the stated accuracy.
REVERSIBLE_WITHIN = 1e-12


class Imbalance(NamedTuple):
    """The arc that is furthest from reversible, and |x_i p_ij / (x_j p_ji) - 1| on it."""

    sender: int
    target: int
    size: Any


@dataclass(eq=False)
class TrafficEquations:
    """The arcs have no loops, and their ends are positions in `nodes`.

    An open chain's first node is the outside, whose arcs have the arrival rates.
    """

    nodes: list[int]
    is_open: bool
    senders: Integers
    targets: Integers
    rates: Array
    arithmetic: Arithmetic

    def visits(self, budget: Budget) -> Array:
        """With 1 at the first node."""
        digits = self.arithmetic.digits
        rounding = self.arithmetic.number(10) ** -(digits + 10) if digits else 1e-14
        # A load near 1 would magnify even that much.
        if self.imbalance is None or (not self.is_open and self.imbalance.size <= rounding):
            return self._along_tree
        arcs = self.senders, self.targets, self.rates
        return stationary(len(self.nodes), *arcs, self.arithmetic, budget)

    @cached_property
    def imbalance(self) -> Imbalance | None:
        """None if the shape of the routing alone makes it reversible, as a tree's does."""
        if (self._opposite < 0).any():
            arc, size = int(np.argmin(self._opposite)), np.inf
        elif len(self.senders) == 2 * (len(self.nodes) - 1):
            return None
        else:
            with np.errstate(all="ignore"):
                flows = self._along_tree[self.senders] * self.rates
                gaps = abs(flows / flows[self._opposite] - 1)
            arc = int(np.argmax(gaps))
            size = gaps[arc]
        return Imbalance(self.nodes[self.senders[arc]], self.nodes[self.targets[arc]], size)

    @cached_property
    def _opposite(self) -> Integers:
        """For each arc, the one that leads back, or -1."""
        size = len(self.nodes)
        keys, back = self.senders * size + self.targets, self.targets * size + self.senders
        order = np.argsort(keys)
        found = order[np.minimum(np.searchsorted(keys, back, sorter=order), len(keys) - 1)]
        return np.where(keys[found] == back, found, -1)

    @cached_property
    def _along_tree(self) -> Array:
        """The visit ratios that balance each arc of a spanning tree with its opposite."""
        arcs: list[dict[int, int]] = [{} for _ in self.nodes]
        for arc, (i, j) in enumerate(
            zip(self.senders.tolist(), self.targets.tolist(), strict=True)
        ):
            arcs[i][j] = arc
        ratios = self.rates / self.rates[self._opposite]
        visits = self.arithmetic.full(len(self.nodes), 1)
        with np.errstate(all="ignore"):
            for node, parent in reachable(arcs, [0]).items():
                if parent >= 0:
                    visits[node] = visits[parent] * ratios[arcs[parent][node]]
        return visits
