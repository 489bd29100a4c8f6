"""The method `simulation` for a time. The run and its warm-up are those of a solve."""

from __future__ import annotations

import warnings

import numpy as np

from pfqn.dynamics.timer import SOJOURN, WAITING, Timer
from pfqn.errors import NotApplicableError, PfqnWarning, TimeLimitError
from pfqn.simulation.bins import Binned
from pfqn.simulation.estimates import Estimate
from pfqn.simulation.solver import run_until
from pfqn.structure.view import View

# If so many jobs start a time and none ends it, the run is given up.
_MOST_IN_VAIN = 1e6


def simulate_time(view: View, timer: Timer, seed: int, precision: float) -> Binned:
    _require_whole_jobs(view, timer)
    scale = timer.scale(view)

    def law_of(estimate: Estimate, doubt: str | None = None) -> Binned | None:
        bins, left_out = (estimate.kept.totals[key] for key in ("bins", "left_out"))
        return Binned(bins, left_out.sum(), scale, doubt) if bins.any(axis=(1, 2)).all() else None

    def reached(estimate: Estimate) -> float:
        if law := law_of(estimate):
            return law.precision
        is_hopeless = not estimate.kept.totals["bins"].any()
        return (
            0 if is_hopeless and estimate.kept.totals["left_out"].sum() > _MOST_IN_VAIN else np.inf
        )

    estimate, _, head, steps = run_until(
        view, seed, precision, lambda own: reached(own) <= precision, timer=timer
    )
    with view.budget.suspended():
        law = law_of(estimate, estimate.doubt)
    if law is None and reached(estimate):
        raise TimeLimitError("The simulation has timed too few jobs.\n  Raise time_limit.")
    if law is None:
        raise NotApplicableError(
            f"In the simulation none of {_MOST_IN_VAIN:,.0f} jobs got there.\n"
            "  Check the routing. The method markov tells whether any ever does."
        )
    head = f"simulation: {law.jobs:,.0f} jobs timed in {head}, seed {seed}"
    if law.doubt:
        steps.append(f"there are no intervals, and the figures may be far off: {law.doubt}")
        warnings.warn(f"In the simulation {steps[-1]}.", PfqnWarning, stacklevel=6)
    else:
        head += f"; 95% intervals, within {law.precision:.2%} for the mean and the 95th percentile"
    if law.doubt or law.precision > precision:
        steps.append(f"the time limit came before a precision of {precision:.2%}")
    law.steps = (head, *steps)
    return law


def _require_whole_jobs(view: View, timer: Timer) -> None:
    """A task has a time at one station. Only a whole job has one from station to station."""
    stations = {view.station_of[p] for p in timer.pairs} | {timer.goal} - {-1}
    if not view.has_forks or timer.kind == SOJOURN:
        return
    inside = {name for name, _ in view.forks.with_tasks}
    for i in sorted(stations):
        settings = [view.setting(p, key) for p in view.at[i] for key in ("join", "tasks")]
        splits = any(settings) or any(view.choices[p] == "fork" for p in view.at[i])
        is_one_visit = timer.kind == WAITING or (len(stations) == 1 and timer.goal >= 0)
        if splits or (view.names[i] in inside and not is_one_visit):
            raise NotApplicableError(
                f"A job is split into tasks at {view.names[i]}, so it has no one time there.\n"
                "  Name stations before the fork and after the join, or ask for the sojourn time."
            )
