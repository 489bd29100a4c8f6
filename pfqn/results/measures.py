"""The definition of each measure. A method supplies the `TOTALS`, and the rest follows here."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from pfqn.numerics.arithmetic import Array, Integers
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# Mean jobs; mean servers that are busy, useful and wasted; jobs that leave and that are lost.
TOTALS = ("jobs", "busy", "useful", "wasted", "leaving", "lost")
Totals = Mapping[str, Array]


class Linear(NamedTuple):
    """A measure that is one of the totals, or that total for each server."""

    total: str
    is_share: bool = False


LINEAR = {
    "throughput": Linear("leaving"),
    "occupancy": Linear("busy", is_share=True),
    "utilization": Linear("useful", is_share=True),
    "blocked": Linear("wasted", is_share=True),
    "queue_length": Linear("jobs"),
    "loss_rate": Linear("lost"),
}
SHARES = tuple(name for name, own in LINEAR.items() if own.is_share)
MEASURES = (*list(LINEAR)[:-1], "response_time", "loss_rate")


def sharing(view: View) -> Integers:
    """What each station's shares are shares of. A delay station gives mean servers instead."""
    return np.where(view.servers == UNLIMITED, 1, view.servers)


def linear_measures(totals: Mapping[str, Any], servers: Any) -> dict[str, Any]:
    """Those that the given totals settle, in any kind of number."""
    return {
        name: totals[total] / servers if is_share else totals[total]
        for name, (total, is_share) in LINEAR.items()
        if total in totals
    }


def measures_of(totals: Mapping[str, Any], servers: Any) -> dict[str, Any]:
    """All of them. The response time is by Little's law, and 0 where no job comes."""
    found, jobs, flow = linear_measures(totals, servers), totals["jobs"], totals["leaving"]
    if isinstance(flow, np.ndarray):
        found["response_time"] = np.where(flow > 0, jobs, 0) / np.where(flow > 0, flow, 1)
    else:
        found["response_time"] = jobs / flow if flow != 0 else flow
    return {name: found[name] for name in MEASURES}


def columns_of(view: View, totals: Totals) -> dict[str, Array]:
    """From rounded totals whose last axis is the stations, with each share kept in its range."""
    columns = measures_of(totals, sharing(view))
    busy = columns["occupancy"]
    busy = columns["occupancy"] = np.where(view.servers == UNLIMITED, busy, np.minimum(busy, 1))
    columns["utilization"] = np.minimum(columns["utilization"], busy)
    columns["blocked"] = np.minimum(np.maximum(columns["blocked"], 0), busy)
    return columns


def totals_of(view: View, columns: Mapping[str, Array]) -> dict[str, Array]:
    """The way back, for as many stations as the view has."""
    servers = sharing(view)
    return {
        total: columns[name][: view.size] * (servers if is_share else 1)
        for name, (total, is_share) in LINEAR.items()
    }


def by_station(view: View, totals: Totals, kind: int | None = None) -> dict[str, Array]:
    """The totals of each station, or of one class at it. The last axis is the pairs."""
    chosen = [p for p, own in enumerate(view.class_of) if kind in (None, own)]
    stations = np.array(view.station_of)[chosen]
    summed = {}
    for key in TOTALS:
        values = totals[key]
        summed[key] = np.zeros((*values.shape[:-1], view.size), values.dtype)
        np.add.at(summed[key].T, stations, values.T[chosen])
    return summed
