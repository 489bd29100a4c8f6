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
_SMALL, _NOISE, _NOISE_WITH_DIGITS = 1e-5, 1e-12, 1e-15
_LEFT_OUT = 1e-9
_READ = ("queue_length", "occupancy", "throughput", "abandon_rate")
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
    has_digits = columns["queue_length"].dtype == object
    arithmetic = Multiprecision(MAX_DIGITS) if has_digits else Arithmetic()
    columns = {name: arithmetic.taken(columns[name]) for name in _READ if name in columns}
    jobs, waiting = columns["queue_length"], waiting_jobs(view, columns)
    wanted = np.flatnonzero((waiting < _SMALL * jobs) & (view.most > view.servers)).tolist()
    waiting = np.where(
        waiting > (_NOISE_WITH_DIGITS if has_digits else _NOISE) * jobs, waiting, 0 * jobs
    )
    if law is None or "clock=calendar" in view.features or len(wanted) > _MOST_DISTRIBUTIONS:
        wanted = []
    with suppress(NotApplicableError, TooLargeError):
        for i in (own for own in wanted if not (view.is_closed and view.most[own] > _LONG)):
            waiting[i] = _summed(view, law, i, arithmetic)
    return arithmetic.published(per_departure(waiting, columns))


def _summed(view: View, law: Any, i: int, arithmetic: Arithmetic) -> Any:
    """A distribution may be cut short. A geometric rest is added; with another the sum is 0."""
    servers = int(view.servers[i])
    chances = arithmetic.taken(law.distribution(i)[servers:])
    total, count = chances @ np.arange(len(chances)), len(chances)
    if servers + count > view.most_at[i] or (count and chances[-1] * count**2 < _LEFT_OUT * total):
        return total
    following = [law.probability({i: servers + count + k}) for k in range(3)]
    first, second, third = arithmetic.taken(np.array(following))
    if not first:  # that is where a chain ends, which has seen to its own cut
        return total
    if not second < first or abs(third * first - second * second) > _LEFT_OUT * second * second:
        return 0 * total
    ratio = second / first
    return total + first * (count + ratio / (1 - ratio)) / (1 - ratio)
