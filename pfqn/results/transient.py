"""What `pfqn.transient` gives back. Each figure is an array over the times."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pfqn.display.summary import Shown, Summary, Table
from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.frozen import EMPTY
from pfqn.numerics.arithmetic import Array
from pfqn.results.flows import flows_by_class
from pfqn.results.measures import ALL_MEASURES, Totals, by_station, columns_of
from pfqn.results.process import _Named
from pfqn.results.system import ratios
from pfqn.results.waiting import waiting_jobs, waiting_times
from pfqn.structure.view import View

STATION_MEASURES = (*ALL_MEASURES, "waiting_time")
_NOISE = 1e-12
Interval = tuple[Array, Array]
# By time and station, or for the system by time alone.
Columns = dict[str, Array]


def _listed(values: Array) -> Any:
    """JSON has no infinity."""
    return np.where(np.isfinite(values), values, np.array(None)).tolist()


class Series:
    """The measures of a station, a class, the system, a count or a transition, as attributes.

    A simulation has `intervals`: for each measure, the arrays of its low and its high ends.
    """

    def __init__(
        self,
        measures: Mapping[str, Array],
        intervals: Mapping[str, Interval] = EMPTY,
        classes: Mapping[str, Series] = EMPTY,
        distribution: Array | None = None,
    ) -> None:
        self.measures, self.intervals = dict(measures), dict(intervals)
        self.classes, self._distribution = _Named(classes), distribution

    def __getattr__(self, name: str) -> Array:
        measures: dict[str, Array] = vars(self).get("measures", {})
        if name not in measures:
            raise AttributeError(
                f"There is no measure {name!r}. Choose from: {', '.join(measures)}."
            )
        return measures[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.measures]

    @property
    def distribution(self) -> Array:
        """A row for each time, with P(n = 0), P(n = 1), ..."""
        if self._distribution is None:
            raise NotApplicableError(
                "There is no distribution here, or it would be too large.\n"
                "  Ask for that of a station or a count, at fewer times."
            )
        return self._distribution

    def to_dict(self) -> dict[str, Any]:
        entry: dict[str, Any] = {name: _listed(own) for name, own in self.measures.items()}
        if self.intervals:
            entry["intervals"] = {k: list(map(_listed, own)) for k, own in self.intervals.items()}
        if self.classes:
            entry["classes"] = {name: own.to_dict() for name, own in self.classes.items()}
        return entry

    def __repr__(self) -> str:
        return f"<arrays of {', '.join(self.measures)}>"


@dataclass(frozen=True, kw_only=True, eq=False)
class Transient(Shown):
    """A network has `stations` and a `system`; a process has `counts` and `transitions`.

    No probability is off by more than `error`. That is a bound if the result is `exact`, and None
    for a simulation.
    """

    times: Array
    method: str
    exact: bool
    steps: tuple[str, ...]
    error: float | None = None
    states: int | None = None
    stations: Mapping[str, Series] = field(default_factory=_Named, repr=False)
    system: Series | None = field(default=None, repr=False)
    counts: Mapping[str, Series] = field(default_factory=_Named, repr=False)
    transitions: Mapping[str, Series] = field(default_factory=_Named, repr=False)

    def parts(self) -> Iterator[tuple[str, Series]]:
        """Each station, and each of several classes there as STATION:CLASS; then all else."""
        whole = {"system": self.system} if self.system else {}
        for parts in (self.stations, whole, self.counts, self.transitions):
            for name, own in parts.items():
                yield name, own
                for job_class, part in own.classes.items() if len(own.classes) > 1 else ():
                    yield f"{name}:{job_class}", part

    def columns(self, measures: Sequence[str] | None = None) -> dict[str, Array]:
        """The times, and then each figure as NAME.MEASURE, with the ends of any interval."""
        found = {"time": self.times}
        for name, own in self.parts():
            for measure in (m for m in own.measures if measures is None or m in measures):
                key = f"{name}.{measure}"
                key += "'" * (key in found)  # a station may be called "system"
                found[key] = own.measures[measure]
                ends = own.intervals.get(measure, ())
                found |= dict(zip((f"{key}_low", f"{key}_high"), ends, strict=False))
        return found

    def measures_shown(self) -> list[str]:
        """The main ones, with losses only where there are any."""
        rare = ("loss_rate", "abandon_rate")
        lost = [m for m in rare if any(own.measures[m].any() for own in self.stations.values())]
        return (
            ["queue_length", "utilization", "throughput", *lost]
            if self.stations
            else ["mean", "rate"]
        )

    def _shown(self, measures: Sequence[str] | None) -> dict[str, dict[str, Series]]:
        """For each measure, the parts that have it; by default without the system and classes."""
        parts = list(self.parts() if measures or not self.stations else self.stations.items())
        wanted = [measures] if isinstance(measures, str) else measures or self.measures_shown()
        found = {m: {name: own for name, own in parts if m in own.measures} for m in wanted}
        for measure in (m for m in found if measures and not found[m]):
            known = {m: None for _, own in parts for m in own.measures}
            cause = f"there is no measure {quote(measure)}."
            raise ModelError(Fault("measures", cause, suggestion(measure, known)))
        return {measure: own for measure, own in found.items() if own}

    def summary(self, measures: Sequence[str] | None = None) -> Summary:
        """A table for each measure, with a row for each time."""
        facts = [("Method", f"{self.method} ({'exact' if self.exact else 'approximate'})")]
        facts += [("" if k else "Steps", step) for k, step in enumerate(self.steps)]
        tables = []
        for measure, parts in self._shown(measures).items():
            head, columns = [f"{measure} at"], [self.times]
            for name, own in parts.items():
                head.append(name)
                columns.append(value := own.measures[measure])
                if measure in own.intervals:
                    low, high = own.intervals[measure]
                    head.append(f"{name} ±")
                    columns.append(np.maximum(high - value, value - low))
            tables.append(Table(head, np.column_stack(columns).tolist(), texts=0))
        return Summary(facts, tables)

    def to_pandas(self) -> Any:
        """The `columns`, with a row for each time."""
        from pfqn.display.frames import data_frame

        return data_frame(self.columns(), "time")

    def plot(self, measures: Sequence[str] | None = None) -> Any:
        """A matplotlib figure, with a panel for each measure. Intervals are shaded."""
        from pfqn.display.figures import curves_figure

        order, shown = np.argsort(self.times), self._shown(measures)
        curves = {
            m.replace("_", " "): {
                k: (self.times[order], own.measures[m][order]) for k, own in parts.items()
            }
            for m, parts in shown.items()
        }
        figure = curves_figure(f"Transient ({self.method})", "time", curves)
        for axes, (measure, parts) in zip(figure.axes, shown.items(), strict=False):
            for line, own in zip(axes.lines, parts.values(), strict=False):
                if measure in own.intervals:
                    low, high = (end[order] for end in own.intervals[measure])
                    axes.fill_between(
                        self.times[order], low, high, color=line.get_color(), alpha=0.2
                    )
        return figure

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold."""
        data = {key: getattr(self, key) for key in ("method", "exact", "error", "states")}
        data |= {"steps": list(self.steps), "times": self.times.tolist()}
        for key in ("stations",) if self.system else ("counts", "transitions"):
            data[key] = {name: own.to_dict() for name, own in getattr(self, key).items()}
        return data | ({"system": self.system.to_dict()} if self.system else {})


def columns_in_time(view: View, totals: Totals, kind: int | None) -> tuple[Columns, Columns]:
    """The measures of the stations and of the system, for one class or for all.

    The last axis of the `totals` is the pairs.
    """
    each = [columns_of(view, by_station(view, totals, r)) for r in range(len(view.classes))]
    columns = columns_of(view, by_station(view, totals, kind))
    columns["waiting_time"] = waiting_times(view, columns)
    names = (own for own in STATION_MEASURES if kind is None or own != "starved")
    system = {}
    for name, ratio in ratios(view, flows_by_class(view, each), kind).items():
        if ratio is not None:
            top, bottom = np.broadcast_arrays(*ratio, columns["throughput"][..., 0])[:2]
            system[name] = np.where(bottom > 0, top, 0) / np.where(bottom > 0, bottom, 1)
    return (
        {name: np.asarray(columns[name], float) for name in names},
        {name: np.asarray(own, float) for name, own in system.items()},
    )


def _endless(view: View, stations: Columns, system: Columns) -> tuple[Columns, Columns]:
    """Where there are jobs and no flow, Little's ratio is infinite."""
    for columns, key in ((stations, "queue_length"), (system, "jobs")):
        if "response_time" in columns:
            is_stuck = (columns["response_time"] == 0) & (columns[key] > 0)
            columns["response_time"] = np.where(is_stuck, np.inf, columns["response_time"])
    waits = waiting_jobs(view, stations) > _NOISE * stations["queue_length"]
    stations["waiting_time"][waits & np.isinf(stations["response_time"])] = np.inf
    return stations, system


def series_of(
    view: View,
    totals: Totals,
    distributions: Sequence[Array | None],
    intervals: Callable[[int | None], Sequence[Mapping[str, Interval]]] | None = None,
) -> tuple[dict[str, Series], Series]:
    """The stations and the system, from `totals` by time and pair.

    `intervals` gives those of both, in the shape of `columns_in_time`.
    """
    names = list(view.network.classes)
    kinds = [None, *range(len(names) if len(names) > 1 else 0)]
    found = {r: _endless(view, *columns_in_time(view, totals, r)) for r in kinds}
    ranges = {r: intervals(r) if intervals else ({}, {}) for r in kinds}

    def series(r: int | None, i: int | None, is_whole: bool = False) -> Series:
        k, at = (1, np.s_[:]) if i is None else (0, np.s_[:, i])
        classes = {
            c: series(s if len(names) > 1 else None, i) for s, c in enumerate(names * is_whole)
        }
        return Series(
            {name: own[at] for name, own in found[r][k].items()},
            {name: (low[at], high[at]) for name, (low, high) in ranges[r][k].items()},
            classes,
            distributions[i] if i is not None and r is None else None,
        )

    stations = _Named((name, series(None, i, True)) for i, name in enumerate(view.names))
    return stations, series(None, None, True)
