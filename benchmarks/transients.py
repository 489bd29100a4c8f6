"""A transient on a chain of a million states, beside Storm and scipy. Each side has one thread."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pfqn
from benchmarks.chains import RATES, storm_cycle
from benchmarks.measure import Call, Comparison, Growth, in_own_process, require, verdict
from pfqn.markov.reached import reached
from pfqn.markov.stiff import rates_of
from pfqn.structure.view import View

SIZE, ROOM, JOBS, END = 8, 7, 28, 100.0


def _cycle(room: int, jobs: int) -> tuple[pfqn.Network, dict[str, int]]:
    """With the start of `cycle_program`."""
    network = pfqn.cyclic(RATES[:SIZE], room, jobs, "RS-RD")
    return network, {
        name: jobs // SIZE + (i < jobs % SIZE) for i, name in enumerate(network.stations)
    }


def ours(
    points: int = 1, end: float = END, room: int = ROOM, jobs: int = JOBS, threads: int | None = 1
) -> Call:
    """Building the chain, and every measure of every station."""
    (network, start), times = _cycle(room, jobs), np.linspace(0, end, points + 1)[1:]

    def call() -> tuple[float, int | None]:
        found = pfqn.transient(network, times, start, method="markov", threads=threads)
        return found.stations["s1"].queue_length[-1], found.states

    return call


def storm() -> Call:
    """stormpy cannot ask for more than 1e-6."""
    return storm_cycle(SIZE, ROOM, JOBS, f"I={END}")


def scipy() -> Call:
    """It is given our chain, and building that is not timed."""
    network, start = _cycle(ROOM, JOBS)
    chain = reached(View(network), tuple(start.values()), {}, 0)
    matrix = (rates_of(chain.graph) - sparse.diags_array(chain.graph.outflows)).tocsr() * END
    return lambda: expm_multiply(matrix, chain.start) @ chain.jobs(0)[chain.labels[0]]


def compare() -> Comparison:
    found = in_own_process(ours)
    peers = {"Storm": in_own_process(storm), "`expm_multiply`": in_own_process(scipy)}
    mean, states = found.answer
    require(mean, peers["`expm_multiply`"].answer, 1e-10)
    faster, slower = sorted(peers, key=lambda name: peers[name].seconds)
    remark = f"{states:,} states; Storm {verdict(peers['Storm'].answer, mean)}; "
    remark += f"{slower} takes {peers[slower].seconds:.3g} s; {found.memory}; "
    remark += f"on all cores we take {in_own_process(partial(ours, threads=None)).seconds:.3g} s"
    return Comparison(found.seconds, faster, peers[faster].seconds, 5, remark)


def many_times() -> Comparison:
    many, last = (in_own_process(partial(ours, points)) for points in (100, 1))
    require(many.answer[0], last.answer[0])
    return Comparison(
        many.seconds, "the last time alone", last.seconds, 0.8, f"100 times; {many.memory}"
    )


CASES = {"transient": compare, "transient-times": many_times}
GROWTHS = [
    Growth("transient", "states", partial(ours, 1, END, 5, 16), ours),
    Growth("transient", "horizon", partial(ours, 1, END / 10), ours),
]
