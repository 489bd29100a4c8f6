"""What the pictures of a result show."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.results import Result

COLOURS = {"useful": "#2a7ab0", "blocked": "#e08a1e", "idle": "#dde2e7"}


def shares_of(result: Result) -> Any:
    """Useful, blocked and idle, by station. A delay station has as many servers as it uses."""
    useful, blocked = (
        result.stations.columns[key].astype(float) for key in ("utilization", "blocked")
    )
    is_delay = np.array([name in result.delay_stations for name in result.stations])
    whole = np.where(is_delay & (useful + blocked > 0), useful + blocked, 1)
    return (
        np.column_stack([useful, blocked, np.maximum(whole - useful - blocked, 0)]) / whole[:, None]
    )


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
