import random
from pathlib import Path

import numpy as np
import pytest

import pfqn
from benchmarks import accuracy, line_families
from pfqn.approximate import lines
from pfqn.results import MEASURES

SHARED = Path(__file__).parents[3] / "shared" / "lines"
LONG = pfqn.tandem([1] * 40, 3, blocking="BAS")


@pytest.mark.parametrize(
    ("family", "mean", "worst"),
    [
        ("lines", 0.005, 0.02),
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
    monkeypatch.setattr(lines, "_SHORT_SWEEPS", 2)
    with pytest.raises(pfqn.NotApplicableError, match="did not converge"):
        pfqn.solve(LONG, "decomposition")


@pytest.mark.parametrize("name", line_families.FAMILIES)
def test_lines_meet_their_targets(name):
    found = list(accuracy.line_errors(line_families.FAMILIES[name], range(8), 0.005))
    assert np.mean(found) < (0.007 if name.startswith("reliable") else 0.015)
    assert max(found) < 0.04


@pytest.mark.skipif(not SHARED.exists(), reason="../shared/lines is absent")
@pytest.mark.parametrize(("name", "throughput"), [("a", 1.687), ("b", 0.13466)])
def test_the_published_lines_are_within_one_percent(name, throughput):
    found = pfqn.solve(pfqn.load(SHARED / f"line-{name}.csv"), "decomposition")
    assert found.system.throughput == pytest.approx(throughput, rel=0.01)
    shares = sum(found.stations.columns[m] for m in ("utilization", "blocked", "down", "starved"))
    assert shares == pytest.approx(1)


def machines(count, **keys):
    fixed = {"service": {"distribution": "deterministic", "mean": 1}, "mtbf": 1000, "mttr": 100}
    return line_families.network_of([fixed | keys for _ in range(count)])


@pytest.mark.parametrize(("places", "throughput"), [(0, 1 / 1.5), (10**7, 1 / 1.1)])
def test_no_buffers_and_endless_ones_give_the_formulas_of_buzacott(places, throughput):
    found = pfqn.solve(machines(5, waiting_room=places), "decomposition")
    assert found.system.throughput == pytest.approx(throughput, rel=0.002)


REPAIRED = {"rate": 1, "waiting_room": 4, "mtbf": 40, "mttr": 5}
BY_CALENDAR = {
    "rate": 1,
    "waiting_room": 2,
    "failures": [{"up": 40, "down": 8, "clock": "calendar"}],
}


@pytest.mark.parametrize(
    "network",
    [
        line_families.network_of([BY_CALENDAR] * 3),
        line_families.network_of([REPAIRED | {"arrival_rate": 0.7}, REPAIRED]),
        line_families.network_of([REPAIRED] * 3).with_values(
            {"stations.m1.routing": {"m2": 0.7, "exit": 0.3}}
        ),
        pfqn.split([2, 1, 1], 4, blocking="BAS").with_values(
            {"stations.s2.failures": [{"up": 10, "down": 1}]}
        ),
    ],
)
def test_failures_in_other_settings_are_near_the_chain(network):
    found, exact = (pfqn.solve(network, m).stations.columns for m in ("decomposition", "markov"))
    assert found["throughput"] == pytest.approx(exact["throughput"], rel=0.03)
    for measure in ("utilization", "blocked", "down", "starved", "loss_rate"):
        assert found[measure] == pytest.approx(exact[measure], abs=0.03), measure


@pytest.mark.parametrize("keys", [{}, {"mtbf": 100, "mttr": 10}])
def test_a_long_line_takes_few_sweeps_to_the_figures_that_many_give(keys, monkeypatch):
    rng = random.Random(0)
    stations = [{"rate": rng.uniform(0.9, 1.3), "waiting_room": 3} | keys for _ in range(150)]
    network = line_families.network_of(stations)
    few = pfqn.solve(network, "decomposition")
    monkeypatch.setattr(lines, "_LONG", 1000)
    many = pfqn.solve(network, "decomposition")
    assert "146 sweeps" in few.steps[0]
    assert few.system.throughput == pytest.approx(many.system.throughput, rel=0.002)
    assert few.system.jobs == pytest.approx(many.system.jobs, rel=0.1)


@pytest.mark.parametrize(
    ("count", "places", "mtbf", "mttr", "simulated"),
    [(20, 0, 6, 2, 0.3173), (20, 1, 30, 10, 0.2627), (100, 0, 50, 50, 0.04812)],
)
def test_the_place_on_an_idle_machine_is_a_buffer(count, places, mtbf, mttr, simulated):
    found = pfqn.solve(machines(count, waiting_room=places, mtbf=mtbf, mttr=mttr), "decomposition")
    assert found.system.throughput == pytest.approx(simulated, rel=0.03)


def test_random_cycles_with_tiny_buffers_are_said_to_be_rough():
    keys = {"service": {"mean": 1, "scv": 0.03}, "mtbf": 9, "mttr": 3}
    tight, roomy = (machines(20, waiting_room=own, **keys) for own in (0, 20))
    assert "5% off" in pfqn.solve(tight, "decomposition").steps[-1]
    assert "5% off" not in pfqn.solve(roomy, "decomposition").steps[-1]
