import warnings
from collections import Counter

import numpy as np
import pytest

import pfqn
from pfqn.results import MEASURES
from tests.networks import valid, varied
from tests.samples import with_service

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")
LONG = pfqn.tandem([1] * 40, 3, blocking="BAS")


def simulate(network, **options):
    return pfqn.solve(network, "simulation", **{"precision": 0.05, "threads": 1} | options)


def test_the_intervals_cover_the_exact_values_under_every_mechanism():
    covered, counted = Counter(), Counter()
    for seed, network in enumerate(valid(map(varied, range(260)))):
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "Jobs cannot")
                exact = pfqn.solve(network, "markov", max_memory="2MB")
        except (pfqn.PfqnError, pfqn.PfqnWarning):
            continue
        if "one order" in exact.steps[-1]:
            continue
        for name, station in simulate(network, seed=seed).stations.items():
            for job_class, part in [(None, station), *station.classes.items()]:
                true = exact.stations[name].classes.get(job_class, exact.stations[name])
                for measure in MEASURES:
                    value, (low, high) = getattr(true, measure), part.intervals[measure]
                    assert abs(value - getattr(part, measure)) <= 3 * (high - low) + 1e-9, (
                        network.to_dict(),
                        name,
                        measure,
                    )
                    if measure in ("throughput", "response_time"):
                        mechanism = network.stations[name].blocking
                        covered[mechanism] += low <= value <= high
                        counted[mechanism] += 1
    assert counted.keys() == set(pfqn.Blocking) - {"Skip"}
    assert 0.93 < covered.total() / counted.total() < 0.98
    assert min(covered[own] / counted[own] for own in counted) > 0.85


@pytest.mark.parametrize(
    ("service", "scv"),
    [
        ({"distribution": "deterministic", "mean": 1}, 0),
        ({"distribution": "uniform", "low": 0.5, "high": 1.5}, 1 / 12),
        ({"distribution": "gamma", "mean": 1, "shape": 0.4}, 2.5),
        ({"distribution": "lognormal", "mean": 1, "scv": 0.7}, 0.7),
        ({"distribution": "weibull", "mean": 1, "shape": 2}, 4 / np.pi - 1),
    ],
)
def test_each_distribution_gives_the_mean_of_pollaczek_and_khinchine(service, scv):
    result = pfqn.solve(with_service(pfqn.tandem([1], None, 0.5), s1=service), "simulation")
    assert (result.method, result.exact) == ("simulation", False)
    assert result.stations["s1"].queue_length == pytest.approx(0.5 + (1 + scv) / 4, rel=0.015)
    assert result.stations["s1"].distribution[0] == pytest.approx(0.5, abs=0.01)


def test_a_seed_gives_the_same_result_on_any_number_of_threads():
    first, second, other = (
        simulate(LONG, seed=s, threads=t, precision=0.3).to_dict()
        for s, t in ((1, 1), (1, 3), (2, 1))
    )
    assert first == second != other


def test_deadlock_and_instability_are_reported():
    with pytest.raises(pfqn.DeadlockError):
        simulate(pfqn.Network.from_arrays((1 - np.eye(3)) / 2, 1, 2, 5, "BBS-O"))
    with pytest.raises(pfqn.UnstableError, match=r"stations\.s1"):
        simulate(pfqn.tandem([1, 1], [None, 1], 0.8, "BAS"))


def two_classes(blocking, jobs, **stations):
    classes = {name: {"population": n} for name, n in zip("ab", jobs, strict=True)}
    return pfqn.Network.from_dict({"blocking": blocking, "classes": classes, "stations": stations})


def test_under_rand_a_released_server_passes_over_the_job_that_released_it():
    network = two_classes(
        "BAS",
        (2, 2),
        x={"rate": 0.2, "capacity": 2, "routing": "y", "classes": {"b": {"rate": 5}}},
        y={"rate": 3, "discipline": "RAND", "routing": "x"},
    )
    found, exact = (
        own.stations["y"].classes["b"]
        for own in (simulate(network, precision=0.005), pfqn.solve(network, digits=17))
    )
    assert found.throughput == pytest.approx(float(exact.throughput), 0.01)


@pytest.mark.parametrize("routing", ["y", {"x": 0.5, "y": 0.5}])
def test_a_class_that_is_buried_for_good_gets_no_figures(routing):
    """The lower job of x is served only while the other fills y."""
    network = two_classes(
        "Stop",
        (1, 1),
        x={"rate": 1, "discipline": "LCFS-PR", "routing": routing},
        y={"rate": 1, "routing": "x", "capacity": 1},
    )
    with pytest.raises(pfqn.DeadlockError):
        pfqn.solve(network, "markov")
    with pytest.raises(pfqn.NotApplicableError, match="never left x:"):
        simulate(network)


def test_the_time_limit_is_said_to_have_come_first():
    assert (
        "time limit"
        in simulate(pfqn.cyclic([1, 2], None, 3), precision=1e-6, time_limit=1).steps[1]
    )


def test_visits_are_simulated_and_solved_by_the_chain():
    stations = {
        "a": {"mean": 2, "visits": 1},
        "b": {"rate": 3, "visits": 3},
        "c": {"rate": 1, "visits": 0},
    }
    network = pfqn.Network.from_dict({"population": 2, "stations": stations})
    for method in ("markov", "simulation"):
        assert pfqn.solve(network, method).stations.columns["throughput"] == pytest.approx(
            [3 / 7, 9 / 7, 0], rel=0.02
        )
