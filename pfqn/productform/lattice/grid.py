"""Y(o): the weight of the stations taken in so far, given that the others hold the totals o."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.lattice import PADDING, correlate, paired
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import timed
from pfqn.productform.lattice.factor import Factor

_MOST_PAIRS = 200_000

Scratch = dict[int, Array]


class Grid(NamedTuple):
    """`values` is zero where the closed chains' totals add up to less than `low`."""

    values: Array
    low: int


class Pair(NamedTuple):
    """A grid that two small stations are left to share: its cells, and those of their rows."""

    values: Array
    cells: dict[int, Integers]

    @classmethod
    def of(cls, grid: Grid, offsets: dict[int, Integers]) -> Pair | None:
        if len(offsets) != 2 or math.prod(map(len, offsets.values())) > _MOST_PAIRS:
            return None
        shape = np.maximum(sum(own.max(axis=0) for own in offsets.values()) + 1, grid.values.shape)
        values = np.zeros(shape, grid.values.dtype)
        values[tuple(map(slice, grid.values.shape))] = grid.values
        cells = {i: np.ravel_multi_index(tuple(own.T), shape) for i, own in offsets.items()}
        return cls(values.ravel(), cells)

    def summed(self, station: int, partner: int, weights: Array) -> Array:
        """For each row of the station, the total over those of its partner, with their weights."""
        first, second = self.cells[station], self.cells[partner]
        sums = np.empty(len(first), self.values.dtype)
        if sums.dtype != np.float64:
            sums[:] = self.values[np.add.outer(first, second)] @ weights
        else:
            paired(self.values, first, second, weights, sums)
        return sums


class Absorber:
    """`degrees` marks the axes of closed chains, which hold `population` jobs together."""

    def __init__(self, degrees: Integers, population: int, overhang: int, dtype: Any) -> None:
        self.degrees, self.population = degrees, population
        self.overhang, self.dtype = overhang, dtype

    def zeros(self, shape: Any, scratch: Scratch | None = None, slot: int = 0) -> Array:
        """Fresh memory is slow to touch, so all but the grids that last reuse a `scratch`."""
        if self.dtype is not np.float64:
            return np.zeros(shape, self.dtype)
        length = sum(-(-n // PADDING) * PADDING for n in (shape[-1], self.overhang))
        size = math.prod(shape[:-1]) * length
        room = None if scratch is None else scratch.get(slot)
        if room is None or len(room) < size:
            room = np.zeros(size + PADDING)
            room = room[-room.ctypes.data // 8 % PADDING :]
            if scratch is not None:
                scratch[slot] = room
        else:
            room[:size] = 0
        return room[:size].reshape(*shape[:-1], length)[..., : shape[-1]]

    def absorb(
        self,
        out: Array,
        grid: Grid,
        factor: Factor,
        scale: Array | None,
        most: int,
        scratch: Scratch,
        watch: Watch,
    ) -> Grid:
        """Take in a station, with its weights times `scale`. The others hold `most` jobs."""
        low, high = grid.low - factor.most, min(most, self.population)
        run = correlate if self.dtype is np.float64 else _correlate_wide
        if factor.bound > 1:
            rows = factor.rows()
            weights = rows.weights if scale is None else rows.weights * scale[rows.cells]
            kept = np.flatnonzero(weights)
            given = grid.values
            run(
                out,
                given,
                given,
                0,
                rows.offsets[kept],
                weights[kept],
                self.degrees,
                low,
                high,
                watch,
            )
            return Grid(out, low)
        # Horner's rule in A, the shift by one job: Σ weights[n] Aⁿ Y.
        weights = factor.weights if scale is None else factor.weights * scale
        top = int(np.flatnonzero(weights).max(initial=0))
        knee, given = factor.geometric or 0, grid.values
        buffers = [self.zeros(given.shape, scratch, slot) for slot in range(min(2, top + 1))]

        def step(
            to: Array, source: Array, weight: Any, shares: Array, least: int, most: int
        ) -> Array:
            run(to, source, given, weight, factor.vectors, shares, self.degrees, least, most, watch)
            return to

        total, shares, least = given, factor.shares * weights[top], grid.low
        if scale is None and factor.is_recursive and knee < top:
            ratio, least, top = factor.shares * factor.ratio, 0, knee
            total = step(
                buffers[top % 2], buffers[top % 2], weights[top], ratio, 0, self.population
            )
            shares = factor.shares
        if top == 0:
            weight = weights[0] if total is given else 1
            run(
                out,
                total,
                total,
                weight,
                factor.vectors[:0],
                shares[:0],
                self.degrees,
                low,
                high,
                watch,
            )
        for n in reversed(range(top)):
            least -= 1
            total = step(buffers[n % 2] if n else out, total, weights[n], shares, least, high + n)
            shares = factor.shares
        return Grid(out, low)


def _correlate_wide(
    out: Array, source: Array, base: Array, scale: Any, offsets: Integers, weights: Array, *_: Any
) -> None:
    """The kernel's sum, in long doubles or in mpmath."""
    out[...] = scale * base[tuple(map(slice, out.shape))]
    for offset, weight in timed(zip(offsets, weights, strict=True)):
        sizes = np.clip(source.shape - offset, 0, out.shape)
        out[tuple(map(slice, sizes))] += weight * source[tuple(map(slice, offset, offset + sizes))]
