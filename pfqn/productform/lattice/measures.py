"""From the lattice's weights to the totals of every pair, each as a sum of positive terms."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cache
from typing import Any

import numpy as np

from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import timed
from pfqn.productform.lattice.engine import Engine, Question
from pfqn.productform.lattice.factor import Factor, Rows
from pfqn.productform.lattice.ledger import Admission, Ledger, Term, Weighting, quantities
from pfqn.structure.scaling import Scaling


class Measurement(Ledger):
    def __init__(self, engine: Engine) -> None:
        super().__init__(engine.view, [factor.table for factor in engine.factors])
        self.engine = engine
        self._known: dict[Hashable, Array] = {}
        self._scale = cache(self._admission_scale)
        # The mean of the rarest refusal, or of the smallest share of service that is stopped.
        self.rarest: Any = 1
        self._add_up(self.terms())
        self.blocked_sets = self.close()

    def _admission_scale(self, admission: Admission) -> Array:
        return self.engine.factors[self.view.station_of[admission.pair]].mean(
            self.admitted(admission)
        )

    def _values(self, i: int, admission: Admission | None) -> Array:
        """With no free dimension, the loads do not enter, and like stations share the values."""
        factor = self.engine.factors[i]
        key = factor.table.likeness if factor.bound == len(factor.loads) else i, admission
        if key not in self._known:
            self._known[key] = self._cell_values(i, admission)
        return self._known[key]

    def _cell_values(self, i: int, admission: Admission | None) -> Array:
        """By kind, by dimension and by cell; the last kind is 1."""
        factor = self.engine.factors[i]
        own = 1 if admission is None else self.admitted(admission)
        rows = [
            [factor.mean(values * own) for values in quantities(factor.table, d, factor.jobs)]
            for d in range(len(factor.loads))
        ]
        return self.engine.working(np.array(rows).reshape(len(rows), 8, factor.logs.size)).swapaxes(
            0, 1
        )

    def _question(self, i: int, admission: Admission | None) -> Question:
        factor, j = (
            self.engine.factors[i],
            -1 if admission is None else self.view.station_of[admission.pair],
        )
        values = self._values(i, admission if j == i else None)

        def read(rows: Rows, weights: Array) -> Array:
            return _means(factor, values, rows, weights)

        if admission is None or j == i:
            return Question(i, read)
        return Question(i, read, j, self._scale(admission))

    def _largest(self, i: int, admission: Admission | None, weight: Array | None) -> Any:
        """No quantity of a question exceeds this."""
        j = -1 if admission is None else self.view.station_of[admission.pair]
        parts = [self._values(i, admission if j == i else None), weight]
        parts += [self._scale(admission)] if admission and j != i else []
        return math.prod(np.max(own, initial=1) for own in parts if own is not None)

    def _weight(self, weighting: Weighting) -> Array | None:
        if weighting == Weighting():
            return None
        control, admitted = self._on_lattice(weighting.control), self._on_lattice(weighting.regions)
        if weighting.part == "capped":
            control = np.minimum(control, 1)
        elif weighting.part == "lacking":
            control = self._lacking(weighting.control)
            control = np.maximum(np.where(control == control, control, 1), 0)
        return np.asarray(control * (admitted if weighting.admitted else 1 - admitted))

    def _totals(self, members: tuple[int, ...]) -> Integers:
        """The jobs on an axis, shaped to span the lattice."""
        axes = self.engine.axes
        (a,) = (a for a, axis in enumerate(axes) if axis.members == members)
        return np.arange(axes[a].most + 1).reshape([-1] + [1] * (len(axes) - a - 1))

    def _lacking(self, scalings: Sequence[Scaling]) -> Any:
        """1 less their product. Each reads its own axis alone."""
        total: Any = 0
        for k, scaling in enumerate(scalings):
            rest = self.view.lacking([scaling], self._totals)
            total = total + self._on_lattice(scalings[:k]) * rest
        return total

    def _on_lattice(self, scalings: Sequence[Scaling]) -> Any:
        product: Any = 1
        for scaling in scalings:
            values = self.view.along(scaling, self._totals(scaling.members))
            product = product * np.where(values == values, values, 0)
        return product

    def _add_up(self, terms: list[Term]) -> None:
        station = self.view.station_of
        passes: dict[Weighting, list[Term]] = {}
        for term in terms:
            passes.setdefault(term.weighting, []).append(term)
        for weighting, own in passes.items():  # the first is the plain one
            keys = dict.fromkeys((station[term.pair], term.admission) for term in own)
            questions, weight = (
                {key: self._question(*key) for key in timed(keys)},
                self._weight(weighting),
            )
            found = self.engine.ask(questions, weight)
            if weighting == Weighting():
                self.constant = found[station[0], None][-1, 0]
            tops = {key: self._largest(*key, weight) for key in keys}
            is_safe = self.engine.is_in_range(0, self.constant, max(tops.values()))
            for term in timed(own):
                means, i = found[station[term.pair], term.admission], station[term.pair]
                row = -1 if term.kind is None else term.kind
                total = means[row, self.view.at[i].index(term.pair)]
                if not is_safe:
                    self.engine.require_range(total, self.constant, tops[i, term.admission])
                mean = total / self.constant
                self.totals[term.total][term.pair] += term.scale * mean
                if term.total in ("lost", "wasted"):
                    self.rarest = min(self.rarest, mean)


def _means(factor: Factor, values: Array, rows: Rows, weights: Array) -> Array:
    """By kind and by pair of the station. A pair has its load's share of what its part has."""
    own = factor.view.at[factor.table.station]
    cells = np.zeros((len(factor.tied) + 1, factor.logs.size), weights.dtype)
    for row, counts in zip(cells, (*rows.counts.T, 1), strict=True):
        np.add.at(row, rows.cells, weights * counts)
    means = np.zeros((len(values), len(own)), weights.dtype)
    for k, part in enumerate(factor.parts):
        mass = cells[-1]
        if part.dimension < factor.bound:
            mass = cells[k] / factor.cell_counts[part.dimension]
        sums = values[:, part.dimension] @ mass
        for p in part.pairs:
            share = 1 if len(part.pairs) == 1 else factor.view.loads[p] / part.load
            means[:, own.index(p)] = sums * share
    means[-1] = values[-1, 0] @ cells[-1]
    return means
