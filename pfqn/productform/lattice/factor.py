"""One station's table, laid onto the lattice."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from pfqn.catalog.axes import Axis, Members
from pfqn.catalog.tables import StationTable, dimensions, extra_room
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.productform.lattice.tails import GeometricTail, StationRatio
from pfqn.structure.stability import overload
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import LOG_UNDERFLOW, endless, log_tail, product_of, steady_from
from pfqn.structure.view import View

if TYPE_CHECKING:
    from pfqn.catalog.class_hub_routing import ClassHubRouting

_FIRST_CUT = 64
_KEPT_ROWS = 20_000
_LEAST_START = 1e-250
_LOG_GUESSED = math.log(1e-10)


class Part(NamedTuple):
    """The pairs of one dimension of the table that count on the same axes."""

    dimension: int
    pairs: list[int]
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
    A long free dimension ends in a geometric `tail`, or is cut off. Then at most
    exp(`log_neglected`) lies beyond, which is a mere guess unless `is_bounded`.
    """

    def __init__(
        self,
        view: View,
        i: int,
        axes: Sequence[Axis],
        hub_routing: ClassHubRouting | None,
        shared: Shared,
        log_tolerance: float,
    ) -> None:
        self.view, self.arithmetic, self.axes = view, view.arithmetic, axes
        self._shared = shared
        vectors = {p: tuple(int(p in axis.members) for axis in axes) for p in view.at[i]}
        own = dimensions(view, i, hub_routing, lambda p: any(vectors[p]))
        own.sort(key=lambda members: not any(vectors[members[0]]))
        self.bound = sum(any(vectors[members[0]]) for members in own)
        self.loads = [view.loads[list(members)].sum() for members in own]
        self._rows: Rows | None = None
        self.parts = []
        for d, members in enumerate(own):
            for vector in dict.fromkeys(vectors[p] for p in members):
                alike = [p for p in members if vectors[p] == vector]
                self.parts.append(Part(d, alike, vector, view.loads[alike].sum()))
        self.tied = [part for part in self.parts if part.dimension < self.bound]
        self.vectors = np.array([part.vector for part in self.tied], np.int64).reshape(
            len(self.tied), len(axes)
        )
        self.tail: GeometricTail | None = None
        self.log_neglected, self.is_bounded = -math.inf, True
        self._tabulate(i, own, hub_routing, log_tolerance)
        touched = [
            {part.dimension for part in self.tied if part.vector[a]} for a in range(len(axes))
        ]
        most = [sum(self.table.shape[d] - 1 for d in dims) for dims in touched]
        self.most = min(sum(self.logs.shape) - self.bound, self.table.room + self.table.extra)
        self.reach = np.minimum(np.minimum(most, self.most), [axis.most for axis in axes]).astype(
            int
        )

    def _tabulate(
        self, i: int, own: list[Members], hub_routing: ClassHubRouting | None, log_tolerance: float
    ) -> None:
        """A free dimension is doubled until it can be summed, or cut off within the tolerance."""
        view = self.view
        extra = extra_room(view, i) if Blocking.BAS in view.mechanisms else 0
        limits = []
        self._wanted = 0  # the most jobs that the lattice could bring
        for d, members in enumerate(own):
            limit = min(sum(view.most_in[p] for p in members), view.most_at[i]) + extra
            if d < self.bound:
                tops = (
                    min(a.most for a, v in zip(self.axes, part.vector, strict=True) if v)
                    for part in self.tied
                    if part.dimension == d
                )
                self._wanted = min(sum(tops), view.population_of(members))
                limit = min(limit, self._wanted)
            limits.append(limit)
        curves = (g.curve or () for p in view.at[i] for g in (*view.filters[p], *view.speed(p)))
        cut = _FIRST_CUT + 2 * max(map(len, curves), default=0)
        while True:
            most = [n if d < self.bound else min(n, cut) for d, n in enumerate(limits)]
            short = [d for d, n in enumerate(most) if n < limits[d]]
            self.log_neglected, self.is_bounded = -math.inf, True  # not those of a shorter cut
            if short and len(own) == 1 and self._sum_tail(i, own, limits[0], cut):
                return
            self.table = StationTable(self.view, i, own, most, hub_routing)
            self._reduce(*self._logs())
            end = min(endless(sum(limits[d] for d in short)), endless(view.most_at[i]))
            if not short or self._can_cut(short, cut, end, log_tolerance):
                return
            view.budget.check_time(f"The table of {view.names[i]}")
            cut *= 2

    def _sum_tail(self, i: int, own: list[Members], limit: int, cut: int) -> bool:
        """If the weights are geometric from a count below `cut` on, one cell stands for those."""
        view, p, last = self.view, own[0][0], endless(limit)
        knees = (
            steady_from(view, view.filters[p], last - 1, cut),
            steady_from(view, view.speed(p), last, cut),
        )
        if knees[0] is None or knees[1] is None:
            return False
        knee = max(knees[0], knees[1], int(self.view.servers[i]))
        if knee > cut or knee + 2 >= limit:
            return False
        is_finite = last < math.inf
        self.table = table = StationTable(
            self.view, i, own, [knee + 1 + is_finite], last=limit if is_finite else None
        )
        logs, feasible = self._logs()
        if feasible[knee + 1]:
            ratio = self.loads[0] * table.acceptance(p)[knee] / table.rate_factor(p)[knee + 1]
            x = self.arithmetic.log(ratio / int(table.serving[knee + 1]))
            if not (is_finite or x < 0):
                raise overload(self.view, i, self.arithmetic.exp(x))
            self.tail = GeometricTail.of(knee + 1, last - knee - 1, x, self.arithmetic)
            logs[knee + 1] += self.tail.log_sum
            logs[knee + 2 :] = logs[knee] + (limit - knee) * x
        self._reduce(logs, feasible)
        return True

    def _can_cut(self, short: list[int], cut: int, end: float, log_tolerance: float) -> bool:
        """Whether the states with more than `cut` jobs in these dimensions change no figure."""
        table, view, log = self.table, self.view, self.arithmetic.log
        logs, feasible = self._logs()
        edge = feasible & (table.counts[short].sum(axis=0) == cut)
        if not edge.any():
            self.log_neglected, self.is_bounded = -math.inf, True
            return True
        others = sum(n - 1 for d, n in enumerate(table.shape) if d not in short)
        ratio = StationRatio(self.view, [table.dimensions[d] for d in short], others)
        beyond = log_tail(ratio.bounds, cut, end, ratio.period)
        self.is_bounded = beyond is not None
        if beyond is None:  # the result is then not exact, however far the table goes
            log_tolerance = max(log_tolerance, _LOG_GUESSED)
        shares = logs - self.logs.reshape(self.logs.shape + (1,) * (logs.ndim - self.bound))
        log_edge = float(shares[edge].max()) + (len(short) - 1) * math.log(cut + 1)
        log_edge += sum(
            math.log(n) for d, n in enumerate(table.shape) if d >= self.bound and d not in short
        )
        self.log_neglected = log_edge + (2 * math.log(cut) if beyond is None else beyond)
        for p, *_ in table.dimensions:
            accepted = product_of(view, view.filters[p], 0, end + others)
            if accepted.low < 1 or table.room < UNLIMITED:  # a rare refusal is a figure too
                refusals = table.refusal(p)
                refused = self.mean(np.where(refusals == refusals, refusals, 0))
                least = refused[self.possible.ravel()].min()
                floor = -math.inf if self.arithmetic.digits else LOG_UNDERFLOW
                allowed = log_tolerance + float(log(least)) if least > 0 else -math.inf
                if self.log_neglected > max(allowed, floor):
                    return False
        return self.log_neglected <= log_tolerance

    def _logs(self) -> tuple[Array, Flags]:
        table, arithmetic = self.table, self.arithmetic
        logs: Array = arithmetic.full(1, 0).reshape(())
        feasible: Any = np.True_
        if table.shape:
            known = self._shared.weights
            logs, feasible = known[table.likeness] = known.get(table.likeness) or table.weights
        for load, counts in zip(self.loads, table.counts, strict=True):
            logs = logs + counts * arithmetic.log(load)
        return logs, feasible

    def _reduce(self, logs: Array, feasible: Flags) -> None:
        table, arithmetic = self.table, self.arithmetic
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
    def jobs(self) -> Array:
        """The mean jobs in each cell of the table."""
        jobs: Array = self.table.total * self.arithmetic.number(1)
        if self.tail:
            jobs[self.tail.first] = self.tail.mean
        return jobs

    def holding(self, count: int) -> Array:
        """The chance of so many jobs, for each cell of `logs`."""
        table, tail = self.table, self.tail
        if tail and 0 <= count - tail.first < tail.length:
            share = tail.shares(np.array([count]), self.arithmetic)
            return self.mean((table.total == tail.first) * share)
        return self.mean((table.total == count) & (count <= table.room))

    @cached_property
    def cell_counts(self) -> Integers:
        """The jobs of each bound dimension in each cell, or 1 for none."""
        return np.maximum(np.indices(self.logs.shape).reshape(self.bound, -1), 1)

    def mean(self, values: Array) -> Array:
        """A function on the table, averaged over the free dimensions, for each cell of `logs`."""
        weighted = np.where(self.conditional > 0, self.conditional * values, 0 * self.conditional)
        means: Array = weighted.reshape(self.logs.size, -1).sum(axis=1)
        return means

    def tilt(self, slopes: Array, dtype: Any) -> Any:
        """Weigh each job on an axis by exp(slope), normalize, and give the log of the norm."""
        arithmetic, self._dtype = self.arithmetic, dtype
        loads = [arithmetic.log(part.load) + (slopes * part.vector).sum() for part in self.tied]
        logs, self._log_shares = self.logs, list(loads)
        for d, counts in enumerate(np.indices(logs.shape)):
            own = [k for k, part in enumerate(self.tied) if part.dimension == d]
            total = log_sum(np.array([loads[k] for k in own]), self.view)
            for k in own:
                self._log_shares[k] -= total
            logs = logs + counts * (total - arithmetic.log(self.loads[d]))
        norm = log_sum(np.asarray(logs)[self.possible], self.view)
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

    @property
    def is_recursive(self) -> bool:
        """Whether the kernel can take in a `geometric` tail at once."""
        knee = self.geometric if self._dtype is np.float64 else None
        return knee is not None and bool(self.weights[knee] > _LEAST_START)

    @property
    def ratio_sum(self) -> Any:
        """The weight of a tail that `is_recursive`, over that of its first count."""
        tail = self.weights[self.geometric :]
        return tail.sum() / tail[0]

    def _working(self, logs: Array) -> Array:
        values: Array = self.arithmetic.exp(logs.astype(self._dtype, copy=False))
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
            self.view.budget.require(
                size, f"Listing the states of {self.view.names[self.table.station]}"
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


def log_sum(logs: Array, view: View) -> Any:
    top = logs.max()
    return top + view.arithmetic.log(view.arithmetic.exp(logs - top).sum())
