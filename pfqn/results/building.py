"""From what a method has found to the stations of a result."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfqn.model.frozen import EMPTY
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Arithmetic, out_of_range
from pfqn.results.measures import Totals, by_station, columns_of
from pfqn.results.result import Result
from pfqn.results.stations import Figures, Law, Stations
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.structure.visits import with_routing

ASSUMPTION = "the model gives visits: each next station is drawn in proportion to them"


def stations_of(
    view: View,
    totals: Totals,
    law: Law,
    arithmetic: Arithmetic,
    lone_times: Mapping[int, Any] = EMPTY,
) -> Stations:
    """`lone_times` are the response times of stations whose flows are too small to divide by."""

    def figures(kind: int | None) -> Figures:
        own = totals if len(view.classes) == 1 else by_station(view, totals, kind)
        with np.errstate(over="ignore", under="ignore"):
            columns = columns_of(view, own)
            for i, time in lone_times.items():
                columns["response_time"][i] = time
            columns = {name: arithmetic.published(column) for name, column in columns.items()}
        if not arithmetic.digits and (
            not np.isfinite(list(columns.values())).all()
            or ((columns["throughput"] == 0) & (columns["queue_length"] > 1e-200)).any()
        ):
            raise out_of_range("The measures")
        return Figures(columns)

    return by_class(view, figures, law)


def by_class(view: View, figures: Callable[[int | None], Figures], law: Law) -> Stations:
    """`figures` gives those of one class, or for None, those of all."""
    whole, names = figures(None), view.network.classes
    classes = {name: figures(r) if len(names) > 1 else whole for r, name in enumerate(names)}
    return Stations(view.names, whole, law, classes, view)


def describing(view: View, result: Result) -> Result:
    """A result that a rewrite has mapped back, with the network that it now describes."""
    found = result.stations
    if found.view is not None:
        return result
    return replace(
        result, stations=Stations(view.names, found.figures, found.law, found.classes, view)
    )


def by_routing(network: Network, solve: Callable[[Network], Result]) -> Result:
    """Solve `with_routing`, and put back the stations that no job visits."""
    result = solve(with_routing(network))
    found, names = result.stations, list(network.stations)
    positions = [found.index.get(name, -1) for name in names]
    view = View(network)
    unvisited = (np.array(positions) < 0) & (view.servers != UNLIMITED)

    def padded(figures: Figures) -> Figures:
        columns, intervals = (
            {k: np.concatenate([v, 0 * v[:1]])[positions] for k, v in own.items()}
            for own in (figures.columns, figures.intervals)
        )
        for own in (columns, intervals):
            if "starved" in own:
                own["starved"][unvisited] += 1
        return Figures(columns, intervals, figures.system)

    classes = {name: padded(own) for name, own in found.classes.items()}
    law = _PaddedLaw(found.law, positions)
    stations = Stations(names, padded(found.figures), law, classes, view)
    return replace(result, stations=stations, steps=(ASSUMPTION, *result.steps))


class _PaddedLaw(NamedTuple):
    law: Law
    positions: list[int]

    def distribution(self, station: int, job_class: int | None = None) -> Any:
        position = self.positions[station]
        return np.ones(1) if position < 0 else self.law.distribution(position, job_class)

    def probability(self, counts: dict[int, int]) -> Any:
        inside = {self.positions[i]: n for i, n in counts.items() if self.positions[i] >= 0}
        return self.law.probability(inside) * (sum(inside.values()) == sum(counts.values()))
