"""Errors that all replications share, because fixed times keep them in step."""

from __future__ import annotations

import math

import numpy as np

from pfqn.model.moments import scv_of
from pfqn.numerics.arithmetic import Array
from pfqn.structure.lines import bas_line
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding

# A stop counts in full if it takes this share of its cycle, since the queues need time to recover.
_FELT = 0.02
# Stations whose times differ by less are equal, but for rounding.
_EQUAL = 1e-12


def part_of_a_cycle(view: View, worked: Array) -> tuple[float, str]:
    """The share by which a run can be off since it ends within a cycle of regular stops.

    `worked` is a replication's working time at each station. All replications start a cycle
    together, and fall out of step only as fast as the times between the stops vary.
    """
    found = 0.0, ""
    for i, up, scv, weight in _regular_stops(view):
        if cycles := float(worked[i]) / int(view.servers[i]) / up:
            share = weight * math.exp(-2 * math.pi**2 * scv * cycles / 4) / cycles
            found = max(found, (share, f"the regular stops of {view.names[i]}"))
    return found


@finding
def _regular_stops(view: View) -> list[tuple[int, float, float, float]]:
    found = []
    for i, station in enumerate(view.stations):
        for mode in (own for own in station.failure_modes if not own.up.is_exponential(view.scope)):
            up, down = float(mode.up.mean(view.scope)), float(mode.down.mean(view.scope))
            if (scv := scv_of(mode.up, view.scope)) < 0.5:
                found.append((i, up, scv, min(1, down / (up + down) / _FELT)))
    return found


def still_filling(view: View, blocked: Array) -> str | None:
    """With no randomness, every faster station before the slowest ends up blocked."""
    waiting = (i for i in _before_the_slowest(view) if not blocked[i] > 0)
    return next((f"the buffer after {view.names[i]} was still filling" for i in waiting), None)


@finding
def _before_the_slowest(view: View) -> list[int]:
    if view.has_classes or any(own.failure_modes for own in view.stations) or view.arrivals:
        return []
    if any(not own.service or own.service.kind != "deterministic" for own in view.stations):
        return []
    if not (order := bas_line(view)) or (view.room[order[1:]] == UNLIMITED).any():
        return []
    times = (1 / (view.rates * np.minimum(view.servers, view.room))).astype(float)[order]
    return order[: int(np.argmax(times > times.max() * (1 - _EQUAL)))]
