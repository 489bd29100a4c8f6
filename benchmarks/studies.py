"""Sweeps beside separate solves of the same points."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import pfqn
from benchmarks.chains import RATES
from benchmarks.measure import Call, Comparison, Growth, best_time, in_own_process, require

STAR, LARGE = (pfqn.central_server(np.linspace(1, 2, 10), room, 1, "RS-RD") for room in (150, 1500))
LOOP = pfqn.cyclic(RATES[:7], 5, 18, "BAS")


def swept(network: pfqn.Network, name: str, values: Any) -> Call:
    return lambda: pfqn.sweep(network, {name: values}, workers=1).column("s2.queue_length")


def separate(network: pfqn.Network, name: str, values: Any) -> Call:
    """Making the networks is not timed."""
    networks = [network.with_values({name: value}) for value in values]
    return lambda: [pfqn.solve(own).stations["s2"].queue_length for own in networks]


def compare(target: float, within: float, *case: Any) -> Comparison:
    ours, theirs = in_own_process(partial(swept, *case), 3), best_time(partial(separate, *case), 2)
    require(ours.answer, theirs.answer, within)
    remark = f"{len(ours.answer):,} points, equal to {within:.0e}; {ours.memory}"
    return Comparison(ours.seconds, "separate solves", theirs.seconds, target, remark)


CASES = {
    "sweep": partial(compare, 20, 1e-10, STAR, "population", range(1, 1001)),
    "sweep-rates": partial(compare, 0, 1e-8, LOOP, "stations.s1.rate", np.linspace(1, 2, 20)),
}
GROWTHS = [
    Growth(
        "sweep",
        "populations",
        partial(swept, STAR, "population", range(1, 1001)),
        partial(swept, LARGE, "population", range(1, 10_001)),
    )
]
