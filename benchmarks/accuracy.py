"""The errors of the approximations against better methods: `python -m benchmarks.accuracy`."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import pfqn
from benchmarks import line_families
from pfqn import Network
from pfqn.simulation.line_plan import line_plan
from pfqn.simulation.lines import LineRun
from pfqn.structure.view import View

SEEDS = range(100)
# The service process of the QRF paper.
MAP = {
    "D0": [[-1.016212022108574, 0], [0, -0.015702871508448]],
    "D1": [[1.016186165025678, 0.000025857082896], [0.001569887597955, 0.014132983910493]],
}


def _stations(rng: random.Random, least: int, most: int) -> tuple[list[float], list[int]]:
    size = rng.randint(least, most)
    return [rng.uniform(0.7, 1.4) for _ in range(size)], [rng.randint(1, 5) for _ in range(size)]


def line(rng: random.Random) -> Network:
    return pfqn.tandem(*_stations(rng, 3, 6), rng.choice([None, rng.uniform(0.4, 1.2)]), "BAS")


def fork(rng: random.Random) -> Network:
    rates, rooms = _stations(rng, 3, 5)
    rates[0] *= len(rates) - 1
    if rng.random() < 0.5:
        return pfqn.split(rates, rooms, rng.choice([None, 0.8 * rates[0]]), "BAS")
    return pfqn.merge(rates, rooms, rng.choice([None, 0.8]), "BAS")


def closed(rng: random.Random) -> Network:
    (rates, rooms), blocking = _stations(rng, 3, 6), rng.choice(["BAS", "BBS-SO", "RS-RD"])
    rooms = [room + 1 for room in rooms]
    if rng.random() < 0.6:
        return pfqn.cyclic(rates, rooms, rng.randint(min(rooms) + 1, sum(rooms) - 1), blocking)
    weights = np.array(
        [[rng.random() ** 2 * (i != j) for j in range(len(rates))] for i in range(len(rates))]
    )
    most = sum(rooms) if blocking == "RS-RD" else sum(sorted(rooms)[:2])
    jobs = rng.randint(min(rooms) + 1, most - 1)
    return Network.from_arrays(weights / weights.sum(axis=1)[:, None], rates, rooms, jobs, blocking)


def classes(rng: random.Random) -> Network:
    jobs = {name: {"population": rng.randint(1, 12)} for name in "abcd"}
    stations = {
        f"s{i}": {
            "discipline": "PS",
            "visits": 1,
            "classes": {name: {"mean": rng.uniform(0.1, 2)} for name in jobs},
        }
        for i in range(rng.randint(3, 8))
    }
    return Network.from_dict({"classes": jobs, "stations": stations})


FAMILIES = {
    "lines": line,
    "splits and merges": fork,
    "closed networks": closed,
    "four classes": classes,
}


def errors(family: Callable[[random.Random], Network], seeds: range) -> Iterator[float]:
    """The largest relative error of a throughput, in each network."""
    for network in (family(random.Random(seed)) for seed in seeds):
        exact, found = (
            pfqn.solve(network, m).stations.columns["throughput"] for m in ("auto", "decomposition")
        )
        yield float(abs(found / exact - 1).max())


def simulated_throughput(network: Network, precision: float) -> float:
    """It does not wait, as `solve` does, until the queue lengths are known too."""
    plan = line_plan(View(network))
    assert plan is not None
    run = LineRun(plan, seed=0)
    run.advance(blocks := 2 * run.first_blocks)
    while True:
        latest = run.advance(blocks := 2 * blocks)
        flows = latest.totals["leaving"][:, 0] / latest.duration
        if 2 * flows.std() / len(flows) ** 0.5 < precision * flows.mean():
            return float(flows.mean())


def line_errors(
    family: Callable[[random.Random], Network], seeds: range, precision: float = 0.002
) -> Iterator[float]:
    """As `errors`, against a simulation."""
    for network in (family(random.Random(seed)) for seed in seeds):
        found = pfqn.solve(network, "decomposition").system.throughput
        yield abs(found / simulated_throughput(network, precision) - 1)


def qrf_models() -> dict[str, Network]:
    """Those of the paper's sections 6.1, 7.3 and 7.4."""
    hub = {
        f"s{j + 1}": f"({j / 10} if n <= 2 else {int(j == 1)}) / (1 + jobs[s{j + 1}])"
        for j in range(1, 5)
    }
    hub["s1"] = f"1 - {' - '.join(hub.values())}"
    steered = pfqn.central_server([1, 1, 1, 1, 0.3], [None] * 4 + [3], 5, "RS-RD")
    mesh = Network.from_arrays((1 - np.eye(5)) / 4, 1, [5] + [None] * 4, 10, "BAS")
    return {
        "6.1": steered.with_values({"stations.s1.service": MAP, "stations.s1.routing": hub}),
        "7.3": pfqn.central_server([1, 1, 0.5], [1, None, None], 3, "RS-RD"),
        "7.4": mesh.with_values({f"stations.{name}.service": MAP for name in mesh.stations}),
    }


def main() -> None:
    print("| family | mean | worst |\n| --- | --- | --- |")
    for name, family in (FAMILIES | line_families.FAMILIES).items():
        # Failures make a simulation slow to settle.
        by_simulation = partial(line_errors, precision=0.004 if "unreliable" in name else 0.002)
        found = list(errors(family, SEEDS) if name in FAMILIES else by_simulation(family, SEEDS))
        print(f"| {name} | {np.mean(found):.2%} | {max(found):.2%} |")
    print("\n| model | widest bounds | MEM | MMI |\n| --- | --- | --- | --- |")
    for name, network in qrf_models().items():
        exact, *others = (
            pfqn.solve(network, method).stations for method in ("markov", "mem", "mmi")
        )
        gaps = [abs(own.columns["occupancy"] - exact.columns["occupancy"]).max() for own in others]
        widest = np.diff(others[0].figures.intervals["occupancy"]).max()
        print(f"| §{name} | {widest:.4f} | {gaps[0]:.4f} | {gaps[1]:.4f} |")


if __name__ == "__main__":
    main()
