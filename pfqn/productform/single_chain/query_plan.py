"""Terms grouped by the stations that they concern, and the schedules that answer them."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.schedule import plan
from pfqn.errors import TooLargeError
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget
from pfqn.productform.single_chain.rewards import ALONE, STATION, Rows

# Work, in the units of `plan`, from which a second thread pays for being started.
_THREAD_FROM = 2e7
_BASE_COST = 8


class Schedule(NamedTuple):
    steps: Integers
    depth: int
    width: int
    work: float


class QueryPlan:
    """`terms` in the order of `queries`; query q has those from `starts[q]` to `starts[q + 1]`.

    `heads` is the length of the part of each factor that is not geometric. Of a pair, the cheaper
    station comes second, since that one is convolved for each term.
    """

    def __init__(
        self,
        population: int,
        low: Integers,
        high: Integers,
        heads: Integers,
        rewards: Rows,
        terms: Integers,
    ) -> None:
        size = len(low)
        self.population, self.low, self.high = population, low, high
        self.cost = heads + _BASE_COST
        self.order = np.argsort(-self.cost, kind="stable")
        rank = np.empty(size + 1, dtype=np.int64)
        rank[self.order], rank[ALONE] = np.arange(size), -1
        stations = np.append(rewards.rows[:, STATION], ALONE)[terms]
        ranks = rank[stations]
        swap = (ranks[:, 0] > ranks[:, 1]) & (terms[:, 1] != ALONE)
        if swap.any():
            terms = np.where(swap[:, None], terms[:, ::-1], terms)
            stations = np.where(swap[:, None], stations[:, ::-1], stations)
        # Queries that share a station become neighbours, so that few halves must leave it out.
        later, earlier = np.maximum(*ranks.T), np.minimum(*ranks.T)
        keys = later * (size + 1) + earlier
        self._sorting = np.argsort(keys, kind="stable")
        keys = keys[self._sorting]
        self.terms = terms[self._sorting]
        self.starts = np.flatnonzero(np.concatenate([[True], keys[1:] != keys[:-1], [True]]))
        self.queries = stations[self._sorting[self.starts[:-1]]]
        self.whole = self._schedule(0, 1)

    def _schedule(self, part: int, parts: int) -> Schedule:
        arrays = self.low, self.high, self.cost, self.order, self.queries
        return Schedule(*plan(self.population, *arrays, part, parts))

    def in_given_order(self, values: Array) -> Array:
        restored = np.empty_like(values)
        restored[self._sorting] = values
        return restored

    def admit(
        self, budget: Budget, size: float, most_work: float, purpose: str, instead: str
    ) -> None:
        """Refuse a schedule that needs too much memory, or many hours."""
        budget.require(size, purpose, instead)
        if self.whole.work > most_work:
            raise TooLargeError(
                f"{purpose} needs about {self.whole.work:.1g} operations.\n  {instead}"
            )

    def run(self, kernel: Callable[[Schedule, Watch], None], budget: Budget, size: float) -> None:
        """Share the queries among threads, which each need `size` bytes.

        A query meets the stations in the same order on any number of threads, so the result is
        the same to the last bit.
        """
        most = min(budget.threads, len(self.queries), budget.memory // max(1, int(size)))
        if self.whole.work < _THREAD_FROM or most < 2:
            kernel(self.whole, Watch())
            return
        from concurrent.futures import ThreadPoolExecutor

        parts = 1 << (most.bit_length() - 1)
        watches = [Watch() for _ in range(parts)]
        with ThreadPoolExecutor(parts - 1) as pool:
            try:
                others = [
                    pool.submit(kernel, self._schedule(part, parts), watches[part])
                    for part in range(1, parts)
                ]
                kernel(self._schedule(0, parts), watches[0])
                for other in others:
                    other.result()
            finally:
                for watch in watches:
                    watch.cancelled = True
