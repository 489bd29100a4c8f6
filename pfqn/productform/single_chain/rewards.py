"""The questions that are put to a product form: E[u(n_i)] and E[u(n_i) v(n_j)]."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.weights import Factors
from pfqn.model.expressions.curves import Table
from pfqn.numerics.arithmetic import Array, Integers

# The columns of a row; _kernels/productform/rows.pxd has the same layout.
STATION, FIRST, LAST, SERVERS, START, LENGTH, ORIGIN = range(7)
ALONE = -1
ALL_JOBS = 2**40


class Rows(NamedTuple):
    """Functions of one station's job count, packed for the kernels, with their curves in a pool.

    A reward is curve(n) · min(n, servers) for first ≤ n ≤ last and zero elsewhere, where a missing
    curve or servers = 0 leaves that part out. A term is a pair of reward numbers at different
    stations, or one and ALONE.
    """

    rows: Integers
    pool: Array

    def curve(self, row: int, count: int) -> Any:
        start, length, origin = self.rows[row, START:].tolist()
        return self.pool[start + min(max(count - origin, 0), length - 1)] if length else 1

    def steady_from(self) -> Integers:
        """The count from which each reward, or each factor's ratio, is constant."""
        rows = self.rows
        ends = (rows[:, ORIGIN] + rows[:, LENGTH] - 1) * (rows[:, LENGTH] > 0)
        steady: Integers = np.maximum(rows[:, SERVERS], ends)
        return steady


class Packer:
    """Collects rows block by block. A table that many rows share is stored once."""

    def __init__(self, dtype: Any) -> None:
        self._blocks: list[Integers] = []
        self._count = 0
        self._pool = [np.ones(1, dtype=dtype)]
        self._pool_size = 1
        self._starts: dict[int, int] = {}

    def add(
        self,
        stations: Any,
        first: Any = 0,
        last: Any = ALL_JOBS,
        servers: Any = 0,
        curves: Mapping[int, Table] | None = None,
    ) -> Integers:
        """One row for each of `stations`, with `curves` by position. Returns the rows' numbers."""
        block = np.zeros((len(stations), 7), dtype=np.int64)
        block[:, STATION], block[:, FIRST], block[:, LAST] = stations, first, last
        block[:, SERVERS] = servers
        for position, (values, origin) in (curves or {}).items():
            if id(values) not in self._starts:
                self._starts[id(values)] = self._pool_size
                self._pool.append(values)
                self._pool_size += len(values)
            block[position, START:] = self._starts[id(values)], len(values), origin
        self._blocks.append(block)
        self._count += len(block)
        return np.arange(self._count - len(block), self._count)

    def packed(self) -> Rows:
        return Rows(np.concatenate(self._blocks), np.concatenate(self._pool))


def factor_rows(factors: Factors) -> Rows:
    packer = Packer(factors.demands.dtype)
    stations = np.arange(len(factors.low))
    packer.add(stations, factors.low, factors.high, factors.servers, factors.curves)
    return packer.packed()


def alone(rewards: Integers) -> Integers:
    return paired(rewards, ALONE)


def paired(left: Integers, right: Integers | int) -> Integers:
    terms = np.empty((len(left), 2), dtype=np.int64)
    terms[:, 0], terms[:, 1] = left, right
    return terms


def tightened(low: Integers, high: Integers, population: int) -> tuple[Integers, Integers]:
    """The counts that each station can have, given what the others can hold."""
    return (
        np.maximum(low, high + (population - high.sum())),
        np.minimum(high, low + (population - low.sum())),
    )
