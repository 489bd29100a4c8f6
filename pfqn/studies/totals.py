"""Which totals to try: the given one, or the least that meets a goal."""

from __future__ import annotations

import math
from bisect import bisect_left
from copy import copy
from typing import Any

from pfqn.bounding.flow_limits import throughput_limit
from pfqn.model.features import BASIC, CALENDAR_FAILURES
from pfqn.numerics.budget import past_the_limit
from pfqn.structure.stability import conserves_jobs
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import range_of
from pfqn.studies.decisions import Split
from pfqn.studies.points import UNSOLVED
from pfqn.studies.scoring import NO_TIME, TIE, Score, Scorer, best_of
from pfqn.studies.splits import Splitter

# One solve may take this share of the time; beyond that, the search is left too few.
_EXACT_SHARE = 1 / 20
_MOST_TOTAL = 10**9
# Doubling the room has stopped helping once it gains less than this share.
_STALLED = 1e-4
_LATEST_CHANGE, _MOST_SCANNED = 100_000, 200
# A target that nothing meets is answered with one example: its seconds, and its spare places.
_FOR_AN_EXAMPLE, _AMPLE = 1.0, 8


class Search:
    """Each method gives the best score that it found, and whether that is proved."""

    def __init__(self, scorer: Scorer) -> None:
        self.scorer, self.splitter, self.goal = scorer, Splitter(scorer), scorer.goal
        self.fewest = sum(scorer.least)
        self.is_monotone = self.splitter.order is not None
        self.notes: list[str] = []
        self.is_hopeless, self.is_at_limit, self.top = False, False, _MOST_TOTAL
        task, allowed = scorer.task, self.scorer.budget.seconds
        self.tasks = [task]
        if task.options["method"] == "auto" and not task.options.get("exact"):
            share = (
                _EXACT_SHARE if scorer.chosen else max(_EXACT_SHARE, 0.5 / len(scorer.populations))
            )
            options = task.options | {"time_limit": max(0.5, share * allowed)}
            choices: list[dict[str, Any]] = [{"exact": True}]
            choices += [{"method": "decomposition"}] * (not task.service_level)
            choices += [{"method": "simulation"}]
            ladder = [options | own for own in choices]
            self.tasks = [
                task._replace(options=own, fallbacks=tuple(ladder[k + 1 :]))
                for k, own in enumerate(ladder)
            ]

    def start(self, total: int, *others: Split) -> Score | None:
        """The even split, or one of the others if that is better.

        Its neighbours are tried first by the method that the even split needed.
        """
        even = self.scorer.decision.even(total)
        if len(self.tasks) > 1 and self.scorer.is_long_line:
            self.scorer.task = self.tasks[1]
            # The others go first, in case there is time for only one.
            found = self.scorer.scores([*others, even])
            if any(own.is_solved for own in found) or self.scorer.budget.seconds <= 0:
                return best_of(found) if found else None
        self.scorer.task = self.tasks[0]
        found = self.scorer.scores([even])
        if found and not self.scorer.populations:
            method = found[0].outcome.method
            used = (own for own in self.tasks if own.options["method"] == method)
            self.scorer.task = next(used, self.tasks[0])
            self.scorer.remember(found[0])
        return best_of(found + self.scorer.scores(others)) if found else None

    def _known(self) -> Score:
        if not self.scorer.known:
            raise past_the_limit("Not one allocation is solved")
        return best_of(self.scorer.known.values())

    def best(self, total: int) -> tuple[Score, bool]:
        decision = self.scorer.decision
        given = [decision.given] * decision.admits(decision.given, total)
        start = self.start(total, *given)
        is_unsolved = not (start and (start.is_solved or start.is_certain))
        if (
            given
            and is_unsolved
            and self.scorer.budget.seconds <= 0
            and not self.scorer.populations
        ):
            return self.scorer.score(decision.given, None, NO_TIME), False
        start = start or self._known()
        if given and (own := self.scorer.scores(given)) and not start.beats(own[0]):
            start = own[0]  # no change is proposed for no gain
        return self.splitter.exhausted(self.splitter.searched(start))

    def least(self, most: int | None) -> tuple[Score, bool]:
        tried, scaled = dict[int, Score](), self.scorer.decision.scaled

        def meets(total: int) -> bool:
            near = sorted(tried, key=lambda own: abs(own - total))[:1]
            rough = (tried[own] for own in near if tried[own].outcome.exact is False)
            if start := self.start(total, *(scaled(own.split, total) for own in rough)):
                tried[total] = self.splitter.searched(start, until_met=True)
            return start is not None and tried[total].meets(self.goal)

        useful = sum(map(min, self.scorer.ample, self.scorer.decision.most))
        top = min(max(useful, self.fewest), _MOST_TOTAL if most is None else most)
        if obstacle := self._obstacle():
            self.notes.append(obstacle)
            self.is_hopeless, budget = True, self.scorer.budget
            self.scorer.budget = budget.part(min(1, _FOR_AN_EXAMPLE / max(budget.seconds, 1e-9)))
            self.tasks = [own.within(_FOR_AN_EXAMPLE / 3) for own in self.tasks]
            roomy = self.fewest + _AMPLE * len(self.scorer.least)
            return self.start(min(top, roomy) if most is None else top) or self._known(), False
        self.top = top
        below, total = self.fewest - 1, self.fewest
        while not meets(total):
            gain = _gain(tried.get(below), tried.get(total))
            stalls = most is None and top == _MOST_TOTAL and gain < _STALLED
            stalls = stalls and not (total < _LATEST_CHANGE and self._changes_from(total))
            if total == top or stalls or self.scorer.budget.seconds < 0:
                best = best_of(tried.values() or [self._known()])
                if best.outcome.exact is False:  # its search may have been cut short
                    best = self.splitter.searched(best)
                if total == useful and self.scorer.decides_servers:
                    self.notes.append("more servers would exceed the capacities or the population")
                if total == top < _MOST_TOTAL:
                    return self._downwards(best, top + 1)
                # Where the rates change with the jobs, a total that was skipped may be the best.
                # So it is where more room makes the jobs stay longer.
                may_fall = self.goal.limits_time and not self.scorer.decides_servers
                may_fall = may_fall or self._changes_from(self.fewest)
                end = min(total, _MOST_SCANNED) if may_fall else None
                best, is_proved = self._downwards(best, end)
                return best, is_proved and best.meets(self.goal)
            below, total = total, min(top, 2 * total - self.fewest + len(self.scorer.least))
        bisect_left(range(total), True, below + 1, key=meets)
        total = min(own for own, score in tried.items() if score.meets(self.goal))
        return self._downwards(tried[total], total)

    def _changes_from(self, total: int) -> bool:
        """Whether a rate factor changes beyond a station's even share of this total."""
        if self.scorer.decides_servers:
            return False
        view, decision = self.scorer.tightest, self.scorer.decision
        count = sum(decision.capacities(decision.even(total))) // max(len(decision.chosen), 1)
        scalings = (g for i in self.scorer.chosen for p in view.at[i] for g in view.speed(p))
        return not all(range_of(view, scaling, count, math.inf).is_steady for scaling in scalings)

    def rounding_decides(self, best: Score) -> bool:
        """Whether the target is the very limit, which a larger design need only come near to."""
        jobs, servers = best.population or self.scorer.view.jobs, self.scorer.view.servers
        is_least = sum(best.split) == self.fewest and not self.scorer.populations
        return self.is_at_limit and not (
            is_least or (jobs <= servers).all() or best.figures.get("loss") == 0
        )

    def _obstacle(self) -> str | None:
        """Why no allocation can meet the goal, if the servers and the routing alone show that."""
        scorer, goal, view = self.scorer, self.goal, self.scorer.view
        jobs = max(scorer.populations, default=view.jobs)
        fastest = copy(scorer.tightest)
        if scorer.decides_servers:
            fastest.servers = fastest.servers.copy()
            fastest.servers[scorer.chosen] = UNLIMITED
        limit = throughput_limit(fastest, scorer.reference, jobs)
        through = throughput_limit(fastest, None, jobs) if scorer.arrivals else 0
        # Finite buffers only come near to the limit, if some service may take any time.
        is_finite = all(
            i in scorer.chosen or s.saturated or view.room[i] < UNLIMITED
            for i, s in enumerate(view.stations)
        )
        is_random = all(
            s.service and s.service.kind not in ("deterministic", "uniform") for s in view.stations
        )
        stays_below = self.is_monotone and is_finite and is_random and not view.is_closed
        margin = -TIE / 1000 if stays_below and (view.size > 1 or scorer.arrivals) else TIE
        self.is_at_limit = abs((goal.throughput or 0) / limit - 1) <= TIE if limit else False
        what = "population" if not scorer.chosen else scorer.decision.noun
        if (goal.throughput or 0) > limit * (1 + margin):
            return f"no {what} gives a throughput above {limit:.6g}"
        if goal.loss is not None and scorer.arrivals and not scorer.sources:
            lowest = 1 - through / scorer.arrivals
            if lowest > TIE and goal.loss < lowest * (1 - margin):
                return f"no {what} brings the loss below {lowest:.6g}"
        if goal.response_time is not None and goal.response_time < (work := self._work()) * (
            1 - TIE
        ):
            return f"no {what} brings the response time below {work:.6g}, the time in service"
        return None

    def _work(self) -> float:
        """The mean time that a job is served, where every job follows its whole route; else 0."""
        view = self.scorer.tightest
        is_open = all(chain.population is None for chain in view.chains)
        is_plain = view.is_within(BASIC | CALENDAR_FAILURES) and view.has_routing
        if not (is_open and is_plain and conserves_jobs(view)) or any(map(view.speed, view.pairs)):
            return 0
        return float(view.loads.sum() / sum(view.arrival_rates.values()))

    def _downwards(self, best: Score, end: int | None) -> tuple[Score, bool]:
        """Enumerate the totals below `end`. Where room only helps, one failure speaks for all."""
        is_proved = end is not None
        for total in range((end or 0) - 1, self.fewest - 1, -1):
            floor = (self.goal.throughput or 0) if best.meets(self.goal) else 0
            start = self.start(total)
            found, is_proved = self.splitter.exhausted(start, floor) if start else (best, False)
            if found.meets(self.goal) or not (best.meets(self.goal) or best.beats(found)):
                best = found
            if not is_proved or (self.is_monotone and not found.meets(self.goal)):
                break
        if best.meets(self.goal) and self.start(sum(best.split)):
            same = self.scorer.scores([best.split])
            found = self.splitter.exhausted(self.splitter.searched(same[0]))[0] if same else best
            best = found if found.meets(self.goal) else best
        return best, is_proved and best.is_certain


def _gain(before: Score | None, after: Score | None) -> float:
    """While no split is stable or free of deadlock, more room may still change that."""
    if after is None or after.outcome.status in UNSOLVED:
        return 0
    if before is None or before.merit == -math.inf:
        return (
            math.inf if sum(after.split) < 200 * len(after.split) or after.merit > -math.inf else 0
        )
    return (after.merit - before.merit) / (abs(before.merit) or 1)
