"""The routing that visit counts stand for, for the methods that follow single jobs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfqn.errors import TooLargeError
from pfqn.model.network import EXIT, Network
from pfqn.model.routes import is_entry
from pfqn.results import Figures, Law, Result, Stations

ASSUMPTION = "the model gives visits: each next station is drawn in proportion to them"
_MOST_ARCS = 1_000_000


def with_routing(network: Network) -> Network:
    """The network in which a job draws each station afresh, in proportion to the visits.

    An open class's visits are per arriving job. If they sum to V, a job leaves after each service
    with probability 1 / V; or, for V < 1, only that share of the jobs comes in at all.
    """
    if len(network.stations) ** 2 * max(1, len(network.classes)) > _MOST_ARCS:
        raise TooLargeError("There are too many stations to turn visits into routing.")
    data = network.to_dict()
    for table in data["stations"].values():
        for own in (table, *table.get("classes", {}).values()):
            own.pop("visits", None)
            own.pop("arrival_rate", None)
    visited: set[str] = set()
    for job_class in network.classes or [None]:
        settings = _settings(network, job_class)
        visited.update(settings)
        for name, own in settings.items():
            table = data["stations"][name]
            if job_class is not None:
                table = table.setdefault("classes", {}).setdefault(job_class, {})
            table.update(own)
    data["stations"] = {name: own for name, own in data["stations"].items() if name in visited}
    return Network.from_dict(data, network.source)


def by_routing(network: Network, solve: Callable[[Network], Result]) -> Result:
    """Solve `with_routing`, and put back the stations that no job visits."""
    result = solve(with_routing(network))
    found, names = result.stations, list(network.stations)
    places = [found.index.get(name, -1) for name in names]

    def padded(figures: Figures) -> Figures:
        parts = (
            {k: np.concatenate([v, 0 * v[:1]])[places] for k, v in own.items()} for own in figures
        )
        return Figures(*parts)

    classes = {name: padded(own) for name, own in found.classes.items()}
    stations = Stations(names, padded(found.figures), _PaddedLaw(found.law, places), classes)
    return replace(result, stations=stations, steps=(ASSUMPTION, *result.steps))


class _PaddedLaw(NamedTuple):
    law: Law
    places: list[int]

    def distribution(self, station: int, job_class: int | None = None) -> Any:
        place = self.places[station]
        return np.ones(1) if place < 0 else self.law.distribution(place, job_class)

    def probability(self, counts: dict[int, int]) -> Any:
        inside = {self.places[i]: n for i, n in counts.items() if self.places[i] >= 0}
        return self.law.probability(inside) * (sum(inside.values()) == sum(counts.values()))


def _settings(network: Network, job_class: str | None) -> dict[str, dict[str, Any]]:
    scope, stations = network.scope, network.stations
    given = {name: station.setting("visits", job_class) for name, station in stations.items()}
    visits = {name: scope.value(v) for name, v in given.items() if v and scope.value(v)}
    total = sum(visits.values())
    entries = [s for s in stations.values() if is_entry(network, s, job_class)]
    rate = sum(scope.value(s.setting("arrival_rate", job_class) or 0) for s in entries)
    scale = max(total, 1)
    stays = 1 - 1 / scale if entries else 1
    routing = {name: v / total * stays for name, v in visits.items() if stays}
    if entries:
        routing[EXIT] = 1 - stays
    return {
        name: {"routing": routing} | ({"arrival_rate": rate * v / scale} if entries else {})
        for name, v in visits.items()
    }
