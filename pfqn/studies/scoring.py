"""How good an allocation of capacities is. Equivalent allocations are solved once."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from pfqn.errors import Fault, ModelError, TimeLimitError
from pfqn.model.schema import EXIT
from pfqn.numerics.progress import Progress
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.symmetry import find_symmetry
from pfqn.structure.view import View
from pfqn.studies.points import UNSOLVED, Outcome, Point, Task
from pfqn.studies.study import outcomes
from pfqn.studies.workers import Workers

Split = tuple[int, ...]
# Scores that differ by less than this share are equal, within the error of an exact solve.
TIE = 1e-9
# The share of the time that a search by approximations gets.
_SEARCHING = 0.5
# A first answer may take this long past the time limit.
_MOMENT = 0.4


class Score(NamedTuple):
    """A higher `merit` is better. `loss` is the share of the offered jobs that is lost.

    A deadlock or an overload makes a score as `is_certain` as an exact figure does.
    """

    merit: float
    split: Split
    population: int | None
    throughput: float
    loss: float | None
    outcome: Outcome
    is_certain: bool

    def beats(self, other: Score) -> bool:
        return self.merit - TIE * abs(self.merit) > other.merit


class Goal(NamedTuple):
    throughput: float | None = None
    loss: float | None = None

    @property
    def is_set(self) -> bool:
        return self != (None, None)

    def is_met(self, score: Score) -> bool:
        fast = score.throughput >= (self.throughput or 0) * (1 - TIE / 1000)
        safe = self.loss is None or (score.loss or 0) <= self.loss * (1 + TIE / 1000)
        return score.outcome.status == "ok" and fast and safe


class Scorer:
    """`tightest` has the least room at the `chosen` stations. `task` may change its method."""

    def __init__(
        self,
        view: View,
        tightest: View,
        task: Task,
        chosen: list[int],
        populations: list[int],
        reference: int | None,
        goal: Goal,
        workers: Workers,
    ) -> None:
        self.view, self.tightest = view, tightest
        self.task, self.chosen, self.workers = task, chosen, workers
        self.budget = view.budget
        self._shortened, self.has_an_answer = view.budget.part(_SEARCHING), False
        self.populations, self.goal = populations, goal
        self.reference = 0 if reference is None and view.is_closed else reference
        self.least = tuple(least_capacity(int(view.servers[i])) for i in chosen)
        # No station can tell a capacity above this from any other.
        self.ample = max(populations, default=view.jobs) + 1
        self.sources = [name for name, s in view.network.stations.items() if s.saturated]
        limits = [view.limits, *view.class_limits.values()]
        is_steady = not any(own and (own.max or own.arrival_factors) for own in limits)
        has_inflow = is_steady and not view.is_closed
        self.arrivals = float(sum(view.arrival_rates.values())) if has_inflow else None
        if self.arrivals is None and (goal.loss is not None or self.reference is None):
            if goal.loss is not None:
                raise ModelError(Fault("loss", "it needs an open network with steady arrivals."))
            cause = "arrivals depend on the population, so a station must stand for the throughput."
            raise ModelError(Fault("reference", cause, "Name one."))
        self.twins = self._twins()
        self.known: dict[tuple[str, Split], Score] = {}
        self.solves, self.seconds, self.progress = 0, 0.0, Progress()

    def _twins(self) -> list[list[int]]:
        """The positions in a split whose stations can be exchanged."""
        view, position = self.tightest, {i: k for k, i in enumerate(self.chosen)}
        if view.has_classes or view.regions or view.adaptive.any():
            return []
        colours, arcs = [], []
        for i, station in enumerate(view.stations):
            routing = dict(station.routing or {})
            own = replace(station, routing=None), routing.pop(EXIT, None), i in position
            colours.append((*own, i == self.reference))
            arcs.append({view.index[name]: share for name, share in routing.items()})
        symmetry = find_symmetry(colours, arcs)
        twins = symmetry.twins if symmetry else []
        return [[position[i] for i in own] for own in twins if own[0] in position]

    def _standard(self, split: Split) -> Split:
        own = [min(room, max(self.ample, low)) for room, low in zip(split, self.least, strict=True)]
        for positions in self.twins:
            for k, room in zip(positions, sorted(own[k] for k in positions), strict=True):
                own[k] = room
        return tuple(own)

    def point(self, split: Split, population: int | None = None) -> Point:
        names = (f"stations.{self.view.names[i]}.capacity" for i in self.chosen)
        jobs = {} if population is None else {"population": population}
        return dict(zip(names, split, strict=True)) | jobs

    def remember(self, score: Score) -> None:
        """As one of the present method."""
        self.known[self.task.options["method"], self._standard(score.split)] = score

    def is_known(self, split: Split) -> bool:
        return (self.task.options["method"], self._standard(split)) in self.known

    def scores(self, splits: Iterable[Split]) -> list[Score]:
        """Once time is up, only those that are known."""
        splits, method, budget = list(splits), self.task.options["method"], self.budget
        new = list(dict.fromkeys(self._standard(own) for own in splits if not self.is_known(own)))
        jobs: list[int | None] = [*self.populations] or [None]
        points = [self.point(split, n) for split in new for n in jobs]
        found: dict[int, dict[int, Score]] = {}
        began, has_time = time.monotonic(), budget.seconds > 0 or not self.has_an_answer
        with suppress(TimeLimitError), budget.extended(_MOMENT).enforced("The search"):
            for batch in outcomes(self.view.network, self.task, points * has_time, self.workers):
                for k, outcome in batch:
                    which, j = divmod(k, len(jobs))
                    own = found.setdefault(which, {})
                    own[j] = self.score(new[which], jobs[j], outcome)
                    if len(own) == len(jobs):
                        self._keep(method, found.pop(which), True)
                self.progress.show(f"allocating: {self.solves:,} allocations solved")
                if budget.seconds < 0 and (
                    self.has_an_answer or time.monotonic() > began + _MOMENT
                ):
                    break
        for own in found.values():
            self._keep(method, own, False)
        self.seconds += time.monotonic() - began
        keys = ((split, (method, self._standard(split))) for split in splits)
        return [self.known[key]._replace(split=split) for split, key in keys if key in self.known]

    def _keep(self, method: str, scores: dict[int, Score], is_whole: bool) -> None:
        best = self._best([scores[j] for j in sorted(scores)])
        if not is_whole:
            best = best._replace(is_certain=False)
        self.known[method, best.split], self.solves = best, self.solves + 1
        if best.outcome.status == "ok":
            self.has_an_answer = True
            if self.goal.is_set and not best.outcome.exact:  # the answer will have to be checked
                self.budget = min(self.budget, self._shortened, key=lambda own: own.deadline)

    def _best(self, scores: list[Score]) -> Score:
        """Among populations: the least that meets the goal, or else the best."""
        meeting = (own for own in scores if self.goal.is_set and self.goal.is_met(own))
        best = best_of(scores)
        chosen = next(meeting, best)
        # One population that could not be solved exactly leaves the best one unknown.
        is_certain = all(own.is_certain for own in scores)
        return chosen._replace(merit=best.merit, is_certain=is_certain)

    def score(self, split: Split, population: int | None, outcome: Outcome) -> Score:
        if outcome.status != "ok":
            return Score(
                -math.inf, split, population, 0, None, outcome, outcome.status not in UNSOLVED
            )
        figures, names = outcome.figures(), self.view.names
        lost = sum(figures[f"{name}.loss_rate"] for name in names)
        offered = (self.arrivals or 0) + sum(figures[f"{s}.throughput"] for s in self.sources)
        loss = None if self.arrivals is None else lost / offered
        flow = offered - lost
        if self.reference is not None:
            flow = figures[f"{names[self.reference]}.throughput"]
        # Rare losses tell apart what the throughput no longer can.
        by_loss = self.goal.loss is not None or (self.reference is None and not self.sources)
        merit = -loss if by_loss and loss is not None else flow
        outcome = outcome._replace(columns=(), values=())
        return Score(merit, split, population, flow, loss, outcome, bool(outcome.exact))


def least_capacity(servers: int) -> int:
    return 1 if servers == UNLIMITED else servers


def best_of(scores: Iterable[Score]) -> Score:
    """The first, among equals."""
    best, *others = scores
    for own in others:
        best = own if own.beats(best) else best
    return best
