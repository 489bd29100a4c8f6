"""The method `simulation`: independent replications, in rounds that double in length.

Only the last two rounds count, so the first quarter of each replication is its warm-up. Once the
precision is near, that warm-up is long enough, and the run is only extended.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from contextlib import closing

import numpy as np

from pfqn.dynamics.start import OTHER_START
from pfqn.dynamics.timer import Timer
from pfqn.errors import (
    PfqnWarning,
    TimeLimitError,
)
from pfqn.markov.solver import on_order, quantities_of
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.progress import Progress
from pfqn.results import Figures, Law, Result
from pfqn.results.building import by_class
from pfqn.simulation.checks import (
    BadStartError,
    check_growth,
    is_cleared_of_deadlock,
    require_departures,
)
from pfqn.simulation.estimates import Estimate, precision_of
from pfqn.simulation.line_plan import LinePlan, line_plan
from pfqn.simulation.lines import LineLaw, LineRun
from pfqn.simulation.observed import ObservedLaw
from pfqn.simulation.plan import Plan
from pfqn.simulation.replications import REPLICATIONS, Round, Rounds, rounds_of, starts_of
from pfqn.structure.deadlock import may_deadlock
from pfqn.structure.stability import require_capacity
from pfqn.structure.view import View

_NEAR = 3


def simulate(
    view: View,
    seed: int = 0,
    precision: float = 0.01,
    decides: Callable[[Figures], bool] | None = None,
    by_events: bool = False,
) -> Result:
    """It runs until the intervals are within `precision`, or until they are such as `decides`.

    A line needs no event list, and has none unless `by_events`.
    """

    def is_done(estimate: Estimate) -> bool:
        if decides:
            return decides(estimate.with_system())
        return precision_of(estimate.figures()) <= precision

    estimate, law, head, steps = run_until(view, seed, precision, is_done, by_events)
    figures, head = estimate.figures(), f"simulation: {head}, seed {seed}"
    if estimate.doubt:
        steps.append(f"there are no intervals, and the figures may be far off: {estimate.doubt}")
        warnings.warn(f"In the simulation {steps[-1]}.", PfqnWarning, stacklevel=7)
    else:
        reached = precision_of(figures)
        head += f"; 95% intervals, within {reached:.2%} for throughputs and queue lengths"
    if estimate.doubt or not is_done(estimate):
        steps.append(f"the time limit came before a precision of {precision:.2%}")
    if may_deadlock(view):
        steps.append("no deadlock came in this run, but the structure does not rule out a rare one")
    return Result(
        method="simulation",
        exact=False,
        product_form=None,
        steps=(head, *steps),
        stations=by_class(view, estimate.with_system, law),
        delay_stations=view.delays,
    )


def run_until(
    view: View,
    seed: int,
    precision: float,
    is_done: Callable[[Estimate], bool],
    by_events: bool = False,
    timer: Timer | None = None,
) -> tuple[Estimate, Law, str, list[str]]:
    """With the law, what was run, and any further steps. With a `timer`, the jobs are timed."""
    line = None if by_events else line_plan(view, timer=timer)
    if line and LineRun.size_of(line) <= view.budget.memory:
        return _by_recursion(line, seed, precision, is_done)
    plan = Plan(quantities_of(view), timer)
    require_capacity(view)
    steps = on_order(view)
    try:
        rounds = rounds_of(plan, seed, starts_of(view))
        estimate, events = _extended(view, rounds, precision, is_done, True)
    except BadStartError as error:
        rounds = rounds_of(plan, seed, [error.counts] * REPLICATIONS)
        estimate, events = _extended(view, rounds, precision, is_done, False)
        steps.append(OTHER_START)
    law = ObservedLaw(estimate.kept.histogram, view.most_at)
    return estimate, law, f"{events:,} events in {REPLICATIONS} replications", steps


def _extended(
    view: View,
    rounds: Rounds,
    precision: float,
    is_done: Callable[[Estimate], bool],
    checks_deadlock: bool,
) -> tuple[Estimate, int]:
    """A network that may deadlock is watched in every round, so its rounds go on doubling."""
    with closing(rounds):
        if may_deadlock(view):
            return _run(view, rounds, precision, is_done, checks_deadlock)
        estimate, events = _run(view, rounds, precision, _nearly(is_done, precision), False)
        while estimate.doubt or not is_done(estimate):
            try:
                latest, events = rounds.send(estimate.kept.duration * _lack(estimate, precision))
            except StopIteration:
                break
            growth = check_growth(view, estimate.kept, latest, np.zeros(view.size))
            with view.budget.suspended():
                estimate = _doubting(Estimate.of(view, estimate.kept, latest, precision), growth)
    require_departures(view, estimate.kept)
    return estimate, events


def _nearly(is_done: Callable[[Estimate], bool], precision: float) -> Callable[[Estimate], bool]:
    return lambda own: is_done(own) or precision_of(own.figures()) <= _NEAR * precision


def _lack(estimate: Estimate, precision: float) -> float:
    """The share by which a run is to be extended."""
    lacking = (precision_of(estimate._replace(doubt=None).figures()) / precision) ** 2
    return 1 if estimate.doubt or lacking <= 1 else min(max(1.1 * lacking - 1, 0.2), 2)


def _doubting(estimate: Estimate, growth: Array) -> Estimate:
    if estimate.doubt or not growth.any():
        return estimate
    name = estimate.view.names[int(np.argmax(growth))]
    return estimate._replace(doubt=f"the queue at {name} was still growing")


def _by_recursion(
    plan: LinePlan, seed: int, precision: float, is_done: Callable[[Estimate], bool]
) -> tuple[Estimate, Law, str, list[str]]:
    require_capacity(plan.view)
    run, view = LineRun(plan, seed), plan.view
    estimate, _ = _run(view, run.rounds(), precision, _nearly(is_done, precision), False)
    kept = 0.75 * run.parts
    while estimate.doubt or not is_done(estimate):
        more = kept * _lack(estimate, precision)
        if not (latest := run.within_the_limit(more)):
            break
        with view.budget.suspended():
            estimate, kept = Estimate.of(view, estimate.kept, latest, precision), kept + more
    head = (
        f"{run.services:,} services in {estimate.replications} replications of the line's recursion"
    )
    steps = [] if plan.is_random else ["no time is random, and the line starts empty"]
    return estimate, LineLaw(plan.view, seed, run.parts), head, steps


def _run(
    view: View,
    coming: Iterable[tuple[Round, int]],
    precision: float,
    is_done: Callable[[Estimate], bool],
    checks_deadlock: bool,
) -> tuple[Estimate, int]:
    progress = Progress()
    rounds: list[Round] = []
    growth, found = np.zeros(view.size), None
    checks_deadlock &= may_deadlock(view)
    for latest, events in coming:
        checks_deadlock = checks_deadlock and not is_cleared_of_deadlock(view, latest)
        rounds = [*rounds[-2:], latest]
        if len(rounds) < 3:
            continue
        growth = check_growth(view, rounds[-2], latest, growth)
        with view.budget.suspended():
            estimate = _doubting(Estimate.of(view, rounds[-2], latest, precision), growth)
        found = estimate, events
        progress.show(f"simulating: {events:,} events")
        if is_done(estimate._replace(doubt=None)):
            require_departures(view, estimate.kept)
            if not estimate.doubt:
                break
    if found is None:
        raise TimeLimitError("The simulation did not get through its warm-up.\n  Raise time_limit.")
    require_departures(view, found[0].kept)
    return found
