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
# A method may also supply these, which are otherwise 0: the mean servers that are down, and the
# jobs that abandon in unit time. The former are neither useful nor wasted, and are busy only while
# they hold a job. The latter are not among those `leaving`.
OPTIONAL = ("down", "abandoned")
# And these, which are otherwise derived: the mean servers that are up and hold no job; the jobs
# that leave by `exit`; and the jobs from outside that are admitted and that are offered.
# Those two come together. The system has a `surplus` of jobs beyond those at its stations, and
# loses `unserved` jobs in unit time, if that is not the sum of those lost and abandoned.
DERIVABLE = ("idle", "exiting", "admitted", "offered", "surplus", "unserved")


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
_OPTIONAL = {"down": Linear("down", is_share=True), "abandon_rate": Linear("abandoned")}
SHARES = ("occupancy", "utilization", "blocked", "down", "starved")
# Those that follow from the TOTALS, class by class.
MEASURES = (*list(LINEAR)[:-1], "response_time", "loss_rate")
FURTHER_MEASURES = ("starved", *_OPTIONAL)
ALL_MEASURES = (*MEASURES, *FURTHER_MEASURES)
SYSTEM_MEASURES = ("throughput", "jobs", "response_time", "loss_probability")


def sharing(view: View) -> Integers:
    """What each station's shares are shares of. A delay station gives mean servers instead."""
    return np.where(view.servers == UNLIMITED, 1, view.servers)


def linear_measures(totals: Mapping[str, Any], servers: Any) -> dict[str, Any]:
    """Those that the given totals settle, in any kind of number."""
    return {
        name: totals[total] / servers if is_share else totals[total]
        for name, (total, is_share) in (LINEAR | _OPTIONAL).items()
        if total in totals
    }


def measures_of(totals: Mapping[str, Any], servers: Any) -> dict[str, Any]:
    """The MEASURES, and the optional ones that are supplied.

    The response time is by Little's law, and 0 where no job comes.
    """
    found, jobs, flow = linear_measures(totals, servers), totals["jobs"], departures(totals)
    if isinstance(flow, np.ndarray):
        found["response_time"] = np.where(flow > 0, jobs, 0) / np.where(flow > 0, flow, 1)
    else:
        found["response_time"] = jobs / flow if flow != 0 else flow
    return {name: found[name] for name in ALL_MEASURES if name in found}


def departures(totals: Mapping[str, Any]) -> Any:
    return totals["leaving"] + totals["abandoned"] if "abandoned" in totals else totals["leaving"]


def columns_of(view: View, totals: Totals) -> dict[str, Array]:
    """From rounded totals whose last axis is the stations, with each share kept in its range."""
    columns = measures_of(totals, sharing(view))
    busy = columns["occupancy"]
    busy = columns["occupancy"] = np.where(view.servers == UNLIMITED, busy, np.minimum(busy, 1))
    columns["utilization"] = np.minimum(columns["utilization"], busy)
    columns["blocked"] = np.minimum(np.maximum(columns["blocked"], 0), busy)
    if "idle" in totals:
        idle = totals["idle"] / sharing(view)
    elif "down" in totals:
        idle = 1 - columns["utilization"] - columns["blocked"] - columns["down"]
    else:
        idle = 1 - busy
    columns["starved"] = np.maximum(idle, 0) * (view.servers != UNLIMITED)
    return columns | {key: totals[key] for key in DERIVABLE if key in totals}


def totals_of(view: View, columns: Mapping[str, Array]) -> dict[str, Array]:
    """The way back, for as many stations as the view has."""
    servers = sharing(view)
    return {
        total: columns[name][: view.size] * (servers if is_share else 1)
        for name, (total, is_share) in (LINEAR | _OPTIONAL).items()
        if name in columns
    }


def by_station(view: View, totals: Totals, kind: int | None = None) -> dict[str, Array]:
    """The totals of each station, or of one class at it. The last axis is the pairs."""
    chosen = [p for p, own in enumerate(view.class_of) if kind in (None, own)]
    stations = np.array(view.station_of)[chosen]
    summed = {}
    for key in (own for own in (*TOTALS, *OPTIONAL, *DERIVABLE) if own in totals):
        values = totals[key]
        summed[key] = np.zeros((*values.shape[:-1], view.size), values.dtype)
        np.add.at(summed[key].T, stations, values.T[chosen])
    return summed
