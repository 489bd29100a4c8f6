"""Independent replications from starts that lie far apart, in rounds that double in length."""

from __future__ import annotations

import time
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import OutOfTime, Watch
from pfqn._kernels.simulation.simulator import TOTALS, Replication
from pfqn.dynamics.start import first_counts, piled_counts, standard_order
from pfqn.dynamics.state import Counts
from pfqn.markov.solver import keeps_order
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.simulation.plan import Plan
from pfqn.structure.deadlock import may_deadlock
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

REPLICATIONS = 16
_BYTES_PER_JOB = 300
# An open pair that starts full has at most this many jobs.
_FULLEST = 5000


class Round(NamedTuple):
    """`totals` are integrals over the `duration`, by replication and pair."""

    duration: float
    totals: dict[str, Array]
    histogram: Array
    counts: Array

    def merged(self, other: Round) -> Round:
        totals = {key: own + other.totals[key] for key, own in self.totals.items()}
        return Round(
            self.duration + other.duration, totals, self.histogram + other.histogram, self.counts
        )


Rounds = Generator[tuple[Round, int], float | None, None]


def starts_of(view: View) -> list[Counts]:
    """Every other replication starts with the jobs piled up, at different stations.

    They all have the first start where another could lie among states that it never reaches.
    """
    first = first_counts(view)
    is_controlled = any(view.arrival_control(p) for p in view.arrivals)
    is_ordered = keeps_order(view) or view.buried or view.may_keep_order
    if may_deadlock(view) or view.adaptive.any() or is_controlled or is_ordered or view.has_forks:
        return [first] * REPLICATIONS
    order, piles = standard_order(view), REPLICATIONS // 2
    fullest = [min(n, _FULLEST) * (n < UNLIMITED) for n in view.most_in]
    # The stations whose speed changes come first, since they may have a second equilibrium.
    heads = [k for k, p in enumerate(order) if view.speed(p)][: piles // 2]
    heads += [len(order) * k // (piles - len(heads)) for k in range(piles - len(heads))]
    found = {k: piled_counts(view, order[k:] + order[:k], fullest) for k in timed(set(heads))}
    return [own for k in heads for own in (first, found[k])]


def rounds_of(plan: Plan, seed: int, starts: Sequence[Counts]) -> Rounds:
    """Each round, with the events so far, until the next would pass the time limit.

    A round is twice as long as the last, unless the caller sends another duration.
    Each replication has its own stream of random numbers, so the threads change nothing.
    """
    view, watch, jobs = plan.view, Watch(), max(map(sum, starts))
    budget = view.budget
    size = REPLICATIONS * (_BYTES_PER_JOB * jobs + 3000 * view.size)
    budget.require(size, "Simulation", "Raise max_memory, or use the method decomposition.")
    events = 200 * plan.view.pair_count + 4 * jobs + 1000
    # An event takes at least this long, for each job that a station serves at once.
    budget.check_time("The simulation's warm-up", 3e-8 * 8 * events * REPLICATIONS / budget.threads)
    streams = np.random.SeedSequence(seed).spawn(REPLICATIONS)
    runs = [
        Replication(plan, own.generate_state(8).view(np.uint64), counts)
        for own, counts in timed(zip(streams, starts, strict=True))
    ]
    with ThreadPoolExecutor(min(budget.threads, REPLICATIONS)) as pool, suppress(OutOfTime):

        def run(duration: float, most: int) -> list[Any]:
            return list(pool.map(lambda own: own.run(duration, most, watch), runs))

        try:
            began = time.monotonic()
            # A replication that has come to a stop never ends its first round.
            first = run(1e300, events)
            duration = float(np.median([min(own[0], 1e300) for own in first]))
            held = np.sum([own[3] for own in first])
            growth = max(held - np.sum(starts), 0)
            duration = duration if 0 < duration < 1e300 else 1.0
            wanted = None
            while True:
                spent, began = time.monotonic() - began, time.monotonic()
                share = wanted / duration if wanted else 2.0
                least, share = share / 4, min(share, 0.9 * budget.seconds / max(spent, 1e-9))
                if share < min(least, 0.5) or duration > 1e300:
                    return
                duration *= share
                size = _BYTES_PER_JOB * (held + share * growth)
                budget.require(size, "Simulation of these growing queues", "Raise max_memory.")
                _, totals, histograms, ends = zip(*run(duration, -1), strict=True)
                named = dict(zip(TOTALS, np.moveaxis(np.array(totals), -1, 0), strict=True))
                named["busy"] = named["busy"] + named["useful"] + named["wasted"]
                if plan.timer:
                    bins, left_out = zip(*(own.take_times() for own in runs), strict=True)
                    named |= {"bins": np.array(bins), "left_out": np.array(left_out)}
                held, growth = np.sum(ends), max(np.sum(ends) - held, 0)
                wanted = yield (
                    Round(duration, named, np.sum(histograms, axis=0), np.array(ends)),
                    sum(own.services for own in runs),
                )
        finally:
            watch.cancelled = True
