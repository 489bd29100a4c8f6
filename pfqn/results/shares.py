"""What the pictures of a result show."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.results.stations import Stations

COLOURS = {"working": "#2a7ab0", "blocked": "#e08a1e", "down": "#8c2d5f", "starved": "#dde2e7"}


def shares_of(stations: Stations, delays: frozenset[str]) -> Any:
    """The four shares, by station. A delay station has as many servers as it uses."""
    columns = stations.columns
    used = np.column_stack(
        [columns[key].astype(float) for key in ("utilization", "blocked", "down")]
    )
    total = used.sum(axis=1)
    is_delay = np.array([name in delays for name in stations])
    whole = np.where(is_delay & (total > 0), total, 1)
    return np.column_stack([used, np.maximum(whole - total, 0)]) / whole[:, None]


def distributions_of(stations: Stations, most: int) -> dict[str, Any]:
    """Those of the longest queues that the method has, without their negligible ends."""
    names, found = list(stations), {}
    for i in sorted(
        np.argsort(-stations.columns["queue_length"].astype(float), kind="stable")[:most]
    ):
        try:
            chances = stations[names[i]].distribution.astype(float)
        except (NotApplicableError, TooLargeError):
            continue
        found[names[i]] = trimmed(chances)
    return found


def trimmed(chances: Any) -> Any:
    return chances[: np.flatnonzero(chances > 1e-4 * chances.max())[-1] + 1]
