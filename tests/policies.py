"""Seeded small models with failures, priorities, choices, impatience and the like."""

import random

from tests.networks import MAP, SERVICES, varied

FEATURES = (
    "failures", "skip", "sizes", "outside", "arrivals", "patience", "balking", "immediate", "load",
    "order", "weights", "choice",
)  # fmt: skip
TWO_PHASES = SERVICES[:2]


def with_policies(seed, features=None):
    """A model of `varied`, with some of the FEATURES added. It need not be valid."""
    rng = random.Random(f"policies {seed}")
    features = features or rng.sample(FEATURES, rng.choice([1, 2, 2, 3]))
    needs_classes = {"order", "weights"} & set(features)
    is_open = {"arrivals", "patience", "balking"} & set(features)
    data = varied(seed, 2 if needs_classes else None, False if is_open else None, phases=0.1)
    for name in features:
        _ADD[name](rng, data, rng.choice(list(data["stations"].values())))
    return data


def _time(rng, mean):
    return rng.choice([mean, mean, {"distribution": "erlang", "mean": mean, "phases": 2}])


def _workloads(station):
    return list(station.get("classes", {}).values()) or [station]


def _failures(rng, data, station):
    if station.get("servers") == "inf":
        station["servers"] = station.get("capacity", 2)
    if rng.random() < 0.4:
        station |= {"mtbf": 3, "mttr": 0.8}
    else:
        station["failures"] = [
            {
                "up": _time(rng, 4),
                "down": _time(rng, 1.5),
                "clock": rng.choice(["work", "calendar"]),
            }
            for _ in range(rng.choice([1, 1, 2]))
        ]


def _skip(rng, data, _):
    for station in data["stations"].values():
        station["blocking"] = rng.choice(["Skip", "Skip", station["blocking"]])


def _region(rng, data):
    names = list(data["stations"])
    region = {"stations": rng.sample(names, max(1, len(names) - 1)), "max": rng.randint(1, 3)}
    data["regions"] = {"r": region}
    if "classes" in data and rng.random() < 0.5:
        region["class_max"] = {"a": 1}
    return region


def _sizes(rng, data, _):
    region = _region(rng, data)
    region["max"] += 2
    region["sizes"] = {rng.choice([*region["stations"], *data.get("classes", ())]): 2}


def _outside(rng, data, _):
    _region(rng, data)["waiting"] = ["b"] if "classes" in data and rng.random() < 0.3 else True


def _arrivals(rng, data, _):
    for own in (w for station in data["stations"].values() for w in _workloads(station)):
        if own.get("arrival_rate") and rng.random() < 0.7:
            own |= {"arrival_rate": None, "arrivals": rng.choice([*TWO_PHASES, MAP])}


def _patience(rng, data, station):
    rng.choice(_workloads(station))["patience"] = _time(rng, 0.9)


def _balking(rng, data, station):
    station |= {"capacity": 3, "servers": 1}
    rng.choice(_workloads(station))["balking"] = rng.choice([[0.4], [0, 1], [1]])


def _immediate(rng, data, station):
    station["blocking"] = rng.choice(["BAS", "BAS", "Loss", "BBS-SO"])
    for own in _workloads(station)[: rng.randint(1, 2)]:
        own |= {"rate": None, "service": {"distribution": "immediate"}}


def _load(rng, data, station):
    loads = [
        [{"jobs": 1, "scale": "1/n"}],
        [{"jobs": 2, "service": TWO_PHASES[0], "scale": [2, 1]}],
    ]
    rng.choice(_workloads(station))["service_by_load"] = rng.choice(loads)


def _order(rng, data, station):
    data["classes"][rng.choice("ab")]["priority"] = rng.choice([0, 1, 1, 1])
    rule, _, ties = rng.choice(
        ["LCFS", "SEPT", "LEPT", "priority", "priority-PR", "priority-PR/LCFS-PR"]
        + [f"priority/{ties}" for ties in ("LCFS", "RAND", "SEPT")]
    ).partition("/")
    station |= {"discipline": rule, "ties": ties or None, "capacity": 3}


def _weights(rng, data, station):
    station |= {"discipline": rng.choice(["DPS", "GPS"]), "ties": None, "capacity": 3}
    station["classes"]["a"]["weight"] = rng.choice([0.2, 5])


def _choice(rng, data, station):
    choice = rng.choice(["round-robin", "shortest-queue", "least-utilization"])
    if station["blocking"].startswith(("BBS", "Skip")):
        station["blocking"] = rng.choice(["BAS", "RS-RD", "RS-FD"])
    for own in _workloads(station):
        targets = dict.fromkeys([*own["routing"], rng.choice(list(data["stations"]))])
        own |= {"routing": list(targets), "choice": choice}


_ADD = {name: globals()[f"_{name}"] for name in FEATURES}
