"""Seeded random models, small enough for the brute-force chain."""

import random
from contextlib import suppress

import pfqn

MECHANISMS = ["BAS", "BBS-SO", "BBS-SNO", "BBS-O", "RS-RD", "RS-FD", "Stop"]
SHAPES = ["two", "cycle", "star", "reversible", "mesh"]


def valid(models):
    """The networks of those models that are valid."""
    for data in models:
        with suppress(pfqn.ModelError):
            yield pfqn.Network.from_dict(data)


def links(rng, shape, size):
    """Whole-number weights of the arcs."""
    weights = [{} for _ in range(size)]
    if shape in ("two", "cycle", "mesh"):
        for i in range(size):
            weights[i][(i + 1) % size] = rng.randint(1, 5)
    if shape == "star":
        for j in range(1, size):
            weights[0][j], weights[j][0] = rng.randint(1, 5), 1
    if shape == "mesh":
        for _ in range(size):
            i, j = rng.sample(range(size), 2)
            weights[i][j] = rng.randint(1, 5)
    if shape == "reversible":
        pairs = [(j, rng.randrange(j)) for j in range(1, size)]
        for i, j in pairs + [rng.sample(range(size), 2) for _ in range(2)]:
            weights[i][j] = weights[j][i] = rng.randint(1, 5)
    return weights


def model(seed, shape=None, mechanisms=None, population=None, rich=True, loops=True, finite=0.85):
    """`population` is a function of the capacities. `rich` adds servers and curves."""
    rng = random.Random(seed)
    shape = shape or rng.choice(SHAPES)
    size = 2 if shape == "two" else rng.randint(3, 4)
    mechanisms = mechanisms or rng.sample(MECHANISMS, rng.choice([1, 1, 2, 3]))
    rich = rich and rng.random() < 0.6
    stations, capacities = [], []
    for i, weights in enumerate(links(rng, shape, size)):
        if loops and rng.random() < 0.12:
            weights[i] = rng.randint(1, 3)
        total = sum(weights.values())
        station = {
            "rate": rng.randint(2, 30) / 10,
            "routing": {f"s{j}": f"{w}/{total}" for j, w in weights.items()},
            "blocking": rng.choice(mechanisms),
        }
        capacity = rng.randint(1, 5 if shape == "two" else 3) if rng.random() < finite else None
        if capacity:
            station["capacity"] = capacity
        if rich and rng.random() < 0.4:
            station["servers"] = rng.choice([min(2, capacity or 2), capacity or 3, "inf"])
        if rich and rng.random() < 0.3:
            station["rate_factors"] = rng.choice([[1.5], [1, 1.5, 0.7], "1 + 1/n", "sqrt(n)"])
        if rich and "BAS" not in mechanisms and rng.random() < 0.3:
            station["acceptance"] = rng.choice([[0.9], [1, 0.5, 0.25], "1/(1 + n)"])
        stations.append(station)
        capacities.append(capacity or 4)
    order = rng.sample(range(size), size)
    jobs = population(capacities) if population else rng.randint(1, min(7, sum(capacities)))
    data = {"population": jobs, "stations": {f"s{i}": stations[i] for i in order}}
    if rng.random() < 0.2:
        data["deadlock"] = "swap"
    return data


SERVICES = [
    {"distribution": "erlang", "mean": 0.7, "phases": 2},
    {"mean": 0.6, "scv": 3},
    {"mean": 0.9, "scv": 0.7},
    {"alpha": [0.25, 0.75], "T": [[-3, 1], [0.5, -2]]},
]
MAP = {"D0": [[-3, 0.5], [0.25, -1]], "D1": [[2, 0.5], [0.25, 0.5]]}
DISCIPLINES = ["FCFS", "PS", "LCFS-PR", "RAND"]


def varied(seed, classes=None, closed=None, phases=0.25):
    """A small finite model over all of the format's features. It need not be valid."""
    rng = random.Random(seed)
    classes = classes or rng.choice([1, 1, 2])
    closed = rng.random() < 0.55 if closed is None else closed
    size = rng.randint(2, 3) if classes > 1 else rng.randint(1 + closed, 4)
    names, kinds = [f"s{i}" for i in range(size)], "abc"[:classes]
    pool = MECHANISMS + ["BAS"] + ([] if closed else ["Loss", "Recirculate"])
    mechanisms = rng.sample(pool, rng.choice([1, 1, 2, 3]))
    is_open = [not closed and (r == 0 or rng.random() < 0.6) for r in range(classes)]
    switches = len(set(is_open)) < classes and len(set(is_open)) == 1 and rng.random() < 0.3
    line = rng.random() < 0.3

    def sometimes(chance, **keys):
        return {key: rng.choice(values) for key, values in keys.items() if rng.random() < chance}

    def service():
        if rng.random() < phases:
            return {"service": rng.choice([*SERVICES, MAP])}
        return {"rate": rng.randint(2, 30) / 10}

    def routing(i, r):
        weights = {names[i + 1] if i + 1 < size else "exit" if is_open[r] else names[0]: 3}
        for _ in range(0 if line else rng.choice([0, 1, 1, 2])):
            weights[rng.choice(names + ["exit"] * is_open[r])] = rng.randint(1, 4)
        if switches and i == 0:
            weights[f"{rng.choice(names)}:{kinds[r - 1]}"] = 2
        if len(weights) > 1 and rng.random() < 0.12:
            weights[next(iter(weights))] = rng.choice(["n", f"(1 + jobs[{rng.choice(names)}])"])
        return {to: f"{w}/({' + '.join(map(str, weights.values()))})" for to, w in weights.items()}

    def curves(own):
        factors = [[1.5], [1, 1.5, 0.7], "1 + 1/n", "sqrt(n)", f"1 + {own}/3"]
        refusals = [[0.9], [1, 0.5, 0.25], "1/(1 + n)", f"2/(2 + {own})"]
        certain = [[1, 1, 0], f"1 if {own} < 1 else 0"]
        return sometimes(
            0.15, rate_factors=factors, acceptance=certain if "BAS" in mechanisms else refusals
        )

    stations = {}
    for i, name in enumerate(names):
        station = {"blocking": rng.choice(mechanisms), **service()}
        station["capacity"] = capacity = rng.randint(1, 3 if classes == 1 or closed else 2)
        station |= sometimes(0.3, servers=[min(2, capacity), "inf"], discipline=DISCIPLINES)
        station |= curves("n" if classes == 1 else "n[a]")
        if closed and rng.random() < 0.25:
            del station["capacity"]
        own = [{"routing": routing(i, r)} for r in range(classes)]
        for r, table in enumerate(own):
            if is_open[r] and (i == 0 or rng.random() < 0.2):
                table["arrival_rate"] = rng.randint(2, 20) / 10
            if classes > 1:
                table |= (service() if rng.random() < 0.5 else {}) | curves(f"n[{kinds[r]}]")
                table |= sometimes(0.1, capacity=[1, 2])
        station |= own[0] if classes == 1 else {"classes": dict(zip(kinds, own, strict=True))}
        if classes > 1 and rng.random() < 0.1:
            station["groups"] = {"g": {"classes": list(kinds[:2]), "capacity": 2}}
        stations[name] = station

    def limits():
        found = sometimes(0.25, max=[2, 3], arrival_factors=[[1, 0.5], "1/(1 + n)"])
        if {"Stop", "Recirculate"} & set(mechanisms):
            found |= sometimes(0.5, min=[1], departure_factors=[[1, 0.5, 0.8], "n/(1 + n)"])
        return found

    data = {"stations": {name: stations[name] for name in rng.sample(names, size)}}
    if classes > 1:
        tables = [limits() if own else {"population": rng.randint(1, 2)} for own in is_open]
        data["classes"] = dict(zip(kinds, tables, strict=True))
    elif closed:
        data["population"] = rng.randint(1, 5)
    elif line and rng.random() < 0.5:
        stations["s0"] |= {"arrival_rate": None, "saturated": True}
    else:
        data["population_limits"] = limits()
    if size > 2 and rng.random() < 0.15:
        data["regions"] = {
            "r": {"stations": rng.sample(names, 2)} | sometimes(0.7, min=[1], max=[2, 3])
        }
    return data | sometimes(0.3, deadlock=["swap"])


def symmetric(seed):
    """A ring, a star or a complete graph of copies of one station, closed or open."""
    rng = random.Random(seed)
    size, shape = rng.randint(2, 4), rng.choice(["ring", "both ways", "star", "complete", "pairs"])
    like = {"capacity": rng.randint(1, 2), "rate": 1.5}
    if rng.random() < 0.3:
        like = {"capacity": 1, "service": rng.choice([*SERVICES, MAP])}
    elif like["capacity"] == 2 and rng.random() < 0.3:
        like["servers"] = 2
    targets = {
        "ring": lambda i: [(i + 1) % size],
        "both ways": lambda i: {(i + 1) % size, (i - 1) % size},
        "star": lambda i: ["hub"],
        "complete": lambda i: set(range(size)) - {i},
        "pairs": lambda i: [f"after{i}"],
    }[shape]
    closed = rng.random() < 0.7

    def evenly(ways):
        ways = [*map(str, ways), *["exit"] * (not closed)]
        return dict.fromkeys(ways, f"1/{len(ways)}")

    entry = {} if closed else {"arrival_rate": 0.7}
    stations = {str(i): like | entry | {"routing": evenly(targets(i))} for i in range(size)}
    if shape in ("star", "pairs"):
        stations["hub"] = {"rate": 2, "capacity": rng.randint(1, 3), "routing": evenly(range(size))}
    if shape == "pairs":
        stations |= {f"after{i}": {"rate": 1, "capacity": 1, "routing": "hub"} for i in range(size)}
    data = {"stations": stations, "blocking": rng.choice(MECHANISMS), "deadlock": "swap"}
    return data | ({"population": rng.randint(1, size + 1)} if closed else {})


def balanced(seed, form, classes=None):
    """A small model with classes, arrivals or regions that aims at a product form."""
    rng = random.Random(seed)
    closed = form in ("PF1", "PF3", "PF7") or (form != "PF8" and rng.random() < 0.5)
    classes = classes or (
        2 if (closed and form not in ("PF4", "PF5")) or form == "PF6" else rng.randint(1, 2)
    )
    size = 2 if form == "PF1" or (classes > 1 and not closed) else 3
    names, kinds = [f"s{i}" for i in range(size)], "ab"[:classes]
    is_open = [not closed and (r == 0 or rng.random() < 0.6) for r in range(classes)]
    reversible = form in ("PF4", "PF5", "PF6")
    pool = {"PF1": MECHANISMS, "PF3": MECHANISMS[1:], "PF5": ["Stop"], "PF7": ["BAS"]}.get(
        form, ["RS-RD"]
    )
    pool = [rng.choice(["Stop", "Recirculate"])] if form == "PF8" else pool

    def sometimes(chance, **keys):
        return {key: rng.choice(values) for key, values in keys.items() if rng.random() < chance}

    arcs = {(name, kind): {} for name in [*names, "exit"] for kind in kinds}

    def link(a, b):
        arcs[a][b] = rng.randint(1, 4)
        if reversible or form == "PF3":
            arcs[b][a] = arcs[a][b]

    for kind, own in zip(kinds, is_open, strict=True):
        stops = [(name, kind) for name in names + ["exit"] * own]
        for k, stop in enumerate(stops):
            if form != "PF3" or k:
                link(stops[0] if form == "PF3" else stops[k - 1], stop)
        if form not in ("PF1", "PF3") and rng.random() < 0.5:
            link(rng.choice(stops[:size]), rng.choice(stops))
    if classes > 1 and len(set(is_open)) == 1 and form not in ("PF3", "PF6") and rng.random() < 0.3:
        link(("s0", "a"), ("s1", "b"))
        link((rng.choice(names[form == "PF1" :]), "b"), ("s0", "a"))

    stations = {}
    for name in names:
        station = {"rate": rng.randint(10, 30) / 10, "blocking": rng.choice(pool), "classes": {}}
        station |= sometimes(0.3, servers=[2, "inf"], rate_factors=[[1, 1.5, 0.7], "1 + 1/n"])
        station |= sometimes(0.7, discipline=["PS", "PS", "LCFS-PR", "RAND"])
        if form not in ("BCMP", "PF8") and (not closed or rng.random() < 0.7):
            station["capacity"] = rng.randint(2, 3)
            if "BAS" not in pool or form == "PF1":
                station |= sometimes(0.2, acceptance=[[1, 0.5, 0.25], "1/(1 + n)"])
        for kind in kinds:
            total = sum(arcs[name, kind].values())
            routing = {
                to if to == "exit" else f"{to}:{c}": f"{w}/{total}"
                for (to, c), w in arcs[name, kind].items()
            }
            own = station["classes"][kind] = {"routing": routing}
            if weight := arcs["exit", kind].get((name, kind)):
                own["arrival_rate"] = weight / 8
            if form != "PF7" and station.get("discipline") in ("PS", "LCFS-PR"):
                own |= sometimes(
                    0.5, service=[*SERVICES[:2], {"distribution": "exponential", "rate": 4}]
                )
            if form in ("PF3", "PF4", "PF5") and classes > 1:
                own |= sometimes(0.2, capacity=[1, 2], acceptance=[[0.9, 0.4], "1/(2 + n)"])
            if form == "PF6" and name == "s0":
                other = "b" if kind == "a" else "a"
                own["acceptance"] = (
                    f"0.5 ** n[{other}] if n[a] + 2 * n[b] + {1 + (kind == 'b')} <= 4 else 0"
                )
            elif form in ("PF6", "BCMP") and classes > 1 and station.get("discipline") == "PS":
                own["rate_factors"] = f"2 ** n[{'b' if kind == 'a' else 'a'}]"
        if reversible and classes > 1 and rng.random() < 0.2:
            station["groups"] = {"g": {"classes": ["a", "b"], "acceptance": [1, 0.7, 0.2]}}
        stations[name] = station
    if form == "PF3" and rng.random() < 0.6:
        stations["s0"]["blocking"] = "RS-RD"
        for kind in kinds:
            routing = {
                f"s{j}": f"({j + 4} - jobs[s{j}]) / (11 - jobs[s1] - jobs[s2])" for j in (1, 2)
            }
            if seed % 2:
                routing = {
                    f"s{j}": f"{rng.randint(1, 4)}/10 / (1 + jobs[s{j}]) / n[{kind}]"
                    for j in (1, 2)
                }
                routing["s0"] = f"1 - {routing['s1']} - {routing['s2']}"
            stations["s0"]["classes"][kind]["routing"] = routing

    def limits():
        found = (
            {"max": rng.randint(2, 3)} if form in ("PF8", "BCMP") else sometimes(0.2, max=[2, 3])
        )
        found |= sometimes(0.3, arrival_factors=[[1, 0.5], "1/(1 + n)"])
        if form in ("PF5", "PF8"):
            found |= sometimes(0.4, min=[1], departure_factors=[[1, 0.5, 0.8], "n/(1 + n)"])
        return found

    tables = [
        limits() if own else {"population": rng.randint(1, 2 + (classes == 1))} for own in is_open
    ]
    data = {"stations": stations, "classes": dict(zip(kinds, tables, strict=True))}
    if not closed and classes > 1 and rng.random() < 0.3:
        data["population_limits"] = limits() | {"max": 4}
    if form == "PF7":
        data["classes"]["a"]["population"] = 3 - data["classes"]["b"]["population"]
        stations["s1"]["capacity"] = 2
    if reversible and rng.random() < (1 if closed and classes == 1 else 0.25):
        data["regions"] = {
            "r": {"stations": rng.sample(names, size - 1)} | sometimes(0.7, min=[1], max=[2])
        }
    return data


def corridor(room, populations):
    """Two halls, joined by two stations in which no job can pass another."""
    hall = {"rate": 1, "capacity": room, "discipline": "PS"}
    return {
        "blocking": "RS-RD",
        "classes": {c: {"population": n} for c, n in zip("xyz", populations, strict=False)},
        "stations": {
            "a": hall | {"routing": "m"},
            "m": {"rate": 1, "capacity": 1, "routing": {"a": 0.5, "n": 0.5}},
            "n": {"rate": 1, "capacity": 1, "routing": {"m": 0.5, "b": 0.5}},
            "b": hall | {"routing": "n"},
        },
    }


def reordered(network, order):
    data = network.to_dict()
    return pfqn.Network.from_dict(data | {"stations": {k: data["stations"][k] for k in order}})
