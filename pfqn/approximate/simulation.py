"""The method `simulation`: independent replications, in rounds that double in length.

Only the last two rounds count, so the first quarter of each replication is its warm-up. Each has
its own stream of random numbers, so the threads change nothing.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.runtime import Watch
from pfqn._kernels.simulator import Replication
from pfqn.approximate.plan import Plan
from pfqn.dynamics.start import first_counts
from pfqn.errors import (
    Fault,
    NotApplicableError,
    PfqnWarning,
    TimeLimitError,
    UnstableError,
    listing,
)
from pfqn.markov.solver import on_order, quantities_of
from pfqn.model.arithmetic import Array
from pfqn.model.deadlock import Deadlock, may_deadlock
from pfqn.model.flows import Flows, relief
from pfqn.model.graph import lightest_cycle
from pfqn.model.layout import UNLIMITED, Layout
from pfqn.model.places import Places
from pfqn.model.progress import Progress
from pfqn.model.totals import TOTALS, by_station, columns_of
from pfqn.results import Figures, Result, Stations

REPLICATIONS = 16
_STUDENT = 2.1314495455597757  # its 97.5% point, for 15 degrees of freedom
_BYTES_PER_JOB = 100
# A measure far below the largest of its kind is held to the precision of this share of that.
_FLOOR = 0.05
_GROWING_JOBS = 5000


class Round(NamedTuple):
    """`totals` are integrals over the `duration`, by replication and place."""

    duration: float
    totals: dict[str, Array]
    histogram: Array
    counts: Array

    def merged(self, other: Round) -> Round:
        totals = {key: own + other.totals[key] for key, own in self.totals.items()}
        return Round(
            self.duration + other.duration, totals, self.histogram + other.histogram, self.counts
        )


def simulate(layout: Layout, seed: int = 0, precision: float = 0.01) -> Result:
    quantities = quantities_of(layout)
    places, flows = quantities.places, Flows(quantities.places)
    flows.require_capacity()
    rounds: list[Round] = []
    growth, progress = np.zeros(layout.size), Progress()
    for latest, services in _rounds(Plan(quantities), seed):
        _check_deadlock(places, latest)
        rounds = [*rounds[-2:], latest]
        if len(rounds) < 3:
            continue
        growth = _check_growth(places, rounds[-2], latest, growth)
        kept = latest.merged(rounds[-2])
        figures = _figures(places, flows, kept, None)
        reached = _reached(figures)
        is_warm = _is_warm(places, rounds[-2], latest, precision)
        progress.show(f"simulating: {services:,} events, within {reached:.2%}")
        if reached <= precision and is_warm and not growth.any():
            break
    if len(rounds) < 3:
        raise TimeLimitError("The simulation did not get through its warm-up.\n  Raise time_limit.")
    _require_departures(places, kept)
    steps = [
        f"simulation: {services:,} events in {REPLICATIONS} replications, seed {seed}; "
        f"95% intervals, within {reached:.2%} for throughputs and queue lengths",
        *on_order(places),
    ]
    if reached > precision or not is_warm or growth.any():
        steps.append(f"the time limit came before a precision of {precision:.2%}")
    if not is_warm or growth.any():
        steps.append("the figures were still drifting, so the intervals may be too narrow")
        warnings.warn(f"In the simulation, {steps[-1]}.", PfqnWarning, stacklevel=6)
    may_trap_a_class = len(places.classes) > 1 and layout.refuses.any()
    if may_deadlock(layout) or may_trap_a_class:
        steps.append("no deadlock came in this run, but the structure does not rule out a rare one")
    classes = dict.fromkeys(layout.network.classes, figures)
    if len(classes) > 1:
        classes = {name: _figures(places, flows, kept, r) for r, name in enumerate(classes)}
    return Result(
        method="simulation",
        exact=False,
        product_form=None,
        steps=tuple(steps),
        stations=Stations(
            layout.names, figures, ObservedLaw(kept.histogram, places.most_at), classes
        ),
        delay_stations=layout.delays,
    )


def _rounds(plan: Plan, seed: int) -> Iterator[tuple[Round, int]]:
    """Each round, with the events so far, until the next would pass the time limit."""
    layout, counts, watch = plan.places.layout, first_counts(plan.places), Watch()
    budget = layout.budget
    budget.require(
        REPLICATIONS * (_BYTES_PER_JOB * sum(counts) + 3000 * layout.size),
        "Simulation",
        "Use decomposition.",
    )
    streams = np.random.SeedSequence(seed).spawn(REPLICATIONS)
    runs = [Replication(plan, own.generate_state(8).view(np.uint64), counts) for own in streams]
    events = 200 * plan.places.size + 4 * sum(counts) + 1000
    # An event takes at least this long, for each job that a station serves at once.
    budget.check_time("The simulation's warm-up", 3e-8 * 8 * events * REPLICATIONS / budget.threads)
    with ThreadPoolExecutor(min(budget.threads, REPLICATIONS)) as pool:

        def run(duration: float, most: int) -> list[Any]:
            pending = [pool.submit(own.run, duration, most, watch) for own in runs]
            return [own.result(min(max(budget.seconds, 0) + 1, 1e6)) for own in pending]

        try:
            began = time.monotonic()
            # A replication that has come to a stop never ends its first round.
            duration = float(np.median([min(own[0], 1e300) for own in run(1e300, events)]))
            duration = duration if 0 < duration < 1e300 else 1.0
            while True:
                spent, began = time.monotonic() - began, time.monotonic()
                share = min(2.0, 0.9 * budget.seconds / max(spent, 1e-9))
                if share < 0.5:
                    return
                duration *= share
                _, totals, histograms, ends = zip(*run(duration, -1), strict=True)
                named = dict(
                    zip((*TOTALS, "moving"), np.moveaxis(np.array(totals), -1, 0), strict=False)
                )
                named["busy"] = named["useful"] + named["wasted"]
                budget.require(_BYTES_PER_JOB * np.sum(ends), "Simulation of these growing queues")
                yield (
                    Round(duration, named, np.sum(histograms, axis=0), np.array(ends)),
                    sum(own.services for own in runs),
                )
        except TimeoutError:
            return
        finally:
            watch.cancelled = True


def _figures(places: Places, flows: Flows, kept: Round, kind: int | None) -> Figures:
    layout = places.layout
    each = {key: own / kept.duration for key, own in by_station(places, kept.totals, kind).items()}
    columns = columns_of(layout, {key: own.mean(axis=0) for key, own in each.items()})
    samples = columns_of(layout, each)
    flow = np.where(columns["throughput"] > 0, columns["throughput"], np.inf)
    samples["response_time"] = (each["jobs"] - columns["response_time"] * each["leaving"]) / flow
    # What was never seen may still happen three times in a run of this length.
    unseen = 3 / (kept.duration * REPLICATIONS)
    longest = float(1 / flows.rates.min())
    intervals = {}
    for name, column in columns.items():
        half = _STUDENT * samples[name].std(axis=0, ddof=1) / REPLICATIONS**0.5
        half = np.maximum(
            half,
            unseen * {"throughput": 1, "loss_rate": float(not layout.is_closed)}.get(name, longest),
        )
        is_share = name in ("occupancy", "utilization", "blocked")
        most = np.where(is_share & (layout.servers < UNLIMITED), 1, np.inf)
        intervals[name] = np.column_stack(
            [np.maximum(column - half, 0), np.minimum(column + half, most)]
        )
    return Figures(columns, intervals)


def _reached(figures: Figures) -> float:
    def width(name: str) -> float:
        column = figures.columns[name]
        scale = np.maximum(column, _FLOOR * column.max())
        return (
            float(((figures.intervals[name][:, 1] - column) / scale).max()) if column.any() else 0
        )

    return max(width("throughput"), width("queue_length"))


def _is_warm(places: Places, before: Round, latest: Round, precision: float) -> bool:
    """Whether the last two rounds agree, as far as their noise lets one tell."""
    first, second = (
        by_station(places, own.totals)["jobs"] / own.duration for own in (before, latest)
    )
    noise = (second - first).std(axis=0, ddof=1) / REPLICATIONS**0.5
    gap, level = abs((second - first).mean(axis=0)), second.mean(axis=0)
    return bool((gap <= (3 + np.log10(len(gap))) * noise + precision / 4 * level).all())


def _check_growth(places: Places, before: Round, latest: Round, growth: Array) -> Array:
    """For how many rounds each queue with no limit has grown in proportion to the time."""
    first, second = (
        by_station(places, own.totals)["jobs"].mean(axis=0) / own.duration
        for own in (before, latest)
    )
    endless = (np.array(places.most_at) >= UNLIMITED) & (second > 1)
    growth = np.where(endless & (second > 1.7 * first), growth + 1, 0)
    for i in np.flatnonzero((growth >= 4) & (second > _GROWING_JOBS)).tolist():
        name = places.layout.names[i]
        cause = f"the network is unstable: the queue grew steadily, past {second[i]:,.0f} jobs."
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


def _check_deadlock(places: Places, latest: Round) -> None:
    """Stations that did no useful work for a whole round, and wait for each other."""
    layout, totals = places.layout, by_station(places, latest.totals)
    stuck = (totals["useful"] == 0) & (totals["jobs"] > 0) & (totals["leaving"] == 0)
    for k in np.flatnonzero(stuck.any(axis=1)):
        own = np.append(stuck[k], False)
        arcs = layout.successors(layout.moves & own[layout.senders] & own[layout.targets])
        cycle = lightest_cycle(arcs, [1] * layout.size, layout.size)
        if cycle or not totals["useful"][k].any():
            counts = np.bincount(places.station[:-1], latest.counts[k], layout.size).astype(int)
            stations = cycle or np.flatnonzero(stuck[k]).tolist()
            raise Deadlock(stations, int(counts[stations].sum()), tuple(counts.tolist())).error(
                layout
            )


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
