"""A search by simulation for the buffers of a line, from the best few that decomposition found.

A search by an approximation drifts to where that is too hopeful. A few steps along the simulated
gradient take that back.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pfqn.errors import TimeLimitError
from pfqn.numerics.budget import Budget
from pfqn.studies.decisions import Split
from pfqn.studies.pairing import Ratio, finite_line, throughput_ratios
from pfqn.studies.scoring import Scorer

# The services that one design gets at a precision of 1%.
_SERVICES = 2.5e7
_MOST_ROUNDS, _MOST_IDLE = 5, 2
_STEPS = (0.25, 0.5, 1, 2)
# A round is idle if it gains less than this share of the precision.
_RESOLUTION = 0.005
# The share of the last direction that the next keeps, which averages out its noise.
_MOMENTUM = 0.6


class Polisher:
    """`best` is None until some designs have been compared. Each comparison has a new seed."""

    def __init__(self, scorer: Scorer, seed: int, precision: float, budget: Budget) -> None:
        self.scorer, self.precision, self.budget = scorer, precision, budget
        self.seeds = iter(
            np.random.SeedSequence(seed).generate_state(2 * _MOST_ROUNDS + 1).tolist()
        )
        self.best: Split | None = None
        self.simulated, self._direction = 0, np.zeros(len(scorer.least))

    def search(self, shortlist: list[Split]) -> None:
        """Until the time is up, at the latest."""
        with suppress(TimeLimitError), self.budget.enforced("The search"):
            self._choose(shortlist)
            idle, has_gradient = 0, not (self.scorer.decides_servers or self.scorer.is_long_line)
            for _ in range(_MOST_ROUNDS * has_gradient):
                is_idle = self._choose(self._ahead()) < _RESOLUTION * self.precision
                idle = (idle + 1) * is_idle
                if idle == _MOST_IDLE:
                    break

    def _choose(self, splits: list[Split]) -> float:
        """Keep the first, unless another is seen to be better. Gives the gain."""
        ratios = self._ratios(splits)
        k = max(range(len(splits)), key=lambda k: ratios[k].value - ratios[k].half_width / 2)
        self.best = splits[k]
        return ratios[k].value - 1

    def _ahead(self) -> list[Split]:
        """The best so far, and designs that move room to where one more place is worth most."""
        assert self.best is not None
        best, least = self.best, np.array(self.scorer.least)
        spare = np.array(best) - least
        more = np.eye(len(best), dtype=int) * max(1, int(spare.mean() / 4))
        ratios = self._ratios([best, *(tuple((best + own).tolist()) for own in more)])
        worth = np.array([own.value - 1 for own in ratios[1:]])
        if (level := worth @ spare / max(spare.sum(), 1)) <= 0:
            return [best]
        direction = np.clip(worth / level - 1, -1, 1) * (spare + spare.mean() / 2)
        self._direction = direction = direction + _MOMENTUM * self._direction
        moved = (least + np.maximum(spare + step * direction, 0) for step in _STEPS)
        return [
            *dict.fromkeys([best, *(self.scorer.decision.scaled(own, sum(best)) for own in moved)])
        ]

    def _ratios(self, splits: Sequence[Split]) -> list[Ratio]:
        scorer, seed = self.scorer, next(self.seeds)
        if len(splits) == 1:
            return [Ratio(1, 0)]
        plans = (finite_line(scorer.task.network(scorer.point(own)), self.budget) for own in splits)
        found = throughput_ratios(
            plans, seed, _SERVICES * (0.01 / self.precision) ** 2, len(splits)
        )
        self.simulated += len(splits)
        return found
