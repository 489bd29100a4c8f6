"""The best way to split one total among the stations: by a local search, and by enumeration."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations, islice, pairwise, permutations

import numpy as np

from pfqn.bounding.monotone import MARGIN, ORDERLY, line_throughput, monotone_order
from pfqn.errors import NotApplicableError, TimeLimitError
from pfqn.studies.decisions import Split
from pfqn.studies.scoring import Score, Scorer, best_of

_BATCH = 32
_MOST_STEPS = 10
_MOST_SPLITS = 2_000_000
# With more stations than this, only the most promising transfers are tried.
_FEW = 5
# Bounds and equivalences are expected to leave no more than this share to be solved.
_HOPE = 0.1
# A smaller gain by an approximation is far within its error, and not worth more steps of that size.
_NOISE = 2e-5
# The same, where a search by simulation goes on from the answer.
_BEFORE_POLISHING = 2e-4
# The steps along a long line's gradient, and how many lie between two designs that are scored.
_CLIMBS, _SCORED = 48, 4
# The first as a share of a buffer, and each later one as a share of the one before.
_FIRST_STEP, _SHORTER = 0.15, 0.94


def splits_of(least: Split, total: int) -> Iterator[Split]:
    """Stars and bars."""
    places = total - sum(least) + len(least) - 1
    for bars in combinations(range(places), len(least) - 1) if least else ():
        gaps = pairwise((-1, *bars, places))
        yield tuple(low + b - a - 1 for low, (a, b) in zip(least, gaps, strict=True))


def _moved(split: Split, changes: dict[int, int]) -> Split:
    return tuple(room + changes.get(k, 0) for k, room in enumerate(split))


class Splitter:
    """`pruned` counts the splits that a bound ruled out."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.least = scorer, scorer.least
        # A mechanism that matters only with more jobs or more room must be an orderly one too.
        is_orderly = set(scorer.view.mechanisms) <= {*ORDERLY, None}
        # More room or more servers can make the jobs stay longer.
        is_orderly &= not (scorer.decides_servers or scorer.goal.limits_time)
        self.order = monotone_order(scorer.tightest) if is_orderly else None
        # A line that loses nothing has one throughput, whatever its buffers.
        self._ranks_by_flow = (
            bool(scorer.sources) or scorer.tightest.refuses[scorer.view.entries].any()
        )
        self._parts: dict[tuple[int, Split], float] = {}
        self.pruned = 0

    def searched(self, start: Score, until_met: bool = False) -> Score:
        """Move room from one station to another while that helps, in ever smaller steps."""
        scorer = self.scorer
        is_rough = start.is_solved and scorer.task.options["method"] == "decomposition"
        by_flow = not (scorer.decides_servers or scorer.goal.limits_time)
        best, spare = start, sum(start.split) - sum(self.least)
        step = max(1, spare // max(1, 3 * len(self.least)))
        if is_rough and by_flow and scorer.is_long_line:
            return self._climbed(start, until_met)
        is_polished = is_rough and by_flow and scorer.simulates and not scorer.goal.is_set
        least_gain = _BEFORE_POLISHING if is_polished and scorer.fluid else _NOISE
        while (
            step
            and self.scorer.budget.seconds > 0
            and not (until_met and best.meets(self.scorer.goal))
        ):
            better = best_of([best, *self.scorer.scores(self._transfers(best.split, step))])
            noise = 0 if better.outcome.exact else least_gain * abs(better.merit)
            gains = better.beats(best) and better.merit - noise > best.merit
            if until_met and gains and self._is_far(best, better):
                return better
            best, step = better, step if gains else step // 2
        return best

    def _climbed(self, best: Score, until_met: bool) -> Score:
        """Move room at all buffers at once, to where one decomposition shows it is worth most.

        A step often only moves the bottleneck, so each is taken whether it gains or not.
        """
        scorer, total = self.scorer, sum(best.split)
        assert scorer.fluid is not None
        # Fractions of a place are kept, so that small steps add up.
        spare = np.subtract(best.split, self.least).astype(float)
        direction, mean = 0 * spare, spare.mean()
        with suppress(TimeLimitError, NotApplicableError), scorer.budget.enforced("The search"):
            for k in range(_CLIMBS if mean else 0):
                if scorer.budget.seconds <= 0 or (until_met and best.meets(scorer.goal)):
                    break
                worths, weights = scorer.fluid.worths(spare), spare + mean / 2
                direction = (direction + np.tanh(worths - np.average(worths, weights=weights))) / 2
                spare = np.maximum(spare + _FIRST_STEP * _SHORTER**k * weights * direction, 0)
                spare *= mean / spare.mean()
                if k % _SCORED == _SCORED - 1:
                    split = scorer.decision.scaled(spare + self.least, total)
                    best = best_of([best, *scorer.scores([split])])
        return best

    def _is_far(self, before: Score, after: Score) -> bool:
        """Whether an approximation would need too many such steps to reach the throughput."""
        lack = (self.scorer.goal.throughput or 0) - after.throughput
        is_rough = before.is_solved and not (after.outcome.exact or self.scorer.goal.limits_time)
        return is_rough and lack > _MOST_STEPS * (after.throughput - before.throughput) > 0

    def _transfers(self, split: Split, step: int) -> Iterator[Split]:
        givers = [k for k, low in enumerate(self.least) if split[k] - step >= low]
        if len(split) <= _FEW:
            pairs = (own for own in permutations(range(len(split)), 2) if own[0] in givers)
            yield from (_moved(split, {i: -step, j: step}) for i, j in pairs)
            return
        givers, takers = (
            self._ranked(split, givers, -step),
            self._ranked(split, [*range(len(split))], step),
        )
        yield from (
            _moved(split, {i: -step, j: step}) for i in givers[:4] for j in takers[:4] if i != j
        )
        for count in (2**power for power in range(1, (len(givers) // 2).bit_length())):
            changes = dict.fromkeys(givers[:count], -step) | dict.fromkeys(takers[:count], step)
            if sum(changes.values()) == 0:
                yield _moved(split, changes)

    def _ranked(self, split: Split, positions: list[int], change: int) -> list[int]:
        trials = {_moved(split, {k: change}): k for k in positions}
        scores = sorted(self.scorer.scores(trials), key=lambda own: -own.merit)
        return [trials[own.split] for own in scores]

    def exhausted(self, best: Score, floor: float = 0) -> tuple[Score, bool]:
        """The best at this total, and whether that is proved. Below `floor`, nothing matters."""
        scorer, total = self.scorer, sum(best.split)
        count = (
            math.comb(total - sum(self.least) + len(self.least) - 1, len(self.least) - 1)
            if self.least
            else 0
        )
        needed = min(count, _MOST_SPLITS) * scorer.seconds / max(1, scorer.solves)
        prunes = self.order or scorer.twins or min(scorer.ample, default=total) < total
        if not best.outcome.exact and best.is_solved:  # nothing can be proved, so it must be quick
            needed, prunes = needed / _HOPE**2, False
        if count > _MOST_SPLITS or needed * (_HOPE if prunes else 1) > self.scorer.budget.seconds:
            return best, False
        remaining, is_proved = splits_of(self.least, total), best.is_certain
        while batch := list(islice(remaining, _BATCH)):
            level = max(floor, best.throughput)
            open_ = [own for own in batch if scorer.is_known(own) or not self._is_below(own, level)]
            scores = scorer.scores(open_)
            self.pruned += len(batch) - len(open_)
            is_proved &= len(scores) == len(open_)
            best, is_proved = (
                best_of([best, *scores]),
                is_proved and all(s.is_certain for s in scores),
            )
            if self.scorer.budget.seconds < 0:
                return best, False
        return best, is_proved

    def _is_below(self, split: Split, level: float) -> bool:
        """Whether some stretch of a line, never starved or blocked, is already slower."""
        view, order = self.scorer.view, self.order
        if not order or view.is_closed or len(order) < 3 or not self._ranks_by_flow:
            return False
        rooms = view.room.copy()
        rooms[self.scorer.chosen] = self.scorer.decision.capacities(split)
        for length in range(2, min(max(2, len(order) - 2), 4) + 1):
            for first in range(len(order) - length + 1):
                part = order[first : first + length]
                own = (int(view.servers[part[0]]), *rooms[part[1:]].tolist())
                if (first, own) not in self._parts:
                    found = line_throughput(self.scorer.tightest, part, list(own), False)
                    self._parts[first, own] = next(found, math.inf)
                if self._parts[first, own] * (1 + MARGIN) < level:
                    return True
        return False
