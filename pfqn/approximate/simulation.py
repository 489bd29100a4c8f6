"""The method `simulation`: independent replications, in rounds that double in length.

Only the last two rounds count, so the first quarter of each replication is its warm-up.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfqn.approximate.estimates import Estimate, precision_of
from pfqn.approximate.plan import Plan
from pfqn.approximate.replications import REPLICATIONS, Round, rounds_of, starts_of
from pfqn.dynamics.start import OTHER_START, has_other_starts, undecided
from pfqn.dynamics.state import Counts
from pfqn.errors import (
    Fault,
    NotApplicableError,
    PfqnWarning,
    TimeLimitError,
    TooLargeError,
    UndecidedError,
    UnstableError,
    listing,
)
from pfqn.markov.solver import on_order, quantities_of, running_start
from pfqn.model.arithmetic import Array
from pfqn.model.deadlock import Deadlock, may_deadlock
from pfqn.model.flows import Flows, relief
from pfqn.model.graph import lightest_cycle
from pfqn.model.layout import UNLIMITED, Layout
from pfqn.model.places import Places
from pfqn.model.progress import Progress
from pfqn.model.totals import by_station
from pfqn.results import Figures, Result, Stations

_GROWING_JOBS = 5000


class _BadStartError(Exception):
    """The start leads to a deadlock that the running network, with these counts, never meets."""

    def __init__(self, counts: Counts) -> None:
        self.counts = counts


def simulate(
    layout: Layout,
    seed: int = 0,
    precision: float = 0.01,
    decides: Callable[[Figures], bool] | None = None,
) -> Result:
    """It runs until the intervals are within `precision`, or until they are such as `decides`."""
    quantities = quantities_of(layout)
    plan, flows = Plan(quantities), Flows(quantities.places)
    flows.require_capacity()
    is_done = decides or (lambda figures: precision_of(figures) <= precision)
    steps = on_order(flows.places)
    try:
        estimate, events = _run(
            plan, flows, seed, starts_of(flows.places), precision, is_done, True
        )
    except _BadStartError as error:
        estimate, events = _run(
            plan, flows, seed, [error.counts] * REPLICATIONS, precision, is_done, False
        )
        steps.append(OTHER_START)
    figures = estimate.figures()
    head = f"simulation: {events:,} events in {REPLICATIONS} replications, seed {seed}"
    if estimate.doubt:
        steps.append(f"there are no intervals, and the figures may be far off: {estimate.doubt}")
        warnings.warn(f"In the simulation {steps[-1]}.", PfqnWarning, stacklevel=7)
    else:
        reached = precision_of(figures)
        head += f"; 95% intervals, within {reached:.2%} for throughputs and queue lengths"
    if estimate.doubt or not is_done(figures):
        steps.append(f"the time limit came before a precision of {precision:.2%}")
    if may_deadlock(layout):
        steps.append("no deadlock came in this run, but the structure does not rule out a rare one")
    classes = dict.fromkeys(layout.network.classes, figures)
    if len(classes) > 1:
        classes = {name: estimate.figures(r) for r, name in enumerate(classes)}
    law = ObservedLaw(estimate.kept.histogram, flows.places.most_at)
    return Result(
        method="simulation",
        exact=False,
        product_form=None,
        steps=(head, *steps),
        stations=Stations(layout.names, figures, law, classes),
        delay_stations=layout.delays,
    )


def _run(
    plan: Plan,
    flows: Flows,
    seed: int,
    starts: list[Counts],
    precision: float,
    is_done: Callable[[Figures], bool],
    checks_deadlock: bool,
) -> tuple[Estimate, int]:
    places, progress = flows.places, Progress()
    rounds: list[Round] = []
    growth, found = np.zeros(flows.layout.size), None
    checks_deadlock &= may_deadlock(flows.layout)
    for latest, events in rounds_of(plan, seed, starts):
        checks_deadlock = checks_deadlock and not _is_cleared_of_deadlock(places, latest)
        rounds = [*rounds[-2:], latest]
        if len(rounds) < 3:
            continue
        growth = _check_growth(flows, rounds[-2], latest, growth)
        with flows.layout.budget.suspended():
            estimate = Estimate.of(flows, rounds[-2], latest, precision)
        if growth.any() and not estimate.doubt:
            name = flows.layout.names[int(np.argmax(growth))]
            estimate = estimate._replace(doubt=f"the queue at {name} was still growing")
        found = estimate, events
        progress.show(f"simulating: {events:,} events")
        if is_done(estimate._replace(doubt=None).figures()):
            _require_departures(places, estimate.kept)
            if not estimate.doubt:
                break
    if found is None:
        raise TimeLimitError("The simulation did not get through its warm-up.\n  Raise time_limit.")
    _require_departures(places, found[0].kept)
    return found


def _check_growth(flows: Flows, before: Round, latest: Round, growth: Array) -> Array:
    """For how many rounds each queue with no limit has grown in proportion to the time."""
    places, layout = flows.places, flows.layout
    first, second = (
        by_station(places, own.totals)["jobs"].mean(axis=0) / own.duration
        for own in (before, latest)
    )
    endless = (np.array(places.most_at) >= UNLIMITED) & (second > 1)
    growth = np.where(endless & (second > 1.7 * first), growth + 1, 0)
    for i in np.flatnonzero((growth >= 4) & (second > _GROWING_JOBS)).tolist():
        # More jobs may bring more speed; and with no blocking, the loads have been checked.
        is_free = flows.conserves_jobs() and not layout.refusable.any()
        if is_free or layout.servers[i] > second[i] or any(map(places.speed, places.at[i])):
            continue
        name = layout.names[i]
        cause = f"the network seems unstable: the queue grew steadily, past {second[i]:,.0f} jobs."
        fix = relief(places.layout, i, blocked=bool(latest.totals["wasted"].any()))
        raise UnstableError(Fault(f"stations.{name}", cause, fix), places.network.source)
    return growth


def _require_departures(places: Places, kept: Round) -> None:
    """Jobs that stay at one place for a whole replication, or for as long as any was there."""
    totals = kept.totals
    going = np.where(places.only_loops, totals["leaving"], totals["moving"])
    is_stuck = ((totals["jobs"] > (1 - 1e-9) * kept.duration) & (going == 0)).any(axis=0)
    is_stuck |= totals["jobs"].any(axis=0) & ~totals["leaving"].any(axis=0)
    if stuck := [places.name(p) for p in np.flatnonzero(is_stuck).tolist()]:
        raise NotApplicableError(
            f"In the simulation jobs never left {listing(stuck)}: they are stuck, or far slower "
            "than the rest.\n  The method markov tells which."
        )


def _is_cleared_of_deadlock(places: Places, latest: Round) -> bool:
    """Examine stations that did no useful work for a whole round, and wait for each other.

    They may only wait for a very slow one. The chain decides, unless there is none to wait for.
    """
    layout, totals = places.layout, by_station(places, latest.totals)
    stuck = (totals["useful"] == 0) & (totals["jobs"] > 0) & (totals["leaving"] == 0)
    for k in np.flatnonzero(stuck.any(axis=1)):
        own = np.append(stuck[k], False)
        arcs = layout.successors(layout.moves & own[layout.senders] & own[layout.targets])
        cycle, is_still = (
            lightest_cycle(arcs, [1] * layout.size, layout.size),
            not totals["useful"][k].any(),
        )
        if not (cycle or is_still):
            continue
        counts = np.bincount(places.station[:-1], latest.counts[k], layout.size).astype(int)
        stations = cycle or np.flatnonzero(stuck[k]).tolist()
        deadlock = Deadlock(stations, int(counts[stations].sum()), tuple(counts.tolist()))
        is_shut = own[layout.targets[layout.moves & own[layout.senders]]].all()
        if (is_still or is_shut) and not (has_other_starts(places) or layout.limits):
            raise deadlock.error(layout)
        try:
            with layout.budget.part(0.5).enforced("The chain"):
                start = running_start(layout)
        except UndecidedError:
            raise
        except (NotApplicableError, TooLargeError) as error:
            raise undecided(places, deadlock, str(error).partition("\n")[0]) from None
        if start is None:
            return True
        raise _BadStartError(start)
    return False


class ObservedLaw(NamedTuple):
    histogram: Array
    most: list[int]

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        times = self.histogram[station]
        if job_class is not None or times[-1]:
            raise NotApplicableError(
                f"The simulation records whole stations, up to {len(times) - 2:,} jobs."
            )
        length = (
            self.most[station] + 1
            if self.most[station] < len(times)
            else len(np.trim_zeros(times, "b"))
        )
        shares: Array = times[:length] / times.sum()
        return shares

    def probability(self, counts: dict[int, int]) -> Any:
        if len(counts) > 1:
            raise NotApplicableError("The simulation records no joint probabilities.")
        chances = [self.distribution(i)[n : n + 1].sum() for i, n in counts.items()]
        return float(np.prod(chances))
