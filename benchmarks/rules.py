"""How many of the equivalent pairs among random small networks the rewrite rules explain.

`python -m benchmarks.rules [FIRST LAST]` lists the pairs that they miss, and gives the count.
"""

from __future__ import annotations

import random
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import Any, NamedTuple

import pfqn
from pfqn.numerics.budget import Budget
from pfqn.planner.case import Case

SHAPES = ("two", "cycle", "cycle", "star", "mesh", "open line", "saturated line")
MECHANISMS = ("BAS", "BBS-SO", "BBS-SNO", "BBS-O", "RS-RD", "RS-FD")
VARIANTS = 24
# So that a network with one job, whose variants are all alike, does not outweigh the others.
MOST_PAIRS = 8
TARGET = 0.97


class Variant(NamedTuple):
    shape: str
    rates: tuple[float, ...]
    arcs: tuple[tuple[int, int, int], ...]
    capacities: tuple[int | None, ...]
    population: int | None
    blocking: str

    def network(self) -> pfqn.Network:
        if self.population is None:
            arrivals = 0.9 if self.shape == "open line" else None
            return pfqn.tandem(self.rates, self.capacities, arrivals, self.blocking)
        stations: dict[str, Any] = {}
        for i, (rate, capacity) in enumerate(zip(self.rates, self.capacities, strict=True)):
            weights = {j: weight for sender, j, weight in self.arcs if sender == i}
            routing = {f"s{j}": f"{w}/{sum(weights.values())}" for j, w in weights.items()}
            stations[f"s{i}"] = {"rate": rate, "capacity": capacity, "routing": routing}
        data = {"population": self.population, "blocking": self.blocking, "stations": stations}
        return pfqn.Network.from_dict(data)


def drawn(chance: random.Random) -> Variant:
    shape = chance.choice(SHAPES)
    size = 2 if shape == "two" else chance.randint(2 if "line" in shape else 3, 4)
    arcs = {(i, (i + 1) % size) for i in range(size)}
    if shape == "star":
        arcs = {arc for j in range(1, size) for arc in ((0, j), (j, 0))}
    while shape == "mesh" and len(arcs) < size + 2:
        arcs.add((chance.randrange(size), chance.randrange(size)))
        arcs = {(i, j) for i, j in arcs if i != j}
    is_closed = "line" not in shape
    capacities = [
        None if is_closed and chance.random() < 0.15 else chance.randint(1, 4) for _ in range(size)
    ]
    places = sum(own or 4 for own in capacities)
    return Variant(
        shape,
        tuple(rate / 10 for rate in chance.sample(range(10, 40), size)),
        tuple((i, j, chance.randint(1, 4)) for i, j in sorted(arcs)),
        tuple(capacities),
        chance.randint(1, min(places, 9)) if is_closed else None,
        "BAS",
    )


def varied(base: Variant, chance: random.Random) -> Variant:
    """By mechanism, and by any of capacity, direction and population."""
    own, size = base._replace(blocking=chance.choice(MECHANISMS)), len(base.rates)
    step, chosen = chance.choice([0, 0, 1, 1, -1]), chance.choice([None, chance.randrange(size)])
    capacities = [
        old and max(1, old + step * (chosen in (None, i))) for i, old in enumerate(base.capacities)
    ]
    if chance.random() < 0.3:
        own = own._replace(arcs=tuple((j, i, weight) for i, j, weight in own.arcs))
        if base.population is None:
            own, capacities[1:] = own._replace(rates=own.rates[::-1]), capacities[:0:-1]
        elif chance.random() < 0.5:  # each buffer stays between the same two stations
            capacities = [*capacities[1:], capacities[0]]
    if (jobs := base.population) is not None:
        holes = sum(capacity or jobs for capacity in capacities) - jobs
        own = own._replace(population=chance.choice([jobs, jobs, jobs + 1, jobs - 1, holes]))
    return own._replace(capacities=tuple(capacities))


def are_equivalent(first: pfqn.Network, second: pfqn.Network, method: str) -> bool:
    return bool(Case((first, second), Budget.of(threads=1)).decided(method, weakly=False))


def equivalent_pairs(seed: int) -> list[tuple[Variant, Variant]]:
    """As the chains decide it. Only variants with the same throughputs need to be compared."""
    chance = random.Random(f"rules {seed}")
    base = drawn(chance)
    groups: dict[Any, list[list[Variant]]] = {}
    for variant in dict.fromkeys(varied(base, chance) for _ in range(VARIANTS)):
        with suppress(pfqn.ModelError):
            network = variant.network()
            flows = pfqn.solve(network, "markov", threads=1).stations.columns["throughput"]
            alike = groups.setdefault(f"{flows.sum():.7g}", [])
            found = (own for own in alike if are_equivalent(own[0].network(), network, "chains"))
            if group := next(found, None):
                group.append(variant)
            elif flows.any():
                alike.append([variant])
    pairs = [pair for own in groups.values() for group in own for pair in combinations(group, 2)]
    return chance.sample(pairs, min(len(pairs), MOST_PAIRS))


def outcomes(seeds: range) -> Iterator[tuple[bool, Variant, Variant]]:
    for seed in seeds:
        for first, second in equivalent_pairs(seed):
            yield are_equivalent(first.network(), second.network(), "rules"), first, second


def summary(explained: list[bool]) -> str:
    share = sum(explained) / len(explained)
    count = f"{sum(explained):,} of {len(explained):,} equivalent pairs"
    return f"the rules explain {count}, {share:.1%}{', MISSED' * (share < TARGET)}"


if __name__ == "__main__":
    found = []
    for is_explained, *pair in outcomes(range(*map(int, sys.argv[1:] or ["0", "100"]))):
        found.append(is_explained)
        if not is_explained:
            print(pair[0].shape, *(own[2:] for own in pair), sep="\n  ", flush=True)
    print(summary(found))
