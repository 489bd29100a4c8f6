"""Multilevel aggregation (Horton and Leutenegger 1994), for chains with slow modes.

States that exchange much of their flow are merged, level by level, and the merged chain says how
to scale each group. Every step multiplies positive numbers, so small flows stay accurate.
"""

from __future__ import annotations

import numpy as np

from pfqn._kernels.linalg.gth import Elimination
from pfqn._kernels.linalg.sweeps import pair_up, smooth
from pfqn.markov.building import Arcs, Graph
from pfqn.numerics.arithmetic import Array

FLOOR = 1e-280
_COARSEST = 200


class Level:
    """The groups are chosen by the flows at hand, and then kept."""

    def __init__(self, size: int, forward: Arcs, backward: Arcs, flows: Array) -> None:
        self.size = size
        self.coarse: Level | None = None
        if size <= _COARSEST:
            return
        sources, targets, chances = Graph(flows, forward, backward).joined()
        self.group, count = np.arange(size, dtype=np.int32), size
        ends: list[Array] = [sources, targets]
        carried: Array = chances * flows[sources]
        for _ in range(2):
            pairs, count = pair_up(count, ends[0], ends[1], carried)
            self.group = pairs[self.group]
            *ends, place = _merged(pairs[ends[0]], pairs[ends[1]], count)
            carried = np.bincount(place, carried)[: len(ends[0])]
        if count < 2:
            return
        *self.ends, self.place = _merged(self.group[sources], self.group[targets], count)
        self.split = int((self.ends[1] > self.ends[0]).sum())
        self.coarse = Level(count, *self._coarsened(forward, backward, flows, count))

    def _coarsened(
        self, forward: Arcs, backward: Arcs, flows: Array, count: int
    ) -> tuple[Arcs, Arcs, Array]:
        (sources, targets), cut = self.ends, self.split
        fine = np.concatenate([arcs[2] * flows[arcs[0]] for arcs in (forward, backward)])
        carried = np.maximum(np.bincount(self.place, fine)[: len(sources)], FLOOR * 1e-20)
        totals = np.bincount(sources, carried, count)
        chances = carried / totals[sources]
        later, earlier = (
            (sources[k], targets[k], chances[k]) for k in (slice(cut), slice(cut, None))
        )
        return later, earlier, totals

    def cycle(self, forward: Arcs, backward: Arcs, flows: Array) -> Array:
        """Better flows, by a W-cycle."""
        if self.coarse is None:
            exact = Elimination(self.size, [forward, backward]).solve()
            scaled: Array = np.maximum((exact * flows.max()).astype(np.float64), FLOOR)
            return scaled
        flows = flows.copy()
        smooth(forward, backward, flows, FLOOR)
        later, earlier, totals = self._coarsened(forward, backward, flows, self.coarse.size)
        better = self.coarse.cycle(later, earlier, totals)
        if self.coarse.coarse is not None:
            better = self.coarse.cycle(later, earlier, better)
        flows *= (better / totals * (totals.sum() / better.sum()))[self.group]
        smooth(forward, backward, flows, FLOOR)
        return flows


def _merged(sources: Array, targets: Array, size: int) -> tuple[Array, Array, Array]:
    """The distinct arcs, those to later states first; and where each given one went."""
    keys = ((targets < sources) * size + sources.astype(np.int64)) * size + targets
    keys[sources == targets] = 2 * size * size
    distinct, place = np.unique(keys, return_inverse=True)
    distinct = distinct[distinct < 2 * size * size]
    return (distinct // size % size).astype(np.int32), (distinct % size).astype(np.int32), place


class Anderson:
    """Extrapolates a fixed-point iteration from its last steps (Anderson 1965)."""

    def __init__(self, depth: int = 8) -> None:
        self.depth = depth
        self.values: list[Array] = []
        self.steps: list[Array] = []

    def extrapolated(self, value: Array, step: Array) -> Array:
        """`value` is the latest result, and `step` how far it lies from its input."""
        self.values = [*self.values[-self.depth :], value]
        self.steps = [*self.steps[-self.depth :], step]
        if len(self.steps) == 1:
            return value
        changes = np.array([step - other for other in self.steps[:-1]])
        gram = changes @ changes.T
        scale = np.sqrt(np.diag(gram)) + 1e-150
        mix = np.linalg.lstsq(gram / np.outer(scale, scale), changes @ step / scale, rcond=1e-12)[0]
        result = value.copy()
        for weight, other in zip(mix / scale, self.values, strict=False):
            result -= weight * (value - other)
        return result
