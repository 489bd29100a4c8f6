"""The exact chain, beside Storm."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import pfqn
from benchmarks.measure import Call, Comparison, Growth, best_time, in_own_process, require, verdict

RATES = [1, 1.2, 0.9, 1.1, 1.3] * 4


def solve_cycle(size: int, room: int, jobs: int) -> Call:
    network = pfqn.cyclic(RATES[:size], room, jobs, "RS-RD")
    return lambda: pfqn.solve(network, "markov").stations["s1"].queue_length


def cycle_program(size: int, room: int, jobs: int, last_line: str) -> Any:
    """The cycle in Storm's language."""
    import stormpy

    start = [jobs // size + (i < jobs % size) for i in range(size)]
    lines = ["ctmc", "module cycle", *(f"n{i}: [0..{room}] init {n};" for i, n in enumerate(start))]
    for i, j in zip(range(size), [*range(1, size), 0], strict=True):
        lines.append(f"<> n{i}>0 & n{j}<{room} -> {RATES[i]}: (n{i}'=n{i}-1) & (n{j}'=n{j}+1);")
    lines += ["endmodule", last_line]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cycle.sm"
        path.write_text("\n".join(lines))
        return stormpy.parse_prism_program(str(path))


def storm_cycle(size: int, room: int, jobs: int, when: str = "LRA") -> Call:
    """Building, and one reward, by default in the long run. Parsing is not timed."""
    import stormpy

    program = cycle_program(size, room, jobs, 'rewards "jobs" true: n0; endrewards')
    query = stormpy.parse_properties(f'R{{"jobs"}}=? [{when}]', program)

    def check() -> float:
        model = stormpy.build_model(program, query)
        found = stormpy.model_checking(
            model, query[0], only_initial_states=True, environment=stormpy.Environment()
        )
        return float(found.get_value_vector()[0])

    return check


def small() -> Comparison:
    ours, theirs = (best_time(partial(side, 5, 6, 15)) for side in (solve_cycle, storm_cycle))
    network = pfqn.cyclic(RATES[:5], 6, 15, "RS-RD")
    require(pfqn.solve(network, "markov").stations["s1"].throughput, 0.7856629677)
    remark = f"Storm {verdict(theirs.answer, ours.answer)}"
    return Comparison(ours.seconds, "Storm", theirs.seconds, 3, remark)


def large() -> Comparison:
    ours, theirs = (
        in_own_process(partial(side, 8, 7, 28), 3) for side in (solve_cycle, storm_cycle)
    )
    require(ours.answer, 3.26468360, 2e-9)
    remark = f"Storm {verdict(theirs.answer, ours.answer)}; {ours.memory} against {theirs.memory}"
    return Comparison(ours.seconds, "Storm", theirs.seconds, 5, remark)


def solve_line(capacities: tuple[int, ...]) -> Call:
    network = pfqn.tandem(RATES[: len(capacities)], capacities, blocking="BAS")

    def solve() -> tuple[int | None, float]:
        result = pfqn.solve(network, "markov")
        flows = result.stations.columns["throughput"]
        return result.states, float(flows.max() / flows.min() - 1)

    return solve


def line() -> Comparison:
    found = in_own_process(partial(solve_line, (1, *[4] * 8, 6)))
    states, imbalance = found.answer
    assert states >= 10**7
    assert imbalance < 1e-8
    remark = (
        f"{states:,} states; the stations' throughputs agree to {imbalance:.0e}; {found.memory}"
    )
    return Comparison(found.seconds, remark=remark)


CASES = {"chain-small": small, "chain": large, "chain-line": line}
GROWTHS = [
    Growth("chain", "states", partial(solve_cycle, 8, 7, 28), partial(solve_cycle, 8, 10, 40))
]
