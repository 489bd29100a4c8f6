"""Production lines: the simulator beside the first release and SimPy, and allocation."""

from __future__ import annotations

import random
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import pfqn
from benchmarks.line_families import network_of
from benchmarks.measure import Call, Comparison, Growth, best_time, in_own_process, require
from benchmarks.release import in_release
from pfqn.numerics.budget import Budget
from pfqn.studies.pairing import finite_line, throughput_ratios

# Tempelmeier's line of 19 machines, which is not part of this repository.
LINE_A = Path(__file__).parent.parent.parent / "shared" / "lines" / "line-a.csv"
MTBF, MTTR, PLACES = 100, 10, 10
# That of ten such machines, by two independent simulations.
THROUGHPUT = 0.7285


def reliable(size: int) -> pfqn.Network:
    return pfqn.tandem([1] * size, 5, blocking="BAS")


def unreliable(size: int) -> pfqn.Network:
    service = {"distribution": "deterministic", "mean": 1}
    machine = {"service": service, "mtbf": MTBF, "mttr": MTTR, "waiting_room": PLACES}
    return network_of([machine] * size)


def solved(network: pfqn.Network, method: str = "simulation", **options: Any) -> Call:
    return lambda: pfqn.solve(network, method, time_limit=600, **options).to_dict()


def services_of(result: dict[str, Any]) -> int:
    return int(result["steps"][0].split()[1].replace(",", ""))


def line() -> Comparison:
    network = reliable(20)
    ours = in_own_process(partial(solved, network, precision=0.003), 3)
    theirs = in_release("solve", network.to_dict(), "simulation", precision=0.003, time_limit=600)
    for measure, within in (("throughput", 0.003), ("queue_length", 0.009)):
        a, b = ([own[measure] for own in t.answer["stations"].values()] for t in (ours, theirs))
        require(a, b, within)
    remark = f"20 stations to 0.3%, both on all cores; {ours.memory}"
    return Comparison(ours.seconds, "the release", theirs.seconds, 25, remark)


def simpy_parts(duration: float = 60_000) -> int:
    """The parts that leave the ten machines. A machine holds its part while the store is full."""
    import simpy

    clock, rng, made = simpy.Environment(), random.Random(0), 0
    stores = [simpy.Store(clock, PLACES) for _ in range(9)]

    def machine(before: Any, after: Any) -> Iterator[Any]:
        nonlocal made
        up = rng.expovariate(1 / MTBF)
        while True:
            if before is not None:
                yield before.get()
            time, up = 1.0, up - 1
            while up < 0:
                time, up = time + rng.expovariate(1 / MTTR), up + rng.expovariate(1 / MTBF)
            yield clock.timeout(time)
            if after is None:
                made += 1
            else:
                yield after.put(None)

    for ends in zip([None, *stores], [*stores, None], strict=True):
        clock.process(machine(*ends))
    clock.run(duration)
    require(made / duration, THROUGHPUT, 0.02)
    return made


def beside_simpy() -> Comparison:
    ours = in_own_process(partial(solved, unreliable(10), precision=0.003, threads=1), 3)
    theirs = best_time(lambda: simpy_parts, 2)
    require(ours.answer["system"]["throughput"], THROUGHPUT, 0.001)
    parts = services_of(ours.answer) / 10
    times = 1e6 * ours.seconds / parts, 1e6 * theirs.seconds / theirs.answer
    remark = f"for a million parts, both on one core; {ours.memory}"
    return Comparison(times[0], "SimPy", times[1], 3000, remark)


def allocated(network: pfqn.Network, **options: Any) -> Call:
    return lambda: pfqn.allocate(network, places=True, **options).network.to_dict()


def allocate_line() -> Comparison:
    """A tenth of the variance takes ten times the parts. A further simulation judges all three."""
    if not LINE_A.exists():
        return Comparison(0, remark="skipped: ../shared/lines/line-a.csv is absent")
    given = pfqn.load(LINE_A)
    ours, longer = (
        in_own_process(partial(allocated, given, **options))
        for options in ({}, {"precision": 0.01 / 20**0.5, "time_limit": 600, "seed": 7})
    )
    designs = (pfqn.Network.from_dict(own.answer) for own in (ours, longer))
    plans = [finite_line(own, Budget.of()) for own in (*designs, given)]
    _, best, before = throughput_ratios(plans, 99, 2e9, len(plans))
    gap = best.value - 1
    remark = f"{gap:.3%} ± {best.half_width:.3%} below that search's throughput"
    remark += (
        f"{'' if gap < 0.002 else ', MISSED'} (target 0.2%), and {1 / before.value - 1:.2%} above"
    )
    return Comparison(
        ours.seconds, "a longer search", longer.seconds, 0, f"{remark} the plant's; {ours.memory}"
    )


def fixed_run(network: pfqn.Network, parts: int = 100_000) -> Call:
    """So many parts in each replication, since a longer line takes more to reach a precision."""
    plan = finite_line(network, Budget.of())
    return lambda: throughput_ratios([plan], 0, 64 * parts * len(network.stations), 1)


def uneven(size: int) -> pfqn.Network:
    rng = np.random.default_rng(0)
    cycles = ({"distribution": "deterministic", "mean": own} for own in rng.uniform(0.9, 1.1, size))
    keys = {"mtbf": 3 * MTBF, "mttr": MTTR, "waiting_room": PLACES}
    return network_of([{"service": own} | keys for own in cycles])


CASES = {"line": line, "unreliable": beside_simpy, "allocate-line": allocate_line}
GROWTHS = [
    Growth(name, "stations", partial(run, build(size)), partial(run, build(10 * size)))
    for name, run, build, size in (
        ("line", fixed_run, reliable, 20),
        ("unreliable", fixed_run, unreliable, 10),
        ("decomposition-unreliable", partial(solved, method="decomposition"), uneven, 100),
    )
]
