"""The mean time for which a job has no server, by Little's law.

Where hardly a job waits, all jobs less those in service is rounding noise. Those that wait are
then summed from the distribution.
"""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.numerics.arithmetic import MAX_DIGITS, Arithmetic, Array, Multiprecision
from pfqn.results.measures import sharing
from pfqn.structure.view import View

# A smaller difference has lost too many digits. With no distribution, one below _NOISE is 0.
_SMALL, _NOISE = 1e-5, 1e-12
_MOST_DISTRIBUTIONS, _LONG = 16, 10_000


def waiting_jobs(view: View, columns: Mapping[str, Array]) -> Array:
    """The last axis of each column is the stations."""
    waiting: Array = columns["queue_length"] - columns["occupancy"] * sharing(view)
    return waiting * (view.most > view.servers if "clock=calendar" not in view.features else 1)


def per_departure(jobs: Array, columns: Mapping[str, Array]) -> Array:
    flow = columns["throughput"] + columns.get("abandon_rate", 0)
    times: Array = np.where(flow > 0, jobs, 0 * jobs) / np.where(flow > 0, flow, 1)
    return times


def waiting_times(view: View, columns: Mapping[str, Array], law: Any = None) -> Array:
    """`law` is the result's, if the columns are for all classes and come from it."""
    jobs, waiting = columns["queue_length"], waiting_jobs(view, columns)
    is_small = (waiting < _SMALL * jobs) & (view.most > view.servers)
    has_digits = jobs.dtype == object
    waiting = np.where(waiting > (0 if has_digits else _NOISE) * jobs, waiting, 0 * jobs)
    wanted = np.flatnonzero(is_small).tolist()
    if law is None or "clock=calendar" in view.features or len(wanted) > _MOST_DISTRIBUTIONS:
        return per_departure(waiting, columns)
    arithmetic = Multiprecision(MAX_DIGITS) if has_digits else Arithmetic()
    with suppress(NotApplicableError, TooLargeError):
        for i in (own for own in wanted if not (view.is_closed and view.most[own] > _LONG)):
            chances = law.distribution(i)[int(view.servers[i]) :]
            if len(chances) > 1:
                mean = arithmetic.taken(chances) @ np.arange(len(chances))
                waiting[i] = arithmetic.published(np.array([mean])).item()
    return per_departure(waiting, columns)
