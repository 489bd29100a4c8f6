"""The routing that visit counts stand for, for the methods that follow single jobs."""

from __future__ import annotations

from typing import Any

from pfqn.errors import TooLargeError
from pfqn.model.network import Network
from pfqn.model.routes import is_entry
from pfqn.model.schema import EXIT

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
    if network.reference not in visited:
        data.pop("reference", None)
    return Network.from_dict(data, network.source)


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
