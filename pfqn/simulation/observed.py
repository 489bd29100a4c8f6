"""The distribution of the jobs at each station, as a simulation has seen it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array


class ObservedLaw(NamedTuple):
    histogram: Array
    most: list[int]

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        times = self.histogram[station]
        if job_class is not None or times[-1]:
            raise NotApplicableError(
                f"The simulation records whole stations, up to {len(times) - 2:,} jobs."
            )
        length = (
            self.most[station] + 1
            if self.most[station] < len(times)
            else len(np.trim_zeros(times, "b"))
        )
        shares: Array = times[:length] / times.sum()
        return shares

    def probability(self, counts: dict[int, int]) -> Any:
        if len(counts) > 1:
            raise NotApplicableError("The simulation records no joint probabilities.")
        chances = [self.distribution(i)[n : n + 1].sum() for i, n in counts.items()]
        return float(np.prod(chances))
