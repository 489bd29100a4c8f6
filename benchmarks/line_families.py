"""Seeded families of lines, on which the errors of decomposition are measured."""

from __future__ import annotations

import math
import random
from typing import Any

from pfqn import Network


def network_of(stations: list[dict[str, Any]]) -> Network:
    """A line under BAS, which is saturated unless its first station has arrivals."""
    names = [f"m{k + 1}" for k in range(len(stations))]
    tables = [own | {"routing": to} for own, to in zip(stations, [*names[1:], "exit"], strict=True)]
    if "arrival_rate" not in tables[0]:
        tables[0].pop("waiting_room", None)
        tables[0]["saturated"] = True
    return Network.from_dict({"blocking": "BAS", "stations": dict(zip(names, tables, strict=True))})


def _between(rng: random.Random, low: float, high: float) -> float:
    """Evenly on a logarithmic scale."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _service(mean: float, scv: float) -> dict[str, Any]:
    return {"mean": mean, "scv": scv} if scv else {"distribution": "deterministic", "mean": mean}


def reliable(rng: random.Random) -> Network:
    """2 to 12 stations of up to 5 servers, with up to 20 waiting places and an scv of 0.1 to 4."""
    spread, places = rng.choice([1.05, 1.25, 1.5, 2]), rng.choice([1, 3, 6, 10, 20])
    most_servers, scvs = (
        rng.choice([1, 1, 3, 5]),
        rng.choice([(1, 1), (0.1, 1), (0.25, 2), (0.5, 4)]),
    )
    stations = []
    for _ in range(rng.randint(2, 12)):
        servers = rng.randint(1, most_servers)
        service = _service(
            servers * _between(rng, 1 / spread, spread), round(_between(rng, *scvs), 2)
        )
        stations.append(
            {"service": service, "servers": servers, "waiting_room": rng.randint(0, places)}
        )
    if rng.random() < 0.3:
        stations[0]["arrival_rate"] = rng.uniform(0.4, 1.3)
    return network_of(stations)


def unreliable(
    rng: random.Random, scvs: tuple[float, float] = (0, 0), most_servers: int = 1
) -> Network:
    """2 to 20 machines, up 75% to 99.5% of the time, whose repairs take 2 to 200 cycles.

    The largest buffer covers from a third of a typical repair to five.
    """
    spread, repair = rng.choice([1, 1.05, 1.15, 1.3]), _between(rng, 6, 70)
    variety, least = rng.choice([1, 1.5, 3]), rng.choice([0.75, 0.85, 0.95])
    places = round(repair * _between(rng, 1 / 3, 5))
    stations = []
    for _ in range(rng.randint(2, 20)):
        servers = rng.randint(1, most_servers)
        mttr, up = repair * _between(rng, 1 / variety, variety), rng.uniform(least, 0.995)
        service = _service(
            servers * _between(rng, 1 / spread, spread), round(rng.uniform(*scvs), 2)
        )
        failures = {"mtbf": mttr * up / (1 - up), "mttr": mttr} if rng.random() < 0.9 else {}
        room = {"servers": servers, "waiting_room": rng.randint(0, places)}
        stations.append({"service": service} | room | failures)
    return network_of(stations)


def steady(rng: random.Random) -> Network:
    """Reliable lines with an scv of 0 to 0.1; or with fixed times beside exponential ones."""
    scvs = rng.choice([(0, 0.01, 0.03), (0.01, 0.05, 0.09), (0, 0.05, 0.3), (0, 1)])
    spread, places = rng.choice([1.02, 1.1, 1.3]), rng.choice([0, 1, 3, 6])
    stations = []
    for _ in range(rng.randint(2, 12)):
        service = _service(_between(rng, 1 / spread, spread), rng.choice(scvs))
        stations.append({"service": service, "waiting_room": rng.randint(0, places)})
    return network_of(stations)


def with_random_cycles(rng: random.Random) -> Network:
    return unreliable(rng, rng.choice([(1, 1), (0.01, 0.1), (0.1, 1), (0.5, 2)]))


def with_parallel_machines(rng: random.Random) -> Network:
    return unreliable(rng, rng.choice([(0, 0), (0, 0), (0.01, 0.3), (1, 1)]), 3)


def with_other_repairs(rng: random.Random) -> Network:
    """Two failure modes, short stops and breakdowns, whose repairs have an scv of 0 to 3."""
    data = unreliable(rng).to_dict()
    for own in (own for own in data["stations"].values() if "mtbf" in own):
        up, down = own.pop("mtbf"), own.pop("mttr")
        own["failures"] = [
            {"up": 2 * up * k, "down": _service(down * k, rng.choice([0, 0.3, 1, 3]))}
            for k in (0.2, 2)
        ]
    return Network.from_dict(data)


def with_tiny_buffers(rng: random.Random) -> Network:
    """2 to 40 machines with up to 3 places, up 65% to 99% of the time; stops of 1 to 30 cycles."""
    spread, repair = rng.choice([1, 1, 1.05, 1.3]), _between(rng, 2, 15)
    variety, places = rng.choice([1, 2]), rng.choice([0, 0, 1, 3])
    ups = rng.choice([(0.65, 0.8), (0.75, 0.95), (0.9, 0.99)])
    scvs = rng.choice([(0, 0), (0, 0), (0, 0), (0.01, 0.1), (0.1, 1)])
    stations = []
    for _ in range(rng.randint(2, 40)):
        mttr, up = repair * _between(rng, 1 / variety, variety), rng.uniform(*ups)
        service = _service(_between(rng, 1 / spread, spread), round(rng.uniform(*scvs), 2))
        failures = {"mtbf": mttr * up / (1 - up), "mttr": mttr}
        stations.append({"service": service, "waiting_room": rng.randint(0, places)} | failures)
    return network_of(stations)


FAMILIES = {
    "reliable lines, widely varied": reliable,
    "reliable lines, almost fixed times": steady,
    "unreliable lines, fixed cycle times": unreliable,
    "unreliable lines, random cycle times": with_random_cycles,
    "unreliable lines, parallel machines": with_parallel_machines,
    "unreliable lines, two modes, other repairs": with_other_repairs,
    "unreliable lines, tiny buffers, frequent stops": with_tiny_buffers,
}
