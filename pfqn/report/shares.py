"""What the pictures of a result show."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.results import Result

COLOURS = {"working": "#2a7ab0", "blocked": "#e08a1e", "down": "#8c2d5f", "starved": "#dde2e7"}


def shares_of(result: Result) -> Any:
    """The four shares, by station. A delay station has as many servers as it uses."""
    columns = result.stations.columns
    used = np.column_stack(
        [columns[key].astype(float) for key in ("utilization", "blocked", "down")]
    )
    total = used.sum(axis=1)
    is_delay = np.array([name in result.delay_stations for name in result.stations])
    whole = np.where(is_delay & (total > 0), total, 1)
    return np.column_stack([used, np.maximum(whole - total, 0)]) / whole[:, None]


def distributions_of(result: Result, most: int) -> dict[str, Any]:
    """Those of the longest queues that the method has, without their negligible ends."""
    names, found = list(result.stations), {}
    for i in sorted(
        np.argsort(-result.stations.columns["queue_length"].astype(float), kind="stable")[:most]
    ):
        try:
            chances = result.stations[names[i]].distribution.astype(float)
        except (NotApplicableError, TooLargeError):
            continue
        found[names[i]] = chances[: np.flatnonzero(chances > 1e-4 * chances.max())[-1] + 1]
    return found
