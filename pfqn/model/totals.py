"""From the mean jobs, servers and flows of each place to the stations of a result."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.model.arithmetic import Arithmetic, Array
from pfqn.model.layout import UNLIMITED, Layout
from pfqn.model.places import Places
from pfqn.results import Figures, Law, Stations

# Mean jobs; mean servers that are busy, useful and wasted; jobs that leave and that are lost.
TOTALS = ("jobs", "busy", "useful", "wasted", "leaving", "lost")
Totals = Mapping[str, Array]


def columns_of(layout: Layout, totals: Totals) -> dict[str, Array]:
    """The measures, from totals whose last axis is the stations."""
    is_delay = layout.servers == UNLIMITED
    servers = np.where(is_delay, 1, layout.servers)
    jobs, leaving = totals["jobs"], totals["leaving"]
    occupancy = np.where(is_delay, totals["busy"], np.minimum(totals["busy"] / servers, 1))
    return {
        "throughput": leaving,
        "occupancy": occupancy,
        "utilization": np.minimum(totals["useful"] / servers, occupancy),
        "blocked": np.clip(totals["wasted"] / servers, 0, occupancy),
        "queue_length": jobs,
        "response_time": np.where(leaving > 0, jobs, 0) / np.where(leaving > 0, leaving, 1),
        "loss_rate": totals["lost"],
    }


def by_station(places: Places, totals: Totals, kind: int | None = None) -> dict[str, Array]:
    """The totals of each station, or of one class at it. The last axis is the places."""
    chosen = [p for p, own in enumerate(places.kind) if kind in (None, own)]
    stations = np.array(places.station)[chosen]
    summed = {}
    for key in TOTALS:
        values = totals[key]
        summed[key] = np.zeros((*values.shape[:-1], places.layout.size), values.dtype)
        np.add.at(summed[key].T, stations, values.T[chosen])
    return summed


def stations_of(places: Places, totals: Totals, law: Law, arithmetic: Arithmetic) -> Stations:
    layout = places.layout

    def figures(kind: int | None) -> Figures:
        own = totals if len(places.classes) == 1 else by_station(places, totals, kind)
        with np.errstate(over="ignore", under="ignore"):
            columns = {k: arithmetic.published(v) for k, v in columns_of(layout, own).items()}
        if not arithmetic.digits and (
            not all(np.isfinite(column).all() for column in columns.values())
            or ((columns["throughput"] == 0) & (columns["queue_length"] > 1e-200)).any()
        ):
            raise out_of_range("The measures")
        return Figures(columns)

    if len(places.classes) == 1:
        return of_one_class(layout, figures(None), law)
    classes = {str(name): figures(kind) for kind, name in enumerate(places.classes)}
    return Stations(layout.names, figures(None), law, classes)


def of_one_class(layout: Layout, figures: Figures, law: Law) -> Stations:
    return Stations(layout.names, figures, law, dict.fromkeys(layout.network.classes, figures))


def out_of_range(what: str) -> NotApplicableError:
    return NotApplicableError(
        f"{what} exceed the range of machine numbers.\n"
        "  Solve with `digits=20`, which has no limit on exponents."
    )
