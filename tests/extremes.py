"""Seeded random models at the edges: of scale, of load, of reachability, and of size."""

import random

from tests.networks import balanced, corridor, model, varied


def stiff(rng):
    """Rates up to 12 orders apart."""
    seed = rng.randrange(10**6)
    data = rng.choice([model, varied, lambda s: balanced(s, rng.choice(["PF4", "PF1"]))])(seed)
    for station in data["stations"].values():
        if "rate" in station:
            station["rate"] = f"{station['rate']} * 10 ** {rng.randint(-6, 6)}"
    return data


def faint(rng):
    """Routes and acceptances of 1e-4 to 1e-14."""
    data = model(rng.randrange(10**6))
    names = list(data["stations"])
    for name in rng.sample(names, 2):
        station, tiny = data["stations"][name], f"1e-{rng.randint(4, 14)}"
        routing, rare = station["routing"], rng.choice(names)
        if rng.random() < 0.7:
            station["routing"] = {to: f"({p}) * (1 - {tiny})" for to, p in routing.items()}
            station["routing"][rare] = f"{station['routing'].get(rare, 0)} + {tiny}"
        elif all(own["blocking"] != "BAS" for own in data["stations"].values()):
            station["acceptance"] = [1, tiny]
    return data


def _with_next(rng, first):
    """Alone, or with a station after it that is endless or loses jobs."""
    stations = {"s0": first | {"routing": "exit"}}
    if rng.random() < 0.6:
        stations["s0"]["routing"] = "s1"
        stations["s1"] = {"rate": rng.choice([2, 5, 100]), "routing": "exit"}
        stations["s1"] |= rng.choice([{}, {"capacity": rng.choice([1, 4, 25])}])
    return {"blocking": "Loss", "stations": stations}


def late(rng):
    """Rates and acceptances that change only at long queues."""
    start = rng.choice([20, 70, 150, 400])
    end, slow = start + rng.choice([1, 10, start, 2 * start]), rng.choice([0.01, 0.1, 0.3])
    change = rng.choice(
        [
            {"rate_factors": f"{slow} if {start} <= n and n < {end} else 1"},
            {"rate_factors": f"1 if n < {start} else {slow}", "capacity": end},
            {"rate_factors": [1] * start + [slow] * (end - start) + [2]},
            {"rate_factors": f"{slow} + abs(n - {start}) / {start}"},
            {"acceptance": f"1 if n < {start} else {slow}"},
        ]
    )
    return _with_next(rng, {"rate": 1, "arrival_rate": rng.choice([0.1, 0.5, 0.8])} | change)


def critical(rng):
    """Loads within 1e-2 to 1e-9 of 1."""
    servers, gap = rng.choice([1, 1, 2, 7]), f"1e-{rng.randint(2, 9)}"
    first = {"rate": f"1/{servers}", "servers": servers, "arrival_rate": f"1 - {gap}"}
    if rng.random() < 0.6:
        first |= {"capacity": rng.choice([10, 300]), "arrival_rate": f"1 {rng.choice('+-')} {gap}"}
    return _with_next(rng, first)


def narrow(rng):
    """Classes that can hardly pass each other, or not at all."""
    data = corridor(rng.randint(2, 5), [rng.randint(1, 3) for _ in range(2)])
    stations = data["stations"]
    stations["m"] |= {"capacity": rng.choice([1, 1, 2]), "discipline": "PS"}
    if rng.random() < 0.4:
        stations["b"]["classes"] = {"x": {"capacity": rng.randint(1, 2)}}
    if rng.random() < 0.3:
        data["regions"] = {"r": {"stations": rng.sample(list(stations), 2), "max": 2}}
    return data


def large(rng):
    """More stations or jobs than those at which an algorithm takes over from another."""
    size, jobs = rng.choice([(3, 3000), (12, 200), (70, 90), (130, 40)])
    room = rng.choice([None, 2 * jobs // size + 2])
    rates = rng.choice([(1, 1.01), (1, 9), (1e-6, 1)])
    stations = {
        f"s{i}": {
            "rate": round(rng.uniform(*rates), 9) if i else rates[0],
            "servers": rng.choice([1, 1, 1, 2]),
            "routing": {f"s{(i + step) % size}": 0.5 for step in (1, -1)},
        }
        | ({"capacity": room} if room else {})
        for i in range(size)
    }
    return {"population": jobs, "blocking": "RS-RD", "stations": stations}


def extreme(seed):
    rng = random.Random(f"extreme {seed}")
    kinds = {stiff: 12, faint: 8, late: 4, critical: 3, narrow: 2, large: 1}
    return rng.choices(list(kinds), list(kinds.values()))[0](rng)
