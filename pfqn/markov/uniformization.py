"""Jensen's uniformization: a chain moves at the events of one Poisson process."""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.markov.uniformization import Stepper
from pfqn.markov.building import Graph
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget, timed

# What is left out of a Poisson law, on each side.
POISSON_TAIL = 1e-14
_STATES_PER_THREAD = 100_000
# Labellings are joined while that leaves so many states to each joint label.
_STATES_PER_LABEL = 50
_MOST_PRODUCTS = 4_000_000
_WORK_AT_ONCE, _NUMBERS_AT_ONCE = 3e8, 1_000_000


def poisson_margin(mean: Array) -> Array:
    """A Poisson count lies within this of its mean, but for far less than the POISSON_TAIL."""
    margin: Array = 9 * np.sqrt(mean) + 30
    return margin


def poisson_weights(mean: float) -> tuple[int, Array]:
    """The first count that matters, and the chances from there on, each from its neighbour's."""
    if mean == 0:
        return 0, np.ones(1)
    margin = float(poisson_margin(np.array(mean)))
    first, mode = max(0, int(mean - margin)), int(mean)
    with np.errstate(under="ignore"):
        down = np.cumprod(np.arange(mode, first, -1) / mean)
        up = np.cumprod(mean / np.arange(mode + 1, int(mean + margin)))
        weights = np.concatenate([down[::-1], [1], up])
        weights /= weights.sum()
    low, high = (np.searchsorted(np.cumsum(own), POISSON_TAIL) for own in (weights, weights[::-1]))
    return first + int(low), weights[low : len(weights) - high]


class Walk:
    """The mass of a chain, step by step at the given `rate`.

    Each of the `labellings` numbers the states from 0. A law has the chance of each label of the
    first, then of the second, and so on.
    """

    def __init__(
        self,
        graph: Graph,
        start: Array,
        rate: float,
        labellings: Sequence[Integers],
        budget: Budget,
    ) -> None:
        budget.require(
            40 * graph.arcs + (70 + 8 * len(labellings)) * graph.size, "Stepping through the chain"
        )
        self.width = sum(int(own.max()) + 1 for own in labellings)
        self.work = graph.arcs + graph.size + self.width + 50
        self._parts = max(1, min(budget.threads, graph.size // _STATES_PER_THREAD))
        scales, lists = graph.outflows / rate, (graph.forward, graph.backward)
        self._stepper = Stepper(start, lists, scales, 1 - scales, *_joined(labellings), self._parts)

    @property
    def mass(self) -> Array:
        return self._stepper.mass

    @property
    def earlier(self) -> Array:
        """The mass one step ago."""
        return self._stepper.earlier

    def block(self, done: int) -> int:
        """How many steps to take before the next look at the mass."""
        most = min(_WORK_AT_ONCE / self.work, _NUMBERS_AT_ONCE / self.width)
        return max(1, int(min(max(32, done // 8), most)))

    def skip(self, steps: int) -> None:
        if self._parts == 1:
            self._stepper.advance(steps, None, Watch())
        else:
            self._on_threads([[None] * self._parts] * steps)

    def laws(self, steps: int) -> Array:
        """Take so many steps. Gives the law before each."""
        found = np.zeros((steps, self._parts, self.width))
        if self._parts == 1:
            self._stepper.advance(steps, found[:, 0], Watch())
        else:
            self._on_threads(list(map(list, found)))
        laws: Array = found.sum(axis=1)
        return laws

    def _on_threads(self, steps: Sequence[Sequence[Array | None]]) -> None:
        advance = self._stepper.advance_part
        with ThreadPoolExecutor(self._parts - 1) as pool:
            for laws in timed(steps):
                others = [pool.submit(advance, k, laws[k]) for k in range(1, self._parts)]
                advance(0, laws[0])
                for other in others:
                    other.result()
                self._stepper.turn()


def law_of(mass: Array, labellings: Sequence[Integers]) -> Array:
    return np.concatenate([np.bincount(own, mass) for own in labellings])


def _joined(labellings: Sequence[Integers]) -> tuple[Array, Integers, Integers]:
    """The last arguments of a `Stepper`. Each group costs a pass over the states in each step."""
    groups: list[Integers] = []
    members: list[Integers] = []
    offset = 0
    for labels in timed(labellings):
        count = int(labels.max()) + 1
        own, offset = np.arange(offset, offset + count)[:, None], offset + count
        if groups and len(members[-1]) * count <= _MOST_PRODUCTS:
            joint = groups[-1] * count + labels
            occurs = np.bincount(joint) > 0
            if len(found := np.flatnonzero(occurs)) * _STATES_PER_LABEL <= len(labels):
                groups[-1] = (np.cumsum(occurs, dtype=np.int32) - 1)[joint]
                members[-1] = np.hstack([members[-1][found // count], own[found % count]])
                continue
        groups.append(labels)
        members.append(own)
    firsts = np.cumsum([0, *map(len, members)]).tolist()
    numbers = np.array([own + first for own, first in zip(groups, firsts, strict=False)], np.int32)
    lengths = np.concatenate([np.full(len(own), own.shape[1]) for own in members])
    return numbers, np.append(0, np.cumsum(lengths)), np.concatenate([m.ravel() for m in members])
