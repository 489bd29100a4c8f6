"""What decomposition knows of a station's service and failures: two moments of each time."""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np

from pfqn.model.moments import scv_of
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Array
from pfqn.structure.view import View


class Repairs(NamedTuple):
    """The failure modes, by station and mode. `ratio` is the time down for each unit of work.

    Exponential repairs of this `length` would make the time down vary as much, in the long run.
    """

    ratio: Array
    length: Array
    by_calendar: Array


def service_moments(view: View) -> tuple[Array, Array]:
    """The mean and the squared coefficient of variation, by station."""
    scvs = {service: scv_of(service, view.scope) for service in set(map(view.service, view.pairs))}
    return (1 / view.rates).astype(float), np.array([scvs[view.service(i)] for i in view.pairs])


def repairs_of(view: View) -> Repairs:
    @cache
    def moments(time: Service) -> tuple[float, float]:
        return float(time.mean(view.scope)), scv_of(time, view.scope)

    modes = [station.failure_modes for station in view.stations]
    shape = view.size, max(map(len, modes))
    found = Repairs(np.zeros(shape), np.ones(shape), np.zeros(shape, bool))
    for i, own in enumerate(modes):
        for k, mode in enumerate(own):
            (up, up_scv), (down, down_scv) = moments(mode.up), moments(mode.down)
            found.ratio[i, k] = down / up
            # Even a repair that comes like clockwork holds the line up.
            found.length[i, k] = down * max(up_scv + down_scv, 0.5) / 2
            found.by_calendar[i, k] = mode.clock == "calendar"
    return found


def completion_moments(view: View) -> tuple[Array, Array]:
    """As `service_moments`, for the time that a service takes with its repairs."""
    (means, scvs), repairs = service_moments(view), repairs_of(view)
    stretch = 1 + repairs.ratio.sum(axis=1)
    variance = 2 * (repairs.ratio * repairs.length).sum(axis=1) / means
    return means * stretch, scvs + variance / stretch**2
