"""The share of the jobs that get a server within a given time."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from pfqn.errors import NotApplicableError
from pfqn.model.network import Network
from pfqn.results import Result

_OF_A_TIME = ("threads", "max_memory", "time_limit", "seed", "exact", "precision")


class Level(NamedTuple):
    """`ends` are those of its interval, or none if a simulation did not earn one."""

    value: float
    ends: tuple[float, ...]
    exact: bool


class ServiceLevel(NamedTuple):
    """That of a network is the lowest among the `stations`. A job that abandons is not in time."""

    stations: tuple[str, ...]
    within: float

    def of(self, network: Network, result: Result, options: dict[str, Any]) -> Level:
        """`result` is the network's, and `options` are those that `solve` had for it."""
        own = {key: options[key] for key in _OF_A_TIME if options.get(key) is not None}
        if "time_limit" in own:
            own["time_limit"] /= len(self.stations)
        if options.get("method") in ("markov", "simulation"):
            own["method"] = options["method"]
        visited = [name for name in self.stations if result.stations[name].queue_length]
        levels = [self._at(name, network, result, own) for name in visited] or [Level(1, (), True)]
        value, exact = min(own.value for own in levels), all(own.exact for own in levels)
        if exact or not all(own.ends for own in levels):
            return Level(value, (), exact)
        return Level(value, tuple(min(own.ends[k] for own in levels) for k in (0, 1)), False)

    def _at(self, name: str, network: Network, result: Result, options: dict[str, Any]) -> Level:
        from pfqn.planner.times import waiting_time

        station = result.stations[name]
        wait = waiting_time(network, name, served=bool(station.abandon_rate), **options)
        # The share that stays has the interval of the flows.
        served, gone = _with_ends(station, "throughput"), _with_ends(station, "abandon_rate")
        stays = [
            served[i] / (served[i] + gone[j]) if gone[0] else 1 for i, j in ((0, 0), (1, 2), (2, 1))
        ]
        value, exact = float(wait.cdf(self.within)) * stays[0], bool(wait.exact and result.exact)
        if result.exact or station.intervals or not gone[0]:
            with suppress(NotApplicableError):
                low, high = map(float, wait.cdf_interval(self.within))
                return Level(value, (low * stays[1], high * stays[2]), exact)
        return Level(value, (), exact)


def _with_ends(station: Any, measure: str) -> tuple[float, ...]:
    value = float(getattr(station, measure))
    return value, *station.intervals.get(measure, (value, value))
