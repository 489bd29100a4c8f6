"""QRF beside LINE, the simulator beside Ciw and cimba, and decomposition beside the simulator."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import pfqn
from benchmarks.accuracy import qrf_models
from benchmarks.chains import RATES
from benchmarks.measure import Call, Comparison, Growth, best_time, in_own_process, require
from pfqn.numerics.budget import Budget

JOBS, ROOM = 32, 16


def rates_of(size: int, equal: bool) -> list[float]:
    return [100, *np.linspace(1, 1 if equal else 1.6, size - 1).tolist()]


def table_iii(size: int, equal: bool = True) -> Call:
    """Both bounds on one occupancy."""
    network = pfqn.central_server(
        rates_of(size, equal), [ROOM] + [None] * (size - 1), JOBS, "RS-RD"
    )
    return lambda: pfqn.bounds(network, ["s4"], ["occupancy"])["s4"]["occupancy"]


def line_bound(size: int, equal: bool) -> Call:
    """The upper one alone."""
    from line_solver.api import mapqn

    routing = np.zeros((size, size))
    routing[0, 1:], routing[1:, 0] = 1 / (size - 1), 1
    rates = [np.array([[rate]]) for rate in rates_of(size, equal)]
    rooms, ones = np.array([ROOM] + [JOBS] * (size - 1)), np.ones(size, int)
    given = mapqn.QRBoundsRsrdParameters(
        size, JOBS, rooms, ones, rates, [0 * r for r in rates], np.ones((size, JOBS)), routing
    )
    return lambda: mapqn.mapqn_qr_bounds_rsrd(given, 4, "max").objective_value


def beside_line(equal: bool) -> Comparison:
    ours, theirs = (
        in_own_process(partial(table_iii, 8, equal), 2),
        best_time(partial(line_bound, 8, equal), 1),
    )
    assert ours.answer[1] <= theirs.answer + 5e-6  # what a guarantee may cost; LINE gives none
    remark = (
        f"for each bound; upper {ours.answer[1]:.6f} against {theirs.answer:.6f}; {ours.memory}"
    )
    return Comparison(ours.seconds / 2, "LINE", theirs.seconds, 50 if equal else 5, remark)


def sixteen() -> Comparison:
    large, small = (best_time(partial(table_iii, size)) for size in (16, 4))
    return Comparison(large.seconds, "M = 4", small.seconds, 0.5, "Table III at M = 16")


def entropy() -> Call:
    return lambda: pfqn.solve(qrf_models()["7.4"], "mem").method


def mem() -> Comparison:
    found = in_own_process(entropy)
    return Comparison(found.seconds, remark=f"§7.4, with all of its bounds; {found.memory}")


def swept(warm: bool) -> Call:
    networks = [
        pfqn.central_server([100, 1, 1.3, rate], [ROOM, None, None, None], JOBS, "RS-RD")
        for rate in np.linspace(1.4, 2, 100)
    ]
    bounds = pfqn.Bounder() if warm else pfqn.bounds
    return lambda: [
        bounds(network, ["s4"], ["occupancy"])["s4"]["occupancy"] for network in networks
    ]


def warm_sweep() -> Comparison:
    warm, cold = (in_own_process(partial(swept, own)) for own in (True, False))
    require(warm.answer, cold.answer, 2e-5)
    return Comparison(
        warm.seconds, "cold", cold.seconds, 5, f"100 points, equal to 2e-5; {warm.memory}"
    )


def simulated(precision: float = 0.002) -> Call:
    network = pfqn.cyclic(RATES[:5], 6, 15, "BAS")

    def run() -> tuple[int, Any]:
        result = pfqn.solve(network, "simulation", precision=precision)
        return int(result.steps[0].split()[1].replace(",", "")), result.stations["s1"].throughput

    return run


def ciw_services() -> int:
    """Its closed networks are open ones whose jobs arrive at the start and never leave."""
    import ciw

    ciw.seed(0)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[
                ciw.dists.Sequential([0.0] * 3 + [float("inf")]) for _ in range(5)
            ],
            service_distributions=[ciw.dists.Exponential(rate) for rate in RATES[:5]],
            routing=np.roll(np.eye(5), 1, axis=1).tolist(),
            number_of_servers=[1] * 5,
            queue_capacities=[5] * 5,
        )
    )
    simulation.simulate_until_max_time(10_000)
    services = len(simulation.get_all_records(["service"]))
    require(services / 50_000, 0.8051404442, 0.03)
    return services


def simulation() -> Comparison:
    ours, theirs = in_own_process(simulated, 2), best_time(lambda: ciw_services, 2)
    require(ours.answer[1], 0.8051404442, 2e-3)
    times = 1e6 * ours.seconds / ours.answer[0], 1e6 * theirs.seconds / theirs.answer
    return Comparison(times[0], "Ciw", times[1], 500, f"for a million services; {ours.memory}")


def cimba_services() -> float:
    from benchmarks.cimba_cycle import services

    found = services(16, 100_000, Budget.of().threads)
    require(found / (16 * 500_000), 0.8051404442, 3e-3)
    return found


def beside_cimba() -> Comparison:
    """Its first call compiles the model, so the best of three leaves that out."""
    ours, theirs = in_own_process(simulated, 2), best_time(lambda: cimba_services, 3)
    require(ours.answer[1], 0.8051404442, 2e-3)
    times = 1e6 * ours.seconds / ours.answer[0], 1e6 * theirs.seconds / theirs.answer
    return Comparison(times[0], "cimba", times[1], 0, "for a million services, both on all cores")


def long_line(size: int, method: str = "decomposition") -> Call:
    network = pfqn.tandem(np.random.default_rng(0).uniform(0.9, 1.3, size), 4, blocking="BAS")
    return lambda: pfqn.solve(network, method, time_limit=600).stations["s1"].throughput


def decomposition() -> Comparison:
    ours, theirs = (
        best_time(partial(long_line, 100)),
        best_time(partial(long_line, 100, "simulation"), 1),
    )
    remark = f"100 stations; the throughputs differ by {abs(ours.answer / theirs.answer - 1):.1%}"
    return Comparison(ours.seconds, "simulation to 1%", theirs.seconds, 100, remark)


CASES = {
    "bounds": partial(beside_line, True),
    "bounds-unequal": partial(beside_line, False),
    "bounds-sixteen": sixteen,
    "bounds-sweep": warm_sweep,
    "mem": mem,
    "simulation": simulation,
    "simulation-cimba": beside_cimba,
    "decomposition": decomposition,
}
GROWTHS = [
    Growth("bounds", "stations", partial(table_iii, 8), partial(table_iii, 80)),
    Growth("simulation", "services", partial(simulated, 0.006), simulated),
    Growth("decomposition", "stations", partial(long_line, 100), partial(long_line, 1000)),
]
