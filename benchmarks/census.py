"""How many of the random networks that have a product form the catalog names."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import pfqn
from benchmarks.measure import Comparison, Growth

MECHANISMS = ("BAS", "BBS-SO", "BBS-SNO", "BBS-O", "RS-RD", "RS-FD")
# No form was derived from these seeds.
SEEDS, TARGET = range(1_000_000, 1_006_000), 0.97
_WITHIN = 1e-8


def drawn(seed: int) -> dict[str, Any]:
    """A closed network of 3 or 4 stations, with some capacity that binds."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 5))
    arcs = rng.random((size, size)) < rng.choice([0, 0.25, 0.5, 1])
    arcs &= ~np.eye(size, dtype=bool) | (rng.random() < 0.15)
    order = rng.permutation(size)
    if rng.random() < 0.2:
        arcs[order[0], order[1:]] = arcs[order[1:], order[0]] = True
    else:
        arcs[order, np.roll(order, 1)] = True
    weights = arcs * rng.integers(1, 1000, (size, size))
    if rng.random() < 0.1:
        weights = weights + weights.T
    capacities = [int(rng.integers(1, 5)) if rng.random() < 0.85 else None for _ in range(size)]
    capacities[0] = capacities[0] or 2
    least, total = min(filter(None, capacities)), sum(own or 4 for own in capacities)
    mechanisms = rng.choice(MECHANISMS, size if rng.random() < 0.6 else 1).tolist() * size
    has_servers = rng.random() < 0.15
    stations = {}
    for i, (row, capacity) in enumerate(zip(weights.tolist(), capacities, strict=True)):
        stations[f"s{i}"] = {
            "rate": round(rng.uniform(0.5, 2), 4),
            "servers": min(int(rng.integers(1, 3)), capacity or 2) if has_servers else 1,
            "capacity": capacity,
            "blocking": mechanisms[i],
            "routing": {f"s{j}": f"{w}/{sum(row)}" for j, w in enumerate(row) if w},
        }
    return {"population": int(rng.integers(least + 1, total)), "stations": stations}


class Factoring(NamedTuple):
    """Whether the law factors, and whether it does so with equations to spare."""

    exists: bool
    is_telling: bool


def factoring(network: pfqn.Network) -> Factoring:
    """From the chain alone. A job that is blocked after service may count at either end."""
    matrix, states = pfqn.generator(network)
    system = matrix.toarray().T
    system[0] = 1
    chances = np.linalg.solve(system, np.eye(len(system))[0])
    names, found = list(network.stations), []
    for moves_on in (False, True):
        law: dict[tuple[int, ...], float] = {}
        for state, chance in zip(states, chances, strict=True):
            jobs = list(state.jobs)
            for sender, target in state.blocked * moves_on:
                jobs[names.index(sender)] -= 1
                jobs[names.index(target)] += 1
            law[tuple(jobs)] = law.get(tuple(jobs), 0) + chance
        counts, logs = np.array(list(law)), np.log(list(law.values()))
        design = np.hstack([own[:, None] == np.unique(own) for own in counts.T]).astype(float)
        fit, _, rank, _ = np.linalg.lstsq(design, logs)
        exists = bool(abs(design @ fit - logs).max() < _WITHIN)
        found.append(Factoring(exists, exists and rank < len(law)))
    return max(found)


class Entry(NamedTuple):
    seed: int
    network: pfqn.Network
    factoring: Factoring
    forms: list[str]


def census(seeds: range) -> Iterator[Entry]:
    """The networks that are valid, and run."""
    for seed in seeds:
        try:
            with warnings.catch_warnings(action="ignore"):
                network = pfqn.Network.from_dict(drawn(seed))
                law = factoring(network)
        except pfqn.PfqnError:
            continue
        found = pfqn.classify(network)
        yield Entry(seed, network, law, [*found.forms, *found.rewritten])


def count() -> Comparison:
    """It fails if a network is named whose law does not factor."""
    began, entries = time.perf_counter(), list(census(SEEDS))
    wrong = [own.seed for own in entries if own.forms and not own.factoring.exists]
    assert not wrong, f"these seeds are named wrongly: {wrong}"
    telling = [own for own in entries if own.factoring.is_telling]
    named = sum(bool(own.forms) for own in telling)
    share = f"{named / len(telling):.1%}{', MISSED' * (named < TARGET * len(telling))}"
    remark = (
        f"of {len(entries):,} networks, {len(telling)} factor with equations to spare; "
        f"{named} of those are named ({share}), and none wrongly"
    )
    return Comparison(time.perf_counter() - began, remark=remark)


CASES = {"census": count}
GROWTHS: list[Growth] = []
