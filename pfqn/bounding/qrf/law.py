"""A point of the linear program, read as a distribution."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.bounding.qrf.program import Program
from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array


class PairLaw:
    def __init__(self, program: Program, values: Array) -> None:
        self.program, self.values = program, np.append(values, 0)

    def _marginal(self, *stations: int) -> Array:
        model = self.program.model
        total = np.sum(
            [self.values[self.program.unknowns(c, *stations)] for c in model.contexts], axis=0
        )
        shape = [n for i in stations for n in (model.most[i] + 1, len(model.queues[i].ending))]
        marginal: Array = total.reshape(shape).sum(axis=tuple(range(1, len(shape), 2)))
        return marginal / marginal.sum()  # type: ignore[no-any-return]

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        return self._marginal(station)

    def probability(self, counts: dict[int, int]) -> Any:
        if len(counts) > 2:
            raise NotApplicableError(
                "This method has the joint probabilities of two stations only."
            )
        if any(n > self.program.model.most[i] for i, n in counts.items()):
            return 0.0
        return float(self._marginal(*counts)[tuple(counts.values())]) if counts else 1.0
