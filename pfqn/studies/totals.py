"""Which totals to try: the given one, or the least that meets a goal."""

from __future__ import annotations

import math
from bisect import bisect_left
from typing import Any

from pfqn.approximate.room import ceiling
from pfqn.catalog.form import Subject
from pfqn.studies.scoring import UNSOLVED, Score, Scorer, best_of
from pfqn.studies.splits import Splitter

# One solve may take this share of the time; beyond that, the search is left too few.
_EXACT_SHARE = 1 / 20
_MOST_TOTAL = 10**9
# Doubling the room has stopped helping once it gains less than this share.
_STALLED = 1e-4


class Search:
    """Each method gives the best score that it found, and whether that is proved."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.splitter, self.goal = scorer, Splitter(scorer), scorer.goal
        self.budget, self.fewest = scorer.layout.budget, sum(scorer.least)
        self.is_monotone = self.splitter.order is not None
        self.notes: list[str] = []
        task, allowed = scorer.task, self.budget.seconds
        self.tasks = [task]
        if task.options["method"] == "auto" and not task.options.get("exact"):
            share = _EXACT_SHARE if scorer.chosen else 1
            options = task.options | {"time_limit": max(0.5, share * allowed)}
            choices: list[dict[str, Any]] = [{"exact": True}]
            choices += [{"method": method} for method in ("decomposition", "simulation")]
            self.tasks = [task._replace(options=options | own) for own in choices]

    def _start(self, total: int) -> Score | None:
        """The even split, by the first method that can solve it. The search keeps that method."""
        found: list[Score] = []
        for task in self.tasks:
            self.scorer.task = task
            found = self.scorer.scores([self.splitter.even(total)])
            if not found or found[0].outcome.status not in UNSOLVED:
                break
        return found[0] if found else None

    def best(self, total: int) -> tuple[Score, bool]:
        start = self._start(total) or next(iter(self.scorer.known.values()))
        return self.splitter.exhausted(self.splitter.searched(start))

    def least(self, most: int | None) -> tuple[Score, bool]:
        tried: dict[int, Score] = {}

        def meets(total: int) -> bool:
            if start := self._start(total):
                tried[total] = self.splitter.searched(start, until_met=True)
            return start is not None and self.goal.is_met(tried[total])

        ample = sum(max(low, self.scorer.ample) for low in self.scorer.least)
        top = min(ample, _MOST_TOTAL if most is None else most)
        is_hopeless = self._is_hopeless()
        below, total = self.fewest - 1, self.fewest
        while not meets(total):
            gain = _gain(tried.get(below), tried.get(total))
            stalls = (
                most is None and top == _MOST_TOTAL and gain < (0.02 if is_hopeless else _STALLED)
            )
            if total == top or stalls or self.budget.seconds < 0:
                is_bounded = total == top < _MOST_TOTAL
                return self._downwards(best_of(tried.values()), top + 1 if is_bounded else None)
            below, total = total, min(top, 2 * total - self.fewest + len(self.scorer.least))
        bisect_left(range(total), True, below + 1, key=meets)
        total = min(own for own, score in tried.items() if self.goal.is_met(score))
        return self._downwards(tried[total], total)

    def _is_hopeless(self) -> bool:
        if not self.is_monotone or self.scorer.populations:
            return False
        limit, arrivals = ceiling(Subject(self.scorer.layout)), self.scorer.arrivals
        lowest = 1 - limit / arrivals if arrivals else 0
        if (self.goal.throughput or 0) >= limit:
            self.notes.append(f"no capacity gives a throughput above {limit:.6g}")
        elif self.goal.loss is not None and self.goal.loss <= lowest:
            self.notes.append(f"no capacity brings the loss below {lowest:.6g}")
        return bool(self.notes)

    def _downwards(self, best: Score, end: int | None) -> tuple[Score, bool]:
        """Enumerate the totals below `end`. Where room only helps, one failure speaks for all."""
        is_proved = end is not None
        for total in range((end or 0) - 1, self.fewest - 1, -1):
            floor = (self.goal.throughput or 0) if self.goal.is_met(best) else 0
            start = self._start(total)
            found, is_proved = self.splitter.exhausted(start, floor) if start else (best, False)
            if self.goal.is_met(found) or not (self.goal.is_met(best) or best.beats(found)):
                best = found
            if not is_proved or (self.is_monotone and not self.goal.is_met(found)):
                break
        if self.goal.is_met(best) and self._start(sum(best.split)):
            same = self.scorer.scores([best.split])
            found = self.splitter.exhausted(self.splitter.searched(same[0]))[0] if same else best
            best = found if self.goal.is_met(found) else best
        return best, is_proved and bool(best.outcome.exact)


def _gain(before: Score | None, after: Score | None) -> float:
    """While no split is stable or free of deadlock, more room may still change that."""
    if after is None or after.outcome.status in UNSOLVED:
        return 0
    if before is None or before.merit == -math.inf:
        return (
            math.inf if sum(after.split) < 200 * len(after.split) or after.merit > -math.inf else 0
        )
    return (after.merit - before.merit) / (abs(before.merit) or 1)
