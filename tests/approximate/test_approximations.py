import warnings
from collections import Counter

import numpy as np
import pytest

import pfqn
from benchmarks import accuracy
from pfqn.approximate import lines
from pfqn.cli import main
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
    assert counted.keys() == set(pfqn.Blocking)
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


@pytest.mark.parametrize(
    ("family", "mean", "worst"),
    [
        ("lines", 0.01, 0.05),
        ("splits and merges", 0.03, 0.1),
        ("closed networks", 0.03, 0.12),
        ("four classes", 0.005, 0.02),
    ],
)
def test_decomposition_is_as_accurate_as_published(family, mean, worst):
    found = list(accuracy.errors(accuracy.FAMILIES[family], range(25)))
    assert np.mean(found) < mean
    assert max(found) < worst


@pytest.mark.parametrize(
    "network",
    [
        pfqn.tandem([1, 2], [1, 3], blocking="BAS"),
        pfqn.tandem([1], 7, 2, servers=3),
        pfqn.cyclic([1, 2, 3], 3, 7, "RS-RD"),
    ],
)
def test_decomposition_is_exact_where_it_has_nothing_to_approximate(network):
    found, exact = (pfqn.solve(network, m).stations.columns for m in ("decomposition", "markov"))
    for measure in MEASURES:
        assert found[measure] == pytest.approx(exact[measure], abs=1e-4), measure


def test_a_decomposition_that_does_not_converge_gives_no_figure(monkeypatch):
    monkeypatch.setattr(lines, "_MOST_SWEEPS", 2)
    with pytest.raises(pfqn.NotApplicableError, match="did not converge"):
        pfqn.solve(LONG, "decomposition")


def test_cheap_bounds_hold():
    checked = Counter()
    steady = {"mean": 1, "scv": 0.5}
    networks = [
        pfqn.tandem([1, 1.2, 0.9, 1, 1.1, 1], 6, blocking="BAS"),
        with_service(
            pfqn.tandem([1, 2, 1], 3, 0.8, ["BBS-SO", "BAS", "BAS"], servers=[1, 2, 1]), s1=steady
        ),
        with_service(pfqn.cyclic([1, 2, 1], 3, 5, "BBS-SO"), s1=steady),
        *valid(varied(seed, closed=False) for seed in range(30)),
    ]
    for network in networks:
        try:
            exact, found = pfqn.solve(network, "markov"), pfqn.bounds(network)
        except pfqn.PfqnError:
            continue
        for name, own in found.items():
            assert all(
                low <= getattr(exact.stations[name], m) + 1e-12
                and getattr(exact.stations[name], m) <= high + 1e-12
                for m, (low, high) in own.items()
            )
        checked.update(found.method.split(", "))
    assert checked["less and more room"] >= 3
    assert checked["bounded aggregation"] > 15
    low, high = pfqn.bounds(LONG, ["s1"])["s1"]["throughput"]
    assert 0.2 < low < pfqn.solve(LONG, "decomposition").stations["s1"].throughput < high < 0.7


def test_auto_approximates_and_says_so_unless_it_is_forbidden(tmp_path, capsys):
    path = str(tmp_path / "line.toml")
    pfqn.save(LONG.with_values({"name": "A long line"}), path)
    assert main(["solve", path, "--precision", "0.2", "--explain"]) == 0
    printed = capsys.readouterr()
    assert printed.out.splitlines()[0].split() == ["Method:", "simulation", "(approximate)"]
    assert "no exact route fits. The chain of about" in printed.out
    assert "decomposition  not needed" in printed.out
    assert main(["solve", path, "--exact"]) == 3
    assert main(["bounds", path, "--stations", "s1,s2", "--format", "csv"]) == 0
    assert pfqn.solve(LONG, time_limit=1e-3).method == "decomposition"
