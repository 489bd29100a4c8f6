"""How good an allocation is. Equivalent allocations are solved once."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from pfqn.errors import Fault, ModelError, TimeLimitError
from pfqn.model.features import BASIC, CALENDAR_FAILURES
from pfqn.model.schema import EXIT
from pfqn.numerics.progress import Progress
from pfqn.results.flows import reference_of
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.symmetry import find_symmetry
from pfqn.structure.view import View
from pfqn.studies.decisions import Capacities, Servers, Split
from pfqn.studies.fluid_lines import FluidDesigns
from pfqn.studies.goals import SIGNS, Goal, Performance
from pfqn.studies.points import UNSOLVED, Outcome, Point, Task
from pfqn.studies.study import outcomes
from pfqn.studies.workers import Workers

# Scores that differ by less than this share are equal, within the error of an exact solve.
TIE = 1e-9
# With these features alone, the stations' flows tell what the network loses and passes.
_PLAIN = BASIC | CALENDAR_FAILURES
# The share of the time that a search by approximations gets.
_SEARCHING = 0.5
# A first answer may take this long past the time limit.
_MOMENT = 0.4
_LONG = 60
NO_TIME = Outcome("too large", "there was no time left to solve it.")


class Score(NamedTuple):
    """A higher `merit` is better. `figures` has those of the SIGNS that are known.

    A deadlock or an overload makes a score as `is_certain` as an exact figure does.
    """

    merit: float
    split: Split
    population: int | None
    figures: Performance
    intervals: Mapping[str, tuple[float, float]]
    outcome: Outcome
    is_certain: bool

    @property
    def throughput(self) -> float:
        return self.figures.get("throughput", 0)

    @property
    def is_solved(self) -> bool:
        return self.outcome.status == "ok"

    def beats(self, other: Score) -> bool:
        return self.merit - TIE * abs(self.merit) > other.merit

    def meets(self, goal: Goal) -> bool:
        return self.is_solved and goal.is_reached(self.figures)

    def ends(self, factor: float = 1) -> tuple[Performance, Performance]:
        """The worst and the best figures within the intervals, which are widened by the factor."""
        worst, best = dict(self.figures), dict(self.figures)
        for name, interval in self.intervals.items():
            ends = [max(worst[name] + factor * (end - worst[name]), 0) for end in interval]
            worst[name], best[name] = ends[:: SIGNS[name]]
        return worst, best


class Scorer:
    """`tightest` has the least at the chosen stations. `task` may change its method."""

    def __init__(
        self,
        decision: Capacities,
        tightest: View,
        task: Task,
        populations: list[int],
        reference: int | None,
        goal: Goal,
        workers: Workers,
    ) -> None:
        self.decision, self.view, self.tightest = decision, decision.view, tightest
        self.task, self.chosen, self.least = task, decision.chosen, decision.least
        view, self.workers = self.view, workers
        self.budget = view.budget
        self._shortened, self.has_an_answer = view.budget.part(_SEARCHING), False
        self.populations, self.goal = populations, goal
        may_simulate = task.options["method"] in ("auto", "simulation")
        self.simulates = may_simulate and not task.options.get("exact")
        if reference is None and view.is_closed:
            reference = view.index.get(view.network.reference or "", 0)
        self.reference = reference
        self.ample = decision.ample(max(populations, default=view.jobs))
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

    @property
    def decides_servers(self) -> bool:
        return isinstance(self.decision, Servers)

    def _twins(self) -> list[list[int]]:
        """The positions in a split whose stations can be exchanged."""
        view, position = self.tightest, {i: k for k, i in enumerate(self.chosen)}
        if view.has_classes or view.regions or view.adaptive.any() or not view.is_within(_PLAIN):
            return []
        colours, arcs = [], []
        for i, station in enumerate(view.stations):
            routing = dict(station.routing or {})
            own = replace(station, routing=None), routing.pop(EXIT, None), i in position
            colours.append((*own, i == self.reference, i == self._timed_at))
            arcs.append({view.index[name]: share for name, share in routing.items()})
        symmetry = find_symmetry(colours, arcs)
        twins = symmetry.twins if symmetry else []
        return [[position[i] for i in own] for own in twins if own[0] in position]

    @cached_property
    def _timed_at(self) -> int | None:
        """The station at which the cycles of a closed network are timed."""
        return reference_of(self.view, self.view.chains[0]) if self.view.is_closed else None

    def _standard(self, split: Split) -> Split:
        own = list(map(min, split, self.ample))
        for positions in self.twins:
            for k, room in zip(positions, sorted(own[k] for k in positions), strict=True):
                own[k] = room
        return tuple(own)

    def point(self, split: Split, population: int | None = None) -> Point:
        return self.decision.point(split) | (
            {} if population is None else {"population": population}
        )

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
        found: dict[int, dict[int, Score]] = {}
        began, has_time = time.monotonic(), budget.seconds > 0 or not self.has_an_answer
        with suppress(TimeLimitError), budget.extended(_MOMENT).enforced("The search"):
            for batch in self._outcomes(new * has_time, jobs):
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

    def _outcomes(
        self, splits: list[Split], jobs: list[int | None]
    ) -> Iterator[list[tuple[int, Outcome]]]:
        if self.task.options["method"] == "decomposition" and self.fluid:
            return ([(k, self.fluid.outcome(own))] for k, own in enumerate(splits))
        points = [self.point(split, n) for split in splits for n in jobs]
        return outcomes(self.view.network, self.task, points, self.workers)

    @cached_property
    def fluid(self) -> FluidDesigns | None:
        return None if self.goal.service_level else FluidDesigns.of(self.decision, self.tightest)

    @property
    def is_long_line(self) -> bool:
        """No exact method can solve it, and there is no time to try its buffers one by one."""
        return self.view.size > _LONG and self.fluid is not None

    def _keep(self, method: str, scores: dict[int, Score], is_whole: bool) -> None:
        best = self._best([scores[j] for j in sorted(scores)])
        if not is_whole:
            best = best._replace(is_certain=False)
        self.known[method, best.split], self.solves = best, self.solves + 1
        if best.is_solved:
            self.has_an_answer = True
            if (self.goal.is_set or self.simulates) and not best.outcome.exact:
                # The answer will have to be checked.
                self.budget = min(self.budget, self._shortened, key=lambda own: own.deadline)

    def _best(self, scores: list[Score]) -> Score:
        """Among populations: the least that meets the goal, or else the best."""
        meeting = (own for own in scores if self.goal.is_set and own.meets(self.goal))
        best = best_of(scores)
        chosen = next(meeting, best)
        # One population that could not be solved exactly leaves the best one unknown.
        is_certain = all(own.is_certain for own in scores)
        return chosen._replace(merit=best.merit, is_certain=is_certain)

    def score(self, split: Split, population: int | None, outcome: Outcome) -> Score:
        if outcome.status != "ok":
            is_certain = outcome.status not in UNSOLVED
            return Score(-math.inf, split, population, {}, {}, outcome, is_certain)
        columns = outcome.figures()
        figures, intervals = self._performance(columns), {}
        if any(name.endswith("_low") for name in columns):
            worst, best = (self._performance(columns, side) for side in (-1, 1))
            # A service level is found apart, and has its own interval or none.
            others = any(name.endswith(".throughput_low") for name in columns)
            ranged = [
                m for m in figures if (f"{m}_low" in columns if m == "service_level" else others)
            ]
            intervals = {m: (min(worst[m], best[m]), max(worst[m], best[m])) for m in ranged}
        outcome = outcome._replace(columns=(), values=())
        is_certain = bool(outcome.exact) and self.goal.targets.keys() <= figures.keys()
        return Score(
            self.merit(figures), split, population, figures, intervals, outcome, is_certain
        )

    def _performance(self, columns: dict[str, float], side: int = 0) -> dict[str, float]:
        """At the better ends of the intervals if `side` is 1, and at the worse if it is -1."""

        def read(column: str, sign: int = 1) -> float:
            return columns.get(column + ("", "_high", "_low")[side * sign], columns[column])

        view = self.view
        found = {name: read(name, sign) for name, sign in SIGNS.items() if name in columns}
        if self.arrivals is None:
            found.pop("loss", None)
        elif view.is_within(_PLAIN) or not found.keys() >= {"throughput", "loss"}:
            kinds = [m for m in ("loss_rate", "abandon_rate") if f"{view.names[0]}.{m}" in columns]
            lost = sum(read(f"{name}.{kind}", -1) for name in view.names for kind in kinds)
            offered = self.arrivals + sum(read(f"{name}.throughput") for name in self.sources)
            found |= {"throughput": offered - lost, "loss": lost / (offered or 1)}
        if self.reference is not None:
            found["throughput"] = read(f"{view.names[self.reference]}.throughput")
        if "response_time" not in found and view.is_one_closed_class:
            at = self._timed_at or 0
            counted = (
                n for i, n in enumerate(view.names) if i != at or view.servers[i] < UNLIMITED
            )
            if cycles := read(f"{view.names[at]}.throughput"):
                found["response_time"] = (
                    sum(read(f"{n}.queue_length", -1) for n in counted) / cycles
                )
        return found

    def objective(self, figures: Performance) -> str:
        """The measure that ranks designs with figures like these."""
        goal = self.goal
        if goal.limits_time and not goal.limits_flow:
            return "service_level" if goal.response_time is None else "response_time"
        if goal.loss is not None:
            return "loss"
        if self.reference is not None or self.sources or "loss" not in figures:
            return "throughput"
        # Rare losses tell apart what the throughput no longer can.
        return "loss" if figures["loss"] or "response_time" not in figures else "response_time"

    def merit(self, figures: Performance) -> float:
        """A design that is too slow for its target is below all that are not."""
        lateness, name = self.goal.lateness(figures), self.objective(figures)
        if self.goal.limits_time and not self.goal.limits_flow:
            return -lateness
        if lateness > 1:
            return -lateness
        if name == "response_time":
            return 1 / figures[name] if figures[name] else 0
        return SIGNS[name] * figures[name]


def best_of(scores: Iterable[Score]) -> Score:
    """The first, among equals."""
    best, *others = scores
    for own in others:
        best = own if own.beats(best) else best
    return best
