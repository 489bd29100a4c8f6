"""The last steps of an allocation: the best few designs, and the proposal beside the model."""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pfqn.errors import TimeLimitError
from pfqn.model.network import Network
from pfqn.studies.decisions import Split
from pfqn.studies.measuring import is_precise, measured, score_of, simulated
from pfqn.studies.pairing import Ratio, finite_line, ratio_of, side_by_side
from pfqn.studies.polishing import Polisher
from pfqn.studies.scoring import NO_TIME, Score
from pfqn.studies.totals import Search

# The shares of the time that is left, for choosing among the best few and for the last comparison.
_CHOOSING, _COMPARING = 0.45, 0.9
# A gain of throughput is found to this share of `precision`.
_OF_A_GAIN = 0.05
_RUNNERS_UP, _MOST_BY_EVENTS = 2, 3
# The model as given may take this long past the time limit.
_MOMENT = 0.3
# The seconds for a design that only stands as an example, since none can meet the target.
_FOR_AN_EXAMPLE = 1.0


class Gain(NamedTuple):
    """The share by which the `measure` of the proposal is better than that of the model."""

    measure: str
    value: float
    interval: tuple[float, float] | None


class Compared(NamedTuple):
    before: Score
    after: Score
    gain: Gain | None


class Comparison:
    """Its steps go to the notes of the search. It leaves so many `spare` seconds."""

    def __init__(self, search: Search, spare: float) -> None:
        self.search, self.scorer, budget = search, search.scorer, search.scorer.view.budget
        self.budget = budget._replace(deadline=budget.deadline - spare)
        self._networks: dict[tuple[Split, int | None], Network] = {}
        options = search.tasks[0].options
        self.seed, self.precision = options.get("seed") or 0, options.get("precision", 0.01)
        self.simulates = self.scorer.simulates

    def chosen(self, best: Score) -> Score:
        """The best by simulation among a few. The search's own stays unless another beats it."""
        if best.outcome.exact or not (best.is_solved and self.simulates and self.scorer.chosen):
            return best
        self.scorer.budget = self.budget.part(_CHOOSING / 4)
        designs = self._shortlist(best)
        if len(designs) < 2 or self.budget.seconds <= 0:
            return best
        how = f"by {best.outcome.method} were simulated with common random numbers"
        if finite_line(self._network(best), self.budget):
            polisher = Polisher(self.scorer, self.seed, self.precision, self.budget.part(_CHOOSING))
            polisher.search([own.split for own in designs])
            if polisher.best is None:
                return best
            more = polisher.simulated - len(designs)
            self.search.notes.append(
                f"the best {len(designs)} {how}" + f", and then {more:,} more" * (more > 0)
            )
            self.scorer.budget = self.budget
            return next(iter(self.scorer.scores([polisher.best])), best)
        designs = designs[:_MOST_BY_EVENTS]
        if (winner := self._by_intervals(designs)) is None:
            return best
        self.search.notes.append(f"the best {len(designs)} {how}")
        return designs[winner]

    def _shortlist(self, best: Score) -> list[Score]:
        """The runners-up differ by a place or two, so some designs lie further off, in case the
        approximation errs: towards the model as given, and towards and away from an even split.
        """
        decision, total = self.scorer.decision, sum(best.split)
        rivals = [own for own in self.scorer.known.values() if decision.admits(own.split, total)]
        rivals.sort(key=lambda own: -own.merit)
        splits = [own.split for own in rivals[: _RUNNERS_UP + 1]]
        steps = [(decision.even(total), share) for share in (0.25, 0.5, -0.2)]
        if decision.admits(decision.given, total):
            steps += [(decision.given, 0.5), (decision.given, 1)]
        splits += [self._towards(best.split, *step) for step in steps]
        others = self.scorer.scores(dict.fromkeys(own for own in splits if own != best.split))
        return [best, *sorted((own for own in others if own.is_solved), key=lambda s: -s.merit)]

    def _towards(self, split: Split, other: Split, share: float) -> Split:
        moved = np.maximum(split + share * np.subtract(other, split), self.scorer.least)
        return self.scorer.decision.scaled(moved, sum(split))

    def _by_intervals(self, designs: list[Score]) -> int | None:
        seconds = _CHOOSING * self.budget.seconds / len(designs)
        found = [self._simulated(own, self._network(own), seconds, self.seed) for own in designs]
        known = {k: own.ends() for k, own in enumerate(found) if own.intervals}
        if 0 not in known:  # it may turn out to be overloaded
            is_unfit = found[0].is_certain and not found[0].is_solved
            return max(known, key=lambda k: found[k].merit) if known and is_unfit else None
        merit = self.scorer.merit
        leader = max(known, key=lambda k: merit(known[k][0]))
        return leader if merit(known[leader][0]) > merit(known[0][1]) else 0

    def beside_the_model(self, best: Score) -> Compared:
        """A simulation here has random numbers of its own, so the choice does not flatter it."""
        scorer, seed = self.scorer, (self.seed + 1) % 2**64
        if self.search.is_hopeless:
            self.budget = self.budget.part(min(1, _FOR_AN_EXAMPLE / max(self.budget.seconds, 1e-9)))
        given = scorer.score(scorer.decision.given, None, NO_TIME)
        networks = [scorer.view.network, self._network(best)]
        is_same = best.split == given.split and best.population in (None, scorer.view.jobs)
        is_rough = self.simulates and not best.outcome.exact
        may_pair = is_rough and self.budget.seconds > 0
        found = self._paired(given, best, networks[is_same:], seed) if may_pair else None
        if found is None:
            after = best
            if is_rough and not best.intervals:
                seconds = _COMPARING * self.budget.seconds / (2 - is_same)
                after = self._simulated(best, networks[1], seconds, seed)
                after = after if after.intervals or after.is_certain else best
            before = after if is_same else self._as_given(given, seed)
            found = Compared(before, after, self._gain(before, after, is_same))
        if scorer.goal.is_set and best.intervals:
            return found._replace(after=best)  # the run that decided about the target stands
        if is_rough and found.after.is_solved and found.after.outcome.method != "simulation":
            self.search.notes.append("no simulation could confirm these figures in the time")
        is_open = not (scorer.goal.is_set or scorer.populations or best.outcome.exact)
        is_rival = is_open and scorer.decision.admits(given.split, sum(best.split))
        if is_rival and found.before.beats(found.after):
            self.search.notes.append("no design was seen to beat the model as given")
            return Compared(
                found.before, found.before, self._gain(found.before, found.before, True)
            )
        return found

    def _paired(
        self, given: Score, best: Score, networks: list[Network], seed: int
    ) -> Compared | None:
        """With one network, the proposal is the model as given."""
        scorer, budget = self.scorer, self.budget.part(_COMPARING)
        plans = [plan for own in networks if (plan := finite_line(own, budget))]
        if len(plans) < len(networks) or scorer.goal.service_level:
            return None
        measure, found = self._measure(best), None
        for estimates in side_by_side(plans, seed, self.precision):
            before = score_of(scorer, given, estimates[0].with_system())
            after = score_of(scorer, best, estimates[-1].with_system())
            ratio = ratio_of(estimates[-1], estimates[0], measure)
            found = Compared(before, after, _gain_of(measure, ratio))
            resolution = self.precision * (_OF_A_GAIN if measure == "throughput" else 0.5)
            (low, high), level = after.intervals[measure], after.figures[measure]
            if ratio.half_width <= resolution and (high - low) / 2 <= 4 * resolution * level:
                break
        return found

    def _as_given(self, given: Score, seed: int) -> Score:
        """By the first method of the search that can solve it; and not by decomposition, if a
        simulation can.
        """
        task, network, found = self.search.tasks[0], self.scorer.view.network, given
        budget = self.budget.extended(_MOMENT)
        for options in (task.options, *task.fallbacks):
            seconds = min(options.get("time_limit") or budget.seconds, budget.seconds / 2)
            if options["method"] == "simulation" or seconds <= 0:
                break
            with suppress(TimeLimitError), budget.enforced("The model as given"):
                found = measured(
                    self.scorer, given, network, None, **options | {"time_limit": seconds}
                )
            if found.is_solved or found.is_certain:
                break
        if found.is_certain or not self.simulates:
            return found
        better = self._simulated(given, network, _COMPARING * self.budget.seconds, seed)
        return better if better.intervals or better.is_certain or not found.is_solved else found

    def _simulated(self, design: Score, network: Network, seconds: float, seed: int) -> Score:
        def is_enough(found: Score) -> bool:
            return is_precise(self.scorer, found, self._measure(found))

        if seconds <= 0:
            return self.scorer.score(design.split, design.population, NO_TIME)
        return simulated(self.scorer, design, network, seconds, seed, is_enough)

    def _network(self, design: Score) -> Network:
        scorer, key = self.scorer, (design.split, design.population)
        if key == (scorer.decision.given, None):
            return scorer.view.network
        if key not in self._networks:
            self._networks[key] = scorer.task.network(scorer.point(*key))
        return self._networks[key]

    def _measure(self, design: Score) -> str:
        """Fewer losses are a gain of throughput, and a higher service level one of time."""
        is_flow = self.scorer.objective(design.figures) in ("throughput", "loss")
        return "throughput" if is_flow else "response_time"

    def _gain(self, before: Score, after: Score, is_same: bool) -> Gain | None:
        """The interval goes by the ends of the two, and so holds however they are correlated."""
        measure = self._measure(after)
        if not (before.figures.get(measure) and measure in after.figures):
            return None
        if (before.outcome.method == "decomposition") != (after.outcome.method == "decomposition"):
            return None  # the error of the one would pass for a gain
        ratio = after.figures[measure] / before.figures[measure]
        gain = _gain_of(measure, Ratio(ratio, 0))._replace(interval=None)
        are_known = all(own.outcome.exact or measure in own.intervals for own in (before, after))
        if is_same or not (are_known and (before.intervals or after.intervals)):
            return gain
        (low, high), (least, most) = (
            own.intervals.get(measure, (own.figures[measure],) * 2) for own in (after, before)
        )
        if not least:
            return gain
        ends = (_gain_of(measure, Ratio(own, 0)).value for own in (low / most, high / least))
        low, high = sorted(ends)
        return gain._replace(interval=(low, high))


def _gain_of(measure: str, ratio: Ratio) -> Gain:
    value = ratio.value - 1 if measure == "throughput" else 1 - ratio.value
    interval = value - ratio.half_width, value + ratio.half_width
    return Gain(measure, value, interval if ratio.half_width else None)
