"""Checking an allocation that approximations chose, by a method that can resolve its target."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfqn.errors import ModelError, NotApplicableError, PfqnWarning, TooLargeError
from pfqn.model.network import Network
from pfqn.planner.solving import request_of, run
from pfqn.results import Figures, Result
from pfqn.studies.points import Outcome, figures_of
from pfqn.studies.scoring import Score, Split, best_of
from pfqn.studies.totals import Search

# A simulation looks at its intervals many times, so they must clear the target by this factor.
_CLEARANCE = 1.5
# One check may take this share of the time that is left.
_SHARE = 0.3
_LEAST_SECONDS = 0.05


class Checked(NamedTuple):
    """`meets` is None where no method could tell."""

    score: Score
    meets: bool | None


class Confirmation:
    """Designs are numbered by their size: the total capacity, or else the population's position."""

    def __init__(self, search: Search, found: Score) -> None:
        self.search, self.scorer, self.found = search, search.scorer, found
        self.budget, self.checks = self.scorer.view.budget, dict[int, Checked]()
        self._is_exact_worth_trying = True
        if self.scorer.chosen:
            self.sizes, self.first = range(search.fewest, search.top + 1), sum(found.split)
        else:
            self.sizes = range(len(self.scorer.populations))
            self.first = self.scorer.populations.index(found.population or 0)

    def least(self) -> tuple[Checked, list[str]]:
        """The smallest design that is seen to meet the goal, or else the one that was found."""
        self.scorer.budget = self.budget
        below, size, step = self.sizes[0] - 1, self.first, 1
        while not self._meets(size):
            is_open = self.scorer.goal.is_met(self.found) or self.checks[size].meets is None
            if size == self.sizes[-1] or not is_open or self._is_late:
                return self.checks[self.first], []
            below, size, step = size, min(size + step, self.sizes[-1]), 2 * step
        step = 1
        while size - below > 1 and not self._is_late:
            trial = max(size - step, (below + size) // 2)
            below, size = (below, trial) if self._meets(trial) else (trial, size)
            step *= 2
        if size == self.sizes[0]:
            return self.checks[size], []
        smaller = self.checks.get(size - 1)
        what = "misses it" if smaller and smaller.meets is False else "could not be ruled out"
        return self.checks[size], [f"the next smaller design {what}"]

    @property
    def _is_late(self) -> bool:
        return _SHARE * self.budget.seconds < _LEAST_SECONDS

    def _meets(self, size: int) -> bool:
        self.checks[size] = self._checked(self._design(size))
        return bool(self.checks[size].meets)

    def _design(self, size: int) -> Score:
        """The one that was found, with places added or taken where that does best."""
        if size == self.first:
            return self.found
        if not self.scorer.chosen:
            return self.found._replace(population=self.scorer.populations[size])
        nearest = min(self.checks, key=lambda known: abs(known - size))
        best, count = self.checks[nearest].score, len(self.scorer.least)
        sign = 1 if size > nearest else -1
        self.scorer.budget = self.budget.part(_SHARE / 2)
        while gap := abs(size - sum(best.split)):
            splits = self._steps(best.split, sign * max(1, gap // count))
            scores = self.scorer.scores(splits) if len(splits) > 1 else []
            # With no time for a score, the smallest buffer grows and the largest shrinks.
            blind = min(splits, key=lambda own: sum(room**2 for room in own))
            best = best_of(scores) if len(scores) == len(splits) else best._replace(split=blind)
        return best

    def _steps(self, split: Split, change: int) -> list[Split]:
        rooms = (
            max(room + change, low) for room, low in zip(split, self.scorer.least, strict=True)
        )
        return [
            (*split[:k], new, *split[k + 1 :]) for k, new in enumerate(rooms) if new != split[k]
        ]

    def _checked(self, design: Score) -> Checked:
        scorer = self.scorer
        options = {
            k: v for k, v in scorer.task.options.items() if k in ("threads", "max_memory", "seed")
        }
        seconds = max(_SHARE * self.budget.seconds, _LEAST_SECONDS)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PfqnWarning)
                network = scorer.task.network(scorer.point(design.split, design.population))
                result = self._exactly(network, seconds, options) or run(
                    replace(
                        request_of(network, "simulation", time_limit=seconds, **options),
                        decides=lambda figures: self._verdict(design, figures) is not None,
                    )
                )
        except ModelError:  # it deadlocks, or is overloaded
            return Checked(design, False)
        except (NotApplicableError, TooLargeError):
            return Checked(design, None)
        figures = dict(figures_of(result))
        outcome = Outcome(
            "ok", "", result.method, result.exact, tuple(figures), [*figures.values()]
        )
        score = scorer.score(design.split, design.population, outcome)
        if result.exact:
            return Checked(score, scorer.goal.is_met(score))
        return Checked(score, self._verdict(design, result.stations.figures))

    def _exactly(self, network: Network, seconds: float, options: dict[str, Any]) -> Result | None:
        if self._is_exact_worth_trying:
            with suppress(NotApplicableError, TooLargeError):
                return run(request_of(network, exact=True, time_limit=seconds / 2, **options))
        self._is_exact_worth_trying = False
        return None

    def _verdict(self, design: Score, figures: Figures) -> bool | None:
        """Whether the goal is met, if that is the same at both ends of the intervals."""
        if not figures.intervals:
            return None
        names, verdicts = self.scorer.view.names, set()
        for side in (0, 1):
            ends: dict[str, float] = {}
            for measure, end in (("throughput", side), ("loss_rate", 1 - side)):
                column = figures.columns[measure]
                far = np.maximum(
                    column + _CLEARANCE * (figures.intervals[measure][:, end] - column), 0
                )
                ends |= {f"{name}.{measure}": own for name, own in zip(names, far, strict=True)}
            outcome = Outcome("ok", columns=tuple(ends), values=[*ends.values()])
            verdicts.add(self.scorer.goal.is_met(self.scorer.score(design.split, None, outcome)))
        return verdicts.pop() if len(verdicts) == 1 else None
