"""Seeded random models, small enough for the brute-force chain."""

import random

MECHANISMS = ["BAS", "BBS-SO", "BBS-SNO", "BBS-O", "RS-RD", "RS-FD", "Stop"]
SHAPES = ["two", "cycle", "star", "reversible", "mesh"]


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
