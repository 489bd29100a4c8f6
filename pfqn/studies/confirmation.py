"""Checking an allocation that approximations chose, by a method that can resolve its target."""

from __future__ import annotations

from typing import NamedTuple

from pfqn.errors import ModelError
from pfqn.studies.decisions import Split
from pfqn.studies.goals import Goal
from pfqn.studies.measuring import is_precise, measured, simulated
from pfqn.studies.scoring import Score, best_of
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
    """Designs are numbered by their size: the total, or else the population's position."""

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
            is_open = self.found.meets(self.scorer.goal) or self.checks[size].meets is None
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
        scorer, seconds = self.scorer, max(_SHARE * self.budget.seconds, _LEAST_SECONDS)
        try:
            network = scorer.task.network(scorer.point(design.split, design.population))
        except ModelError:
            return Checked(design, False)
        found = None
        if self._is_exact_worth_trying:
            found = measured(scorer, design, network, exact=True, time_limit=seconds / 2)
            self._is_exact_worth_trying = found.is_certain
        if not (found and found.is_certain):
            seed = scorer.task.options.get("seed") or 0
            found = simulated(scorer, design, network, seconds, seed, self._is_settled)
        if not found.is_solved:  # if that is certain, it deadlocks or is overloaded
            return Checked(design, False if found.is_certain else None)
        meets = found.meets(scorer.goal) if found.is_certain else verdict(found, scorer.goal)
        return Checked(found, meets)

    def _is_settled(self, found: Score) -> bool:
        """Whether there is a verdict, or the design is too near to a target to wait for one."""
        goal = self.scorer.goal._replace(service_level=None)
        open_ = (m for m, own in goal.targets.items() if verdict(found, Goal(**{m: own})) is None)
        return verdict(found, goal) is False or all(
            is_precise(self.scorer, found, m) for m in open_
        )


def verdict(found: Score, goal: Goal) -> bool | None:
    """Whether the goal is met, if that is the same at both ends of the intervals."""
    if not found.intervals.keys() >= goal.targets.keys():
        return None
    worst, best = map(goal.is_reached, found.ends(_CLEARANCE))
    return worst if worst == best else None
