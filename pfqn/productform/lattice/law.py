"""Marginal and joint probabilities on the lattice, computed when they are asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.arithmetic import Array
from pfqn.model.flows import Flows
from pfqn.model.frozen import EMPTY
from pfqn.productform.lattice.engine import Engine, Question
from pfqn.productform.lattice.factor import Factor, Rows

# A station with more room than this gets its distribution only as far as it is not negligible.
_MOST_PADDED = 10**7


class LatticeLaw:
    """`holdups` has the chance that jobs of one station are blocked, after service, for another."""

    def __init__(
        self,
        flows: Flows,
        engine: Callable[[], Engine],
        holdups: Mapping[tuple[int, int], Any] = EMPTY,
    ) -> None:
        self.flows, self._engine, self.holdups = flows, engine, holdups
        self.arithmetic, self.places = flows.arithmetic, flows.places
        self.publisher = flows.arithmetic

    @cached_property
    def engine(self) -> Engine:
        return self._engine()

    @cached_property
    def _constant(self) -> Any:
        return self.engine.total()

    @cached_property
    def _unblocked(self) -> dict[int, Array]:
        factors = enumerate(self.engine.factors)
        return {j: f.mean(f.table.total <= f.table.room) for j, f in factors if f.table.extra}

    def _when_held(self, pair: tuple[int, int], station: int) -> int:
        room = int(self.flows.layout.room[pair[1]])
        return {pair[0]: self.flows.layout.jobs - room, pair[1]: room}.get(station, 0)

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        if job_class is not None and self.holdups:
            raise NotApplicableError("Under BAS, a class's distribution needs the method markov.")
        with self.arithmetic.precision(), np.errstate(under="ignore"):
            factor, most = self.engine.factors[station], self.places.most_at[station]
            question = Question(station, lambda rows, weights: (rows, weights))
            rows, weights = self.engine.ask({0: question}, scales=self._unblocked)[0]
            length = 1 + (most if most < _MOST_PADDED else int(factor.table.total.max()))
            found = self.arithmetic.full(length, 0)
            own = self._marginal(factor, rows, weights / self._constant, job_class)[:length]
            found[: len(own)] = own
            for pair, chance in self.holdups.items():
                found[self._when_held(pair, station)] += chance
            return self.publisher.published(np.minimum(found, 1))

    def _marginal(self, factor: Factor, rows: Rows, chances: Array, job_class: int | None) -> Array:
        table, sums = factor.table, self.arithmetic.sums
        cells = sums(rows.cells, chances, factor.logs.size)
        joint = (factor.conditional.reshape(len(cells), -1) * cells[:, None]).ravel()
        if job_class is None:
            return sums(table.total.ravel(), joint, int(table.total.max()) + 1)
        p = self.places.number.get((table.station, job_class), -1)
        for k, part in enumerate(factor.parts):
            if p in part.places:
                size = table.shape[part.dimension]
                if part.dimension < factor.bound:
                    counts = sums(rows.counts[:, k], chances, size)
                else:
                    counts = sums(table.counts[part.dimension].ravel(), joint, size)
                return (
                    counts
                    if len(part.places) == 1
                    else _thinned(counts, self.flows.loads[p] / part.load)
                )
        return self.arithmetic.full(1, 1)

    def probability(self, counts: dict[int, int]) -> Any:
        with self.arithmetic.precision(), np.errstate(under="ignore"):
            scales = dict(self._unblocked)
            for i, count in counts.items():
                table = self.engine.factors[i].table
                scales[i] = self.engine.factors[i].mean(
                    (table.total == count) & (count <= table.room)
                )
            chance = self.engine.total(scales=scales) / self._constant
            for pair, held in self.holdups.items():
                chance += held * all(self._when_held(pair, i) == n for i, n in counts.items())
            return self.publisher.published(np.array([min(chance, 1)])).item()


def _thinned(chances: Array, share: Any) -> Array:
    """The law of the jobs that are kept, if each is with the chance `share`: by Horner's rule."""
    thinned = 0 * chances
    for n in reversed(range(len(chances))):
        used = thinned[: len(chances) - n]
        used[1:] = used[1:] * (1 - share) + used[:-1] * share
        used[0] = used[0] * (1 - share) + chances[n]
    return thinned
