"""The method `simulation` for a transient: many short replications from one start.

Jobs and servers are observed at each instant. A flow is counted in a short window around it, unless
it follows from the servers that work.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.simulation.simulator import TOTALS, Replication
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import Counts
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.results.measures import SHARES
from pfqn.results.transient import Interval, Transient, columns_in_time, series_of
from pfqn.simulation.batches import BATCHES, Batches, half_width, look_at, relative_width, summary
from pfqn.simulation.plan import Plan
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_LEVELS = ("jobs", "busy", "useful", "wasted", "down", "surplus")
# An instant, and half of a window, as shares of the time; or of the shortest service if more.
_INSTANT, _WINDOW = 1e-9, 0.02
_BYTES_PER_JOB, _MOST_COUNTED = 300, 2e6
_RATIOS = ("response_time", "waiting_time", "loss_probability")


class _Observer:
    """The runs are cut into segments at the ends of all instants and windows."""

    def __init__(self, view: View, counts: Counts, times: Array) -> None:
        self.view, self.counts, self.plan = view, counts, Plan(Quantities(view))
        gaps = [1 / rate for rate in view.arrival_rates.values() if rate]
        scales = np.maximum(
            times, min((float(own) for own in [*view.means, *gaps] if own), default=1)
        )
        # What happens at the very time has happened by the instant.
        instants = times + _INSTANT * scales, times + 2 * _INSTANT * scales
        half = np.maximum(np.minimum(_WINDOW * scales, times), _WINDOW / 10 * scales)
        windows = np.maximum(times - half, _INSTANT * scales), times + half
        edges = np.unique(np.concatenate([[0], *instants, *windows]))
        self.durations, self.windows = np.diff(edges), windows[1] - windows[0]
        self._instants, self._windows = (
            np.searchsorted(edges, own).T for own in (instants, windows)
        )
        shape = len(self.durations), view.pair_count, len(TOTALS)
        size = 40.0 * BATCHES * np.prod(shape) + _BYTES_PER_JOB * sum(counts) * view.budget.threads
        view.budget.require(size, "Simulation", "Raise max_memory, or ask for fewer times.")
        self.plan.bins, self._shape = 2, shape
        self.most = int(
            min(max(view.most_at) + 1, _MOST_COUNTED / BATCHES / len(times) / view.size)
        )

    def batch(self, seeds: Array, watch: Watch) -> tuple[Array, Array]:
        """The sums of the totals by segment; and how often each count is seen at each time."""
        view, sums, jobs = self.view, np.zeros(self._shape), np.zeros(self._shape[:2], np.int64)
        seen = np.zeros((len(self._instants), view.size, self.most + 1))
        ends, cells = self._instants[:, 1] - 1, np.arange(seen.size, step=self.most + 1)
        stations = (
            np.eye(view.size, dtype=np.int64)[view.station_of[:-1]] if view.has_classes else None
        )
        for seed in seeds:
            look_at(watch)
            Replication(self.plan, seed, self.counts).run_through(self.durations, sums, jobs, watch)
            found = jobs[ends] if stations is None else jobs[ends] @ stations
            seen.ravel()[cells + np.minimum(found.ravel(), self.most)] += 1
        return sums, seen

    def totals(self, sums: Array) -> dict[str, Array]:
        """From the mean sums of each batch, by batch, time and pair."""
        view, found = self.view, dict[str, Array]()
        for spans, is_level in ((self._instants, True), (self._windows, False)):
            means = [sums[:, a:b].sum(axis=1) / self.durations[a:b].sum() for a, b in spans]
            named = zip(TOTALS, np.moveaxis(np.stack(means, axis=1), -1, 0), strict=True)
            found |= {name: own for name, own in named if (name in _LEVELS) == is_level}
        found["busy"] = found["busy"] + found["useful"] + found["wasted"]
        for p in filter(partial(_flows_as_it_works, view), view.pairs):
            found["leaving"][..., p] = found["useful"][..., p] * float(view.rates[p])
        return found


def _flows_as_it_works(view: View, p: int) -> bool:
    i = view.station_of[p]
    is_held = view.mechanisms[i] is Blocking.BAS and view.can_be_refused[i]
    varies = view.speed(p) or view.by_load[p] or view.departure_control(p) or view.immediate[p]
    return view.service(p).is_exponential(view.scope) and not (is_held or varies or view.has_forks)


def simulate_transient(
    view: View, counts: Counts, times: Array, seed: int, precision: float
) -> Transient:
    distinct, places = np.unique(times, return_inverse=True)
    observer = _Observer(view, counts, distinct)
    batches = Batches(observer.batch, seed, view.budget)

    def width() -> float:
        each = observer.totals(batches.means[0])
        return relative_width([each["jobs"], each["useful"]], 3 / batches.runs)

    reached = batches.until(width, precision)
    with view.budget.suspended():
        each = {k: own[:, places] for k, own in observer.totals(batches.means[0]).items()}
        totals = {name: own.mean(axis=0) for name, own in each.items()}
        chances = batches.means[1].mean(axis=0)[places]
        distributions = [
            None if own[:, -1].any() else own[:, : np.flatnonzero(own.any(axis=0))[-1] + 1]
            for own in timed(chances.swapaxes(0, 1))
        ]
        unseen = 3 / batches.runs, 3 / batches.runs / observer.windows[places]
        intervals = partial(_intervals, view, each, unseen)
        stations, system = series_of(view, totals, distributions, intervals)
    steps = summary(batches.runs, seed, reached, precision, "of the largest queue and utilization")
    steps.append(
        f"a flow that is counted is the mean from {_WINDOW:.0%} before each time to as far after"
    )
    return Transient(
        times=times,
        method="simulation",
        exact=False,
        steps=tuple(steps),
        stations=stations,
        system=system,
    )


def _intervals(
    view: View, each: Mapping[str, Array], unseen: tuple[float, Array], kind: int | None
) -> Sequence[dict[str, Interval]]:
    """By the jackknife over the batches. What was never seen may still happen in three runs.

    A ratio has an interval only if the flow that it is divided by is clearly above 0.
    """
    whole = {name: own.mean(axis=0) for name, own in each.items()}
    others = {
        name: (BATCHES * whole[name] - own).clip(0) / (BATCHES - 1) for name, own in each.items()
    }
    parts = zip(
        columns_in_time(view, whole, kind), columns_in_time(view, others, kind), strict=True
    )
    level, flow = unseen
    found = []
    for k, (columns, left_out) in enumerate(parts):
        flows, own = flow if k else flow[:, None], {}
        for name, value in columns.items():
            half = half_width((BATCHES - 1) * left_out[name], value)
            if name in _RATIOS:
                events = np.where(columns["throughput"] > 0, columns["throughput"] / flows, 1e-300)
                scale = 1 if name == "loss_probability" else columns["response_time"]
                half = np.where(events > 5, half + scale / events, np.inf)
            else:
                half = half + (
                    flows if name in ("throughput", "loss_rate", "abandon_rate") else level
                )
            most = np.where(view.servers < UNLIMITED, 1, np.inf) if name in SHARES else np.inf
            high = np.minimum(value + half, 1 if name == "loss_probability" else most)
            own[name] = np.maximum(value - half, 0), high
        found.append(own)
    return found
