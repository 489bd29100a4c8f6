"""Marginal and joint probabilities of the job counts, from those of a chain's states."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pfqn.markov.packed import column
from pfqn.numerics.arithmetic import Arithmetic, Array
from pfqn.structure.symmetry import Symmetry


class ChainLaw:
    """`fields` says where a state counts the jobs of (station, class), with -1 for all classes."""

    def __init__(
        self,
        states: Array,
        probabilities: Array,
        fields: Mapping[tuple[int, int], Array],
        most: Sequence[int],
        symmetry: Symmetry | None = None,
        arithmetic: Arithmetic | None = None,
    ) -> None:
        self.states, self.probabilities, self.fields = states, probabilities, fields
        self.most, self.symmetry = most, symmetry
        self.arithmetic = arithmetic or Arithmetic()

    def counts(self, station: int, job_class: int = -1) -> Array:
        if (station, job_class) not in self.fields:
            return np.zeros(len(self.states), np.int64)
        return column(self.states, self.fields[station, job_class])

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        like = [station]
        if self.symmetry:
            like = np.flatnonzero(self.symmetry.orbits == self.symmetry.orbits[station]).tolist()
        marginal = np.zeros(self.most[station] + 1, self.probabilities.dtype)
        for i in like:
            counts = self.counts(i, -1 if job_class is None else job_class)
            np.add.at(marginal, counts, self.probabilities)
        return self.arithmetic.published(np.minimum(marginal / len(like), 1))

    def probability(self, counts: dict[int, int]) -> Any:
        images = self.symmetry.images if self.symmetry else [np.arange(len(self.most))]
        total = sum(self._chance({int(g[i]): n for i, n in counts.items()}) for g in images)
        return self.arithmetic.published(np.array([min(total / len(images), 1)])).item()

    def _chance(self, counts: dict[int, int]) -> Any:
        """Among twins, the wanted counts are draws without replacement from those in the state."""
        weights = self.probabilities
        for twins in self.symmetry.twins if self.symmetry else ():
            wanted, left = Counter(counts.pop(i) for i in twins if i in counts), len(twins)
            for count, times in wanted.items():
                having = sum((self.counts(i) == count).astype(np.int32) for i in twins)
                for drawn in range(times):
                    weights = weights * np.maximum(having - drawn, 0) / left
                    left -= 1
        fits = np.ones(len(weights), dtype=bool)
        for i, count in counts.items():
            fits &= self.counts(i) == count
        return weights[fits].sum()
