"""A transient on a chain of a million states, beside Storm and scipy. Each side has one thread."""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import pfqn
from benchmarks.chains import RATES, cycle_program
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


def ours(points: int = 1, end: float = END, room: int = ROOM, jobs: int = JOBS) -> Call:
    """Building the chain, and every measure of every station."""
    (network, start), times = _cycle(room, jobs), np.linspace(0, end, points + 1)[1:]

    def call() -> tuple[float, int | None]:
        found = pfqn.transient(network, times, start, method="markov", threads=1)
        return found.stations["s1"].queue_length[-1], found.states

    return call


def storm() -> Call:
    """Building, and one reward. Parsing is not timed."""
    import stormpy

    stormpy.set_settings(["--timebounded:precision", "1e-10"])
    program = cycle_program(SIZE, ROOM, JOBS, 'rewards "jobs" true: n0; endrewards')
    query = stormpy.parse_properties(f'R{{"jobs"}}=? [I={END}]', program)

    def check() -> float:
        model = stormpy.build_model(program, query)
        found = stormpy.model_checking(
            model, query[0], only_initial_states=True, environment=stormpy.Environment()
        )
        return float(found.get_value_vector()[0])

    return check


def scipy() -> Call:
    """It is given our chain, and building that is not timed."""
    network, start = _cycle(ROOM, JOBS)
    chain = reached(View(network), tuple(start.values()), {}, 0)
    matrix = (rates_of(chain.graph) - sparse.diags_array(chain.graph.outflows)).tocsr() * END
    return lambda: expm_multiply(matrix, chain.start) @ chain.jobs(0)[chain.labels[0]]


def compare() -> Comparison:
    found, peers = (
        in_own_process(ours),
        {"Storm": in_own_process(storm), "`expm_multiply`": in_own_process(scipy)},
    )
    mean, states = found.answer
    for peer in peers.values():
        require(mean, peer.answer, 1e-9)
    (name, faster), (other, slower) = sorted(peers.items(), key=lambda own: own[1].seconds)
    remark = f"{states:,} states; {name} {verdict(faster.answer, mean)}; {other} {slower.seconds:.3g} s; {found.memory}"
    return Comparison(found.seconds, name, faster.seconds, 5, remark)


def many_times() -> Comparison:
    many, last = (in_own_process(partial(ours, points)) for points in (100, 1))
    require(many.answer[0], last.answer[0])
    return Comparison(
        many.seconds, "the last time alone", last.seconds, 0.8, f"100 times; {many.memory}"
    )


CASES = {"transient": compare, "transient-times": many_times}
GROWTHS = [
    Growth("transient", "states", partial(ours, 1, END, 5, 20), ours),
    Growth("transient", "horizon", partial(ours, 1, END / 10), ours),
]
