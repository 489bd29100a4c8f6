"""One station's table, laid onto the lattice."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfqn.catalog.axes import Axis
from pfqn.catalog.tables import StationTable, dimensions, extra_room
from pfqn.model.arithmetic import Array, Flags, Integers
from pfqn.model.flows import Flows
from pfqn.model.mechanisms import Blocking

if TYPE_CHECKING:
    from pfqn.catalog.steering import Steering

_FIRST_CUT = 64
_KEPT_ROWS = 20_000


class Part(NamedTuple):
    """The places of one dimension of the table that count on the same axes."""

    dimension: int
    places: list[int]
    vector: tuple[int, ...]
    load: Any


class Rows(NamedTuple):
    """Every way to fill the parts: their counts, the lattice offset, and the cell of `logs`."""

    counts: Integers
    offsets: Integers
    cells: Integers
    weights: Array


# The counts, offsets and cells of the rows, and the log of the number of orders of each.
Listing = tuple[Integers, Integers, Integers, Array]


@dataclass
class Shared:
    """What like stations work out once: their listings by shape, and weights by `likeness`."""

    listings: dict[Hashable, Listing] = field(default_factory=dict)
    weights: dict[Hashable, tuple[Array, Flags]] = field(default_factory=dict)


class Factor:
    """The table's first `bound` dimensions count on the lattice. The others are summed out.

    `logs` and `possible` are over the bound ones, and `conditional` is the law of the others.
    """

    def __init__(
        self,
        flows: Flows,
        i: int,
        axes: Sequence[Axis],
        steering: Steering | None,
        shared: Shared,
    ) -> None:
        self.flows, self.arithmetic, self.axes = flows, flows.arithmetic, axes
        self._shared = shared
        places = flows.places
        vectors = {p: tuple(int(p in axis.members) for axis in axes) for p in places.at[i]}
        own = dimensions(places, i, steering, lambda p: any(vectors[p]))
        own.sort(key=lambda members: not any(vectors[members[0]]))
        self.bound = sum(any(vectors[members[0]]) for members in own)
        self.loads = [flows.loads[list(members)].sum() for members in own]
        self._rows: Rows | None = None
        self.parts = []
        for d, members in enumerate(own):
            for vector in dict.fromkeys(vectors[p] for p in members):
                alike = [p for p in members if vectors[p] == vector]
                self.parts.append(Part(d, alike, vector, flows.loads[alike].sum()))
        self.tied = [part for part in self.parts if part.dimension < self.bound]
        self.vectors = np.array([part.vector for part in self.tied], np.int64).reshape(
            len(self.tied), len(axes)
        )
        self._tabulate(i, own, steering)
        touched = [
            {part.dimension for part in self.tied if part.vector[a]} for a in range(len(axes))
        ]
        most = [sum(self.table.shape[d] - 1 for d in dims) for dims in touched]
        self.most = min(sum(self.logs.shape) - self.bound, self.table.room + self.table.extra)
        self.reach = np.minimum(np.minimum(most, self.most), [axis.most for axis in axes]).astype(
            int
        )

    def _tabulate(self, i: int, own: list[tuple[int, ...]], steering: Steering | None) -> None:
        """A free dimension is doubled until what lies beyond it is negligible."""
        places, layout = self.flows.places, self.flows.layout
        extra = extra_room(places, i) if Blocking.BAS in layout.mechanisms else 0
        limits = []
        self._wanted = 0  # the most jobs that the lattice could bring
        for d, members in enumerate(own):
            limit = min(sum(places.most[p] for p in members), places.most_at[i]) + extra
            if d < self.bound:
                tops = (
                    min(a.most for a, v in zip(self.axes, part.vector, strict=True) if v)
                    for part in self.tied
                    if part.dimension == d
                )
                self._wanted = min(sum(tops), places.population_of(members))
                limit = min(limit, self._wanted)
            limits.append(limit)
        curves = (
            g.curve or () for p in places.at[i] for g in (*places.filters[p], *places.speed(p))
        )
        first = _FIRST_CUT + 2 * max(map(len, curves), default=0)
        most = [limit if d < self.bound else min(limit, first) for d, limit in enumerate(limits)]
        negligible = self.arithmetic.number(10) ** -((self.arithmetic.digits or 12) + 8)
        while True:
            self.table = StationTable(self.flows, i, own, most, steering)
            self._reduce()
            short = [
                d
                for d in range(self.bound, len(own))
                if most[d] < limits[d]
                and self.conditional.take([-1], axis=d).max() * most[d] ** 2 > negligible
            ]
            if not short:
                return
            most = [min(limits[d], 2 * n) if d in short else n for d, n in enumerate(most)]

    def _reduce(self) -> None:
        table, arithmetic = self.table, self.arithmetic
        logs: Array = arithmetic.full(1, 0).reshape(())
        feasible: Any = np.True_
        if table.shape:
            known = self._shared.weights
            logs, feasible = known[table.likeness] = known.get(table.likeness) or table.weights
        for load, counts in zip(self.loads, table.counts, strict=True):
            logs = logs + counts * arithmetic.log(load)
        shape = table.shape[: self.bound]
        logs, feasible = (np.reshape(own, (int(np.prod(shape)), -1)) for own in (logs, feasible))
        top = np.where(feasible, logs, logs[:, :1]).max(axis=1, keepdims=True)
        weights = arithmetic.exp(np.where(feasible, logs - top, 0 * top)) * feasible
        self.possible: Flags = np.reshape(feasible.any(axis=1), shape)
        sums = np.where(
            self.possible.reshape(-1, 1), weights.sum(axis=1, keepdims=True), 1 + 0 * top
        )
        self.logs: Array = (top + arithmetic.log(sums)).reshape(shape)
        self.conditional: Array = (weights / sums).reshape(table.shape)

    @cached_property
    def cell_counts(self) -> Integers:
        """The jobs of each bound dimension in each cell, or 1 for none."""
        return np.maximum(np.indices(self.logs.shape).reshape(self.bound, -1), 1)

    def mean(self, values: Array) -> Array:
        """A function on the table, averaged over the free dimensions, for each cell of `logs`."""
        weighted = np.where(self.conditional > 0, self.conditional * values, 0 * self.conditional)
        means: Array = weighted.reshape(self.logs.size, -1).sum(axis=1)
        return means

    def tilt(self, slopes: Array) -> Any:
        """Weigh each job on an axis by exp(slope), normalize, and give the log of the norm."""
        arithmetic = self.arithmetic
        loads = [arithmetic.log(part.load) + (slopes * part.vector).sum() for part in self.tied]
        logs, self._log_shares = self.logs, list(loads)
        for d, counts in enumerate(np.indices(logs.shape)):
            own = [k for k, part in enumerate(self.tied) if part.dimension == d]
            total = log_sum(np.array([loads[k] for k in own]), self.flows)
            for k in own:
                self._log_shares[k] -= total
            logs = logs + counts * (total - arithmetic.log(self.loads[d]))
        norm = log_sum(np.asarray(logs)[self.possible], self.flows)
        self._tilted = np.where(self.possible, logs - norm, 0 * norm).ravel()
        self.weights = self._working(self._tilted) * self.possible.ravel()
        self.shares = self._working(np.array(self._log_shares, arithmetic.dtype))
        return norm

    @property
    def ratio(self) -> float:
        """The tilted weight of one more job, in a `geometric` tail."""
        knee = self.geometric or 0
        return float(
            np.exp((self._tilted[-1] - self._tilted[knee]) / (len(self._tilted) - 1 - knee))
        )

    def _working(self, logs: Array) -> Array:
        values: Array = self.arithmetic.exp(logs if self.arithmetic.digits else logs.astype(float))
        return values

    @cached_property
    def geometric(self) -> int | None:
        """The count from which each job multiplies the weight by the same ratio, without end."""
        if self.bound != 1 or not self.possible.all() or self.most < self._wanted:
            return None
        steps = np.diff(self.logs)
        if len(steps) < 8 or self.arithmetic.digits:
            return None
        uneven = np.flatnonzero(abs(steps - steps[-1]) > 4e-18 * (1 + abs(self.logs).max()))
        knee = int(uneven[-1]) + 1 if len(uneven) else 0
        return knee if knee < len(steps) - 4 else None

    def rows(self) -> Rows:
        if self._rows:
            return self._rows
        parts = ((part.dimension, part.vector) for part in self.tied)
        shape = self.logs.shape, self.most, self.reach.tobytes(), *parts
        counts, offsets, cells, orders = listing = (
            self._shared.listings.get(shape) or self._listing()
        )
        logs = self._tilted[cells] + orders
        for column, share in zip(counts.T, self._log_shares, strict=True):
            logs += (np.arange(self.most + 1) * share)[column]
        rows = Rows(counts, offsets, cells, self._working(logs) * self.possible.ravel()[cells])
        if len(cells) <= _KEPT_ROWS:
            self._rows, self._shared.listings[shape] = rows, listing
        return rows

    def _listing(self) -> Listing:
        counts, offsets = np.zeros((1, 0), np.int64), np.zeros((1, len(self.axes)), np.int64)
        totals = np.zeros((1, self.bound), np.int64)
        for part, vector in zip(self.tied, self.vectors, strict=True):
            d = part.dimension
            spare = np.minimum(
                self.logs.shape[d] - 1 - totals[:, d], self.most - totals.sum(axis=1)
            )
            times = np.minimum(spare, (self.reach - offsets)[:, vector > 0].min(axis=1)) + 1
            size = float(times.sum()) * (
                8 * len(self.axes) + 16 * len(self.tied) + 6 * self.arithmetic.bytes_per_number
            )
            self.flows.layout.budget.require(
                size, f"Listing the states of {self.flows.layout.names[self.table.station]}"
            )
            own = np.arange(times.sum()) - np.repeat(np.cumsum(times) - times, times)
            counts, offsets, totals = (
                np.repeat(a, times, axis=0) for a in (counts, offsets, totals)
            )
            counts = np.column_stack([counts, own])
            offsets += own[:, None] * vector
            totals[:, d] += own
        cells: Any = (
            np.ravel_multi_index(tuple(totals.T), self.logs.shape)
            if self.bound
            else np.zeros(1, np.int64)
        )
        numbers = np.maximum(np.arange(self.most + 1), 1) * self.arithmetic.number(1)
        factorials = np.cumsum(self.arithmetic.log(numbers))
        orders = factorials[totals].sum(axis=1)
        for column in counts.T:
            orders -= factorials[column]
        return counts, offsets, cells, orders


def log_sum(logs: Array, flows: Flows) -> Any:
    top = logs.max()
    return top + flows.arithmetic.log(flows.arithmetic.exp(logs - top).sum())
