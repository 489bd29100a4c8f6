"""Published values, closed forms, and a peer's simulation."""

import logging
from fractions import Fraction
from math import factorial

import ciw
import mpmath
import numpy as np
import pytest
from scipy import stats

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.markov import balance
from pfqn.numerics import progress
from tests.oracles import assert_close, to_mpf
from tests.samples import SLOW_MAP, with_service

RATES = [1, 1.2, 0.9, 1.1, 1.3]


def markov(network, **options):
    return pfqn.solve(network, "markov", **options)


@pytest.mark.parametrize(
    ("blocking", "states", "throughput"),
    [("BAS", 2211, 0.8051404442), ("RS-RD", 1451, 0.7856629677)],
)
def test_the_five_station_cycle(blocking, states, throughput):
    result = pfqn.solve(pfqn.cyclic(RATES, 6, 15, blocking))
    assert (result.method, result.exact, result.states) == ("markov", True, states)
    assert 0 < result.residual < 1e-10
    assert_close(result.stations["s1"].throughput, throughput, 2e-10)


def test_saturated_lines():
    results = [markov(pfqn.tandem([1] * size, 1, blocking="BAS")) for size in range(2, 8)]
    found = [round(result.stations["s1"].throughput, 6) for result in results]
    assert found == [0.666667, 0.564103, 0.514775, 0.485798, 0.466713, 0.453179]


@pytest.mark.parametrize(
    ("blocking", "expected"), [("BAS", [6.7385, 3.2615]), ("RS-RD", [6.4826, 3.5174])]
)
def test_two_stations_of_bolch_et_al(blocking, expected):
    result = markov(pfqn.cyclic(["1/2", "1/0.9"], [7, 5], 10, blocking))
    assert result.stations.columns["queue_length"].round(4).tolist() == expected


def test_the_three_stations_of_the_qrf_paper():
    routing = [[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]
    result = markov(pfqn.Network.from_arrays(routing, [1, 1, 0.5], [1, None, None], 3, "RS-RD"))
    assert result.stations.columns["occupancy"].round(4).tolist() == [0.4828, 0.4483, 0.8966]


@pytest.mark.parametrize(("servers", "room"), [(1, 1), (3, 7), (5, 5), (2, 300)])
def test_the_mmck_queue(servers, room):
    weights = [
        Fraction(3, 2) ** n / (factorial(min(n, servers)) * servers ** max(0, n - servers))
        for n in range(room + 1)
    ]
    station = markov(pfqn.tandem([2], room, arrival_rate=3, servers=servers)).stations["s1"]
    assert_close(station.distribution, [w / sum(weights) for w in weights])
    assert_close(station.loss_rate, 3 * weights[-1] / sum(weights))


@pytest.mark.parametrize("scv", [0.2, 0.3, 0.75, 1, 4])
def test_an_endless_queue_has_the_mean_of_pollaczek_and_khinchine(scv):
    result = markov(with_service(pfqn.tandem([1], arrival_rate=0.9), s1={"mean": 1, "scv": scv}))
    assert_close(result.stations["s1"].queue_length, 0.9 + 0.81 * (1 + scv) / 0.2, 1e-9)
    assert 0 < result.neglected_mass < 1e-10
    assert "neglected mass" in result.steps[-1]


def test_two_endless_queues_are_jackson_s():
    network = pfqn.Network.from_arrays([[0, 1], [0.25, 0]], [2, 3], arrival_rates=[1, 0])
    assert_close(markov(network).stations.columns["queue_length"], [2, 0.8], 1e-9)


def test_discouraged_arrivals_are_poisson_however_fast_they_come():
    network = pfqn.tandem([1], arrival_rate=30).with_values({"stations.s1.acceptance": "1/(1 + n)"})
    assert_close(
        markov(network).stations["s1"].distribution[:60], stats.poisson.pmf(range(60), 30), 1e-9
    )


@pytest.mark.parametrize(
    ("network", "station"),
    [
        (pfqn.tandem([1, 1], [None, 1], 0.7, "BAS"), "s1"),
        (pfqn.tandem([1, 1], [None, 1], "2/3", "BAS"), "s1"),
        (pfqn.tandem([3, 1, 2], None, 1), "s2"),
        (pfqn.tandem([2, 1], [1, None], blocking="BAS"), "s2"),
        (pfqn.merge([1, 5, 5], [1, None, None], [0.1, 0.95], "BAS"), "s1"),
    ],
)
def test_an_overloaded_station_is_named(network, station):
    with pytest.raises(pfqn.UnstableError, match=f"stations.{station}:"):
        markov(network)


@pytest.mark.parametrize("method", ["markov", "simulation"])
def test_a_saturated_line_is_not_told_to_lower_its_arrival_rate(method):
    with pytest.raises(pfqn.UnstableError, match="Slow the saturated station"):
        pfqn.solve(pfqn.tandem([2, 1], [1, None], blocking="BAS"), method)


def test_just_below_the_limit_of_blocking_all_jobs_get_through():
    result = markov(pfqn.tandem([1, 1], [None, 1], 0.666, "BAS"))
    assert_close(result.stations.columns["throughput"], 0.666, 1e-9)


def test_an_open_line_lies_within_the_interval_of_ciw():
    result = markov(pfqn.tandem([1.5, 0.6, 1.2], [3, 3, 2], 1, "BAS", servers=[1, 2, 1]))
    model = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(1), None, None],
        service_distributions=[ciw.dists.Exponential(rate) for rate in (1.5, 0.6, 1.2)],
        routing=[[0.0, 1.0, 0.0], [0.0, 0.0, 1.0], [0.0, 0.0, 0.0]],
        number_of_servers=[1, 2, 1],
        queue_capacities=[2, 1, 1],
    )
    runs = []
    for seed in range(10):
        ciw.seed(seed)
        simulation = ciw.Simulation(model)
        simulation.simulate_until_max_time(1100)
        served = [r for r in simulation.get_all_records(["service"]) if r.arrival_date > 100]
        stays = [[r.exit_date - r.arrival_date for r in served if r.node == k] for k in (1, 2, 3)]
        runs.append([len(stays[2]) / 1000, *map(np.mean, stays)])
    exact = [result.stations["s3"].throughput, *result.stations.columns["response_time"]]
    assert (abs(np.mean(runs, axis=0) - exact) < stats.t.ppf(0.995, 9) * stats.sem(runs)).all()


@pytest.mark.parametrize(
    ("network", "algorithm"),
    [
        (pfqn.cyclic([10, 1, 2, 5, 3], population=22), "BiCGSTAB"),
        (pfqn.cyclic([1, 1.1, 0.9, 1.2, 1.3, 0.8], population=27), "BiCGSTAB"),
        (pfqn.central_server([1e6, 1, 2, 1e3, 3, 1.1], 6, 17, "RS-RD"), "multilevel"),
        (pfqn.central_server([1e3, 1, 1e-3], 40, 60, "RS-RD"), "elimination"),
    ],
)
def test_each_algorithm_agrees_with_convolution(network, algorithm, monkeypatch):
    monkeypatch.setattr(balance, "_PER_SECOND", 1e7)
    result, exact = markov(network, threads=2), pfqn.solve(network, "convolution")
    assert algorithm in result.steps[-1]
    for measure, column in exact.stations.columns.items():
        assert_close(result.stations.columns[measure], column, 1e-8, measure)
    assert_close(result.stations["s1"].distribution, exact.stations["s1"].distribution, 1e-8)


def test_the_slow_map_is_solved_as_accurately_by_iteration_as_by_elimination(monkeypatch):
    network = with_service(pfqn.cyclic(RATES, 5, 12, "BAS"), s1=SLOW_MAP, s3=SLOW_MAP)
    monkeypatch.setattr(balance, "_PER_SECOND", 1e12)
    direct = markov(network)
    monkeypatch.setattr(balance, "_PER_SECOND", 1e6)
    iterated = markov(network)
    assert "elimination" in direct.steps[-1]
    assert "multilevel" in iterated.steps[-1]
    for measure, column in direct.stations.columns.items():
        assert_close(iterated.stations.columns[measure], column, 1e-9, measure)


def test_digits_give_the_exact_fraction():
    network = with_service(pfqn.cyclic([1, 2, 3], 2, 4, "BAS"), s1=SLOW_MAP)
    exact = Chain(network).measures("s2")["blocked"]
    with mpmath.workdps(60):
        assert abs(markov(network, digits=50).stations["s2"].blocked / to_mpf(exact) - 1) < 1e-50


def test_digits_are_refined_on_a_larger_chain():
    network = pfqn.central_server([3, 1, 2, 1.5], 6, 12, "RS-RD")
    found, exact = markov(network, digits=40), pfqn.solve(network, "convolution", digits=40)
    assert "refinement" in found.steps[0]
    assert found.to_dict()["stations"] == exact.to_dict()["stations"]


def test_a_long_run_reports_its_progress(caplog, monkeypatch):
    monkeypatch.setattr(progress, "_EVERY", 0)
    with caplog.at_level(logging.INFO, progress.LOGGER):
        markov(pfqn.cyclic(RATES, 6, 15, "BAS"))
    assert "building the chain: 2,211 states" in caplog.messages


def test_a_constant_that_only_rounds_to_a_whole_number_decides_no_test():
    """So every queue is served at the rate 2, and this is M/M/1/3 at a load of 1/2."""
    factors = {"stations.s1.rate_factors": "2 if n * (1 + 1/10**25) > n else 1"}
    result = pfqn.solve(pfqn.tandem([1], 3, 1).with_values(factors), "markov")
    assert result.stations["s1"].queue_length == pytest.approx(11 / 15)
