"""From the rounds of a simulation to its figures, and to intervals if the run can bear them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pfqn.numerics.arithmetic import Array
from pfqn.results import Figures
from pfqn.results.flows import flows_by_class
from pfqn.results.measures import ALL_MEASURES, SHARES, by_station, columns_of, departures
from pfqn.results.system import ratios
from pfqn.results.waiting import waiting_jobs, waiting_times
from pfqn.simulation.rare_events import unseen
from pfqn.simulation.replications import Round
from pfqn.simulation.rhythms import remembered
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding

# The 97.5% point of Student's law, by the number of replications.
STUDENT = {16: 2.1314495455597757, 64: 1.998340542520741}
# Replications that differ much are skewed, and a run tends to end when they happen to agree. So an
# interval is widened by this many times their relative spread, beyond one that is harmless.
_FOR_SKEW, _HARMLESS_SPREAD = 4, 0.02
# A measure far below the largest of its kind is held to the precision of this share of that.
_FLOOR = 0.05
# Replications that differ by more than this share are too short for Student's law to hold.
_MOST_SPREAD = 0.25
# Up to this share of a mean may hang on unseen events, and then widens the interval.
_MOST_UNSEEN = 0.2


class Estimate(NamedTuple):
    """`margin` is the share by which unseen events widen each interval.

    With a `doubt`, the run has not earned any, and that says why.
    """

    view: View
    kept: Round
    margin: float
    doubt: str | None

    @classmethod
    def of(cls, view: View, before: Round, latest: Round, precision: float) -> Estimate:
        kept = latest.merged(before)
        services = kept.totals["leaving"].sum(axis=0)
        loads = services / (kept.duration * len(kept.counts) * view.rates)
        ends = [np.bincount(view.station_of[:-1], own, view.size) for own in latest.counts]
        reached = [len(np.trim_zeros(times, "b")) - 1 for times in kept.histogram]
        longest = np.maximum(reached, np.max(ends, axis=0)).astype(int).tolist()
        jobs = by_station(view, kept.totals)["jobs"].mean(axis=0) / kept.duration
        share, events = max(
            unseen(view, services, loads, jobs, longest),
            remembered(view, services / len(kept.counts)),
        )
        if share > _MOST_UNSEEN:
            return cls(view, kept, 0, f"the run has seen too little of {events}")
        return cls(view, kept, share / (1 - share), _unmixed(view, before, latest, precision))

    @property
    def replications(self) -> int:
        return len(self.kept.counts)

    def figures(self, kind: int | None = None) -> Figures:
        view, kept = (self.view, self.kept)
        each = {k: own / kept.duration for k, own in by_station(view, kept.totals, kind).items()}
        columns = columns_of(view, {key: own.mean(axis=0) for key, own in each.items()})
        if self.doubt:
            return Figures(columns)
        samples, gone = columns_of(view, each), departures(each)
        flow = np.where(gone.any(axis=0), gone.mean(axis=0), np.inf)
        samples["response_time"] = (each["jobs"] - columns["response_time"] * gone) / flow
        # What was never seen may still happen three times in a run of this length.
        events = self._missed
        slowest = _longest_time(view)
        # All that arrives during a repair may be lost.
        burst = max(1, _longest_repair(view) * float(sum(view.arrival_rates.values())))
        missed: dict[str, Any] = {
            "throughput": events,
            "loss_rate": events * burst * (not view.is_closed),
            "abandon_rate": events,
        }
        missed["response_time"] = slowest * events / np.maximum(columns["throughput"], events / 3)
        means = columns | {"waiting_time": waiting_times(view, columns)}
        samples["waiting_time"] = (
            waiting_jobs(view, samples) - means["waiting_time"] * gone
        ) / flow
        missed["waiting_time"] = missed["response_time"]
        intervals = {}
        for name in (own for own in (*ALL_MEASURES, "waiting_time") if own in means):
            if name == "starved" and kind is not None:
                continue
            column = means[name]
            half = self._half_width(samples[name], column) + missed.get(name, events * slowest)
            is_share = name in SHARES
            most = np.where(is_share & (view.servers < UNLIMITED), 1, np.inf)
            ends = np.maximum(column - half, 0), np.minimum(column + half, most)
            intervals[name] = np.column_stack(ends)
        return Figures(columns, intervals)

    def with_system(self, kind: int | None = None) -> Figures:
        """The `figures`, and those of the whole network."""
        view, kept = self.view, self.kept
        each = {key: own / kept.duration for key, own in kept.totals.items()}
        classes = [columns_of(view, by_station(view, each, r)) for r in range(len(view.classes))]
        found = ratios(view, flows_by_class(view, classes), kind)
        system = {name: self._ratio(name, *own) if own else (None,) for name, own in found.items()}
        return self.figures(kind)._replace(system=system)

    def _ratio(self, name: str, top: Array, bottom: Any) -> tuple[float, ...]:
        """The ratio of two means, with its interval by the delta method."""
        scale = float(np.mean(bottom))
        value = float(np.mean(top)) / scale if scale else 0.0
        if self.doubt:
            return (value,)
        if not scale:
            return value, value, value
        missed = self._missed
        if name == "loss_probability":
            missed *= max(1 / scale, _longest_repair(self.view))
        elif name != "throughput":
            missed *= _longest_time(self.view) / scale
        half = float(self._half_width((top - value * bottom) / scale, value)) + missed
        most = 1 if name == "loss_probability" else np.inf
        return value, max(value - half, 0.0), min(value + half, most)

    @property
    def _missed(self) -> float:
        return 3 / (self.kept.duration * self.replications)

    def _half_width(self, samples: Array, value: Any) -> Any:
        deviation = np.std(samples, axis=0, ddof=1)
        spread = deviation / np.where(value > 0, value, np.inf)
        half = STUDENT[self.replications] * deviation / self.replications**0.5
        half *= 1 + _FOR_SKEW * np.clip(spread - _HARMLESS_SPREAD, 0, _MOST_SPREAD)
        return np.hypot(half, self.margin * value)


@finding
def _longest_repair(view: View) -> float:
    repairs = {mode.down for station in view.stations for mode in station.failure_modes}
    return max((float(repair.mean(view.scope)) for repair in repairs), default=0)


def _longest_time(view: View) -> float:
    """The mean of the longest service or repair."""
    return max(float(1 / view.rates.min()), _longest_repair(view))


def precision_of(figures: Figures) -> float:
    """The widest half-interval of a throughput or a queue length, as a share of it."""

    def width(name: str) -> float:
        column = figures.columns[name]
        halves = figures.intervals[name][:, 1] - column
        return float((halves / _scale(column)).max()) if column.any() else 0

    return max(width("throughput"), width("queue_length"))


def _scale(levels: Array) -> Array:
    scales: Array = np.maximum(levels, _FLOOR * levels.max())
    return scales


def queues_of(view: View, run: Round) -> Array:
    """In each replication: the mean jobs at each station, with those that wait outside for it."""
    jobs = run.totals["jobs"]
    if view.gates:
        jobs = jobs + np.maximum(run.totals["surplus"], 0) * (np.array(view.gate_of[:-1]) >= 0)
    queues: Array = by_station(view, {"jobs": jobs})["jobs"] / run.duration
    return queues


def _unmixed(view: View, before: Round, latest: Round, precision: float) -> str | None:
    """Why the queue lengths of the last two rounds are not those of one stationary process."""
    first, second = (queues_of(view, own) for own in (before, latest))
    level, names = second.mean(axis=0), view.names
    # The more stations are tested, the further one of them strays by chance.
    surprise = 3 + np.log10(len(names))
    noise = (second - first).std(axis=0, ddof=1) / len(first) ** 0.5
    drifts = (
        abs((second - first).mean(axis=0)) > surprise * noise + min(precision, 0.01) / 4 * level
    )
    both = (first * before.duration + second * latest.duration) / (
        before.duration + latest.duration
    )
    spread = both.std(axis=0, ddof=1)
    covariance = ((first - first.mean(axis=0)) * (second - level)).mean(axis=0)
    persists = covariance > np.tanh(surprise / (len(first) - 3) ** 0.5) * (
        first.std(axis=0) * second.std(axis=0)
    )
    for found, what in (
        (
            persists & (spread > 1e-3 * _scale(level)),
            "the replications have not mixed, and disagree",
        ),
        (drifts, "the figures were still drifting"),
        (spread > _MOST_SPREAD * _scale(level), "the replications are too short, and disagree"),
    ):
        if found.any():
            return f"{what} at {names[int(np.argmax(found))]}"
    return None
