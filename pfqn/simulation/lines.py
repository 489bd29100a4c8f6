"""Replications of a line by its recursion, in rounds that double in their number of parts."""

from __future__ import annotations

import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from pfqn._kernels.common.runtime import OutOfTime, Watch, instruction_set
from pfqn._kernels.simulation.line_baseline import LONG, TALLIES, WIDE
from pfqn._kernels.simulation.simulator import TIME_BINS
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.simulation.line_plan import MOST_COUNTED, LinePlan, line_plan
from pfqn.simulation.observed import ObservedLaw
from pfqn.simulation.replications import Round
from pfqn.structure.view import View

REPLICATIONS = 64
# Replications that start alike share a histogram of times.
_HISTOGRAMS = 16
_SEED_WORDS = 72
_BYTES_PER_STAGE = 3000
# A service takes at least this long. Below so many of them, threads cost more than they gain.
_SECONDS, _FOR_THREADS = 3e-10, 2e6
# Counting the jobs is several times slower, so it is done for at most this many services.
_MOST_OBSERVED = 1e8
# A smaller share of the time is the rounding of the clocks.
_ROUNDING = 1e-7


class LineRun:
    """Each group of lanes has its own random numbers, so the threads change nothing.

    Every other replication starts with the line full, if it has any randomness to forget that by.
    """

    def __init__(self, plan: LinePlan, seed: int) -> None:
        self.plan, self.parts, stages = plan, 0, plan.stages
        kernel = import_module(f"pfqn._kernels.simulation.line_{instruction_set()}")
        plan.view.budget.require(self.size_of(plan), "Simulation", "Raise max_memory.")
        held = sum(stage.servers + (stage.waiting_room or 0) for stage in stages)
        is_finite = all(stage.waiting_room is not None for stage in stages[1:])
        stops = np.arange(WIDE) % 2 * (2 * held * plan.slowest * (is_finite and plan.is_random))
        # The stop has passed all stations after this many blocks.
        self.first_blocks = (held + 200) // LONG
        self.seconds_per_part = _SECONDS * REPLICATIONS * len(stages) / plan.view.budget.threads
        self.groups = []
        for own in timed(np.random.SeedSequence(seed).spawn(REPLICATIONS // WIDE)):
            words = np.random.default_rng(own).integers(2**32, size=(len(stages), _SEED_WORDS))
            self.groups.append(kernel.Lanes(plan, words.astype(np.uint32), stops))

    @staticmethod
    def size_of(plan: LinePlan) -> int:
        """In bytes."""
        times = sum(stage.ring + stage.servers for stage in plan.stages)
        return REPLICATIONS * (8 * times + len(plan.stages) * (_BYTES_PER_STAGE // WIDE + 300))

    @property
    def services(self) -> int:
        return REPLICATIONS * self.parts * len(self.plan.order)

    def advance(self, blocks: int) -> Round:
        """Each replication goes on for so many blocks of parts."""
        watch, threads = Watch(), min(self.plan.view.budget.threads, len(self.groups))
        began, count = time.monotonic(), len(self.groups)
        shape = count, _HISTOGRAMS // count, TIME_BINS, 2
        bins = np.zeros(shape) if self.plan.stopwatch else None

        def run(k: int) -> Any:
            return self.groups[k].run(blocks, watch, None, None if bins is None else bins[k])

        if threads == 1 or blocks * LONG * REPLICATIONS * len(self.plan.order) < _FOR_THREADS:
            found = list(map(run, range(count)))
        else:
            with ThreadPoolExecutor(threads) as pool:
                try:
                    found = list(pool.map(run, range(count)))
                finally:
                    watch.cancelled = True
        self.parts += blocks * LONG
        self.seconds_per_part = max(time.monotonic() - began, 1e-9) / (blocks * LONG)
        tallies = np.concatenate(found, axis=2).transpose(1, 2, 0)
        latest = _round_of(self.plan, dict(zip(TALLIES, tallies, strict=True)), blocks * LONG)
        if bins is not None:
            latest.totals.update(bins=bins.reshape(-1, *shape[2:]), left_out=np.zeros(_HISTOGRAMS))
        return latest

    def within_the_limit(self, parts: float) -> Round | None:
        """A round of so many parts, or of as many as there is time for, if that is worth it."""
        allowed = 0.9 * self.plan.view.budget.seconds / self.seconds_per_part
        if allowed >= min(parts, self.parts / 4):
            with suppress(OutOfTime):
                return self.advance(max(1, int(min(parts, allowed)) // LONG))
        return None

    def rounds(self) -> Iterator[tuple[Round, int]]:
        """Each round, with the services so far, until the next would pass the time limit."""
        budget, parts = self.plan.view.budget, self.first_blocks * LONG
        budget.check_time("The simulation's warm-up", 15 * parts * self.seconds_per_part)
        self.advance(self.first_blocks)
        while latest := self.within_the_limit(parts := 2 * parts):
            yield latest, self.services


def _round_of(plan: LinePlan, tallies: dict[str, Array], parts: int) -> Round:
    """The tallies are by replication and stage."""
    view, back = plan.view, np.argsort(plan.order) + plan.has_arrivals
    own = {name: times[:, back] for name, times in tallies.items()}
    own["starved"] = own["span"] - own["working"] - own["blocked"] - own["down"]
    spans = own["span"] / view.servers
    for name in ("starved", "blocked"):
        own[name] *= own[name].sum(axis=0) > _ROUNDING * spans.sum(axis=0)
    last = spans[:, [plan.order[-1]]]
    duration = float(last.mean())

    def within_duration(amounts: Any, times: Array) -> Array:
        """A replication's `times` are random. This has the mean and the variance of the ratio."""
        rates = np.mean(amounts, axis=0) / times.mean(axis=0)
        found: Array = duration * (rates + (amounts - rates * times) / times.mean(axis=0))
        return found

    totals = {
        total: within_duration(own[name], spans)
        for total, name in (("useful", "working"), ("wasted", "blocked"), ("down", "down"))
    }
    totals["busy"] = totals["useful"] + totals["wasted"] + totals["down"]
    totals["idle"] = within_duration(own["starved"], spans)
    totals["jobs"] = within_duration(own["stay"], spans) + (view.servers - 1) * duration
    totals["leaving"] = totals["moving"] = within_duration(np.full(spans.shape, parts), last)
    totals["lost"], first = np.zeros(spans.shape), plan.order[0]
    if plan.has_arrivals:
        full, rate = tallies["blocked"][:, 0], float(view.arrival_rates[first])
        totals["lost"][:, first] = rate * within_duration(full, full + tallies["working"][:, 0])
    else:
        totals["jobs"][:, first] = view.servers[first] * duration
    if not any(stage.modes for stage in plan.stages):
        del totals["down"]
    return Round(duration, totals, np.zeros((view.size, 1)), np.zeros(spans.shape))


class LineLaw:
    """The job counts are observed when they are first asked for, by running the line again."""

    def __init__(self, view: View, seed: int, parts: int) -> None:
        self.network, self.budget = view.network, view.budget.untimed()
        self.seed, self.parts = seed, parts

    @cached_property
    def _observed(self) -> ObservedLaw:
        view = View(self.network, self.budget)
        plan = line_plan(view, counts_jobs=True)
        assert plan is not None  # it has been simulated
        run, watch = LineRun(plan, self.seed), Watch()
        run.advance(max(run.first_blocks, self.parts // LONG // 4))
        most = _MOST_OBSERVED / (REPLICATIONS * view.size)
        blocks = max(run.first_blocks, int(min(0.75 * self.parts, most)) // LONG)
        at_least = np.zeros((len(plan.stages), min(max(view.most_at), MOST_COUNTED) + 2))
        for group in run.groups:
            group.run(blocks, watch, at_least)
        at_least = at_least[np.argsort(plan.order) + plan.has_arrivals]
        at_least[np.arange(at_least.shape[1]) > np.array(view.most_at)[:, None]] = 0
        times = np.maximum(-np.diff(at_least, append=0), 0)
        if not plan.has_arrivals:
            times[plan.order[0], view.servers[plan.order[0]]] = 1
        return ObservedLaw(times, view.most_at)

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        return self._observed.distribution(station, job_class)

    def probability(self, counts: dict[int, int]) -> Any:
        return self._observed.probability(counts)
