"""A simulation gives an interval only where the run has earned it."""

import pytest

import pfqn
from benchmarks.coverage import CASES, finite, islands, queue

SLOW_PHASE = {"D0": [["-1 - 1e-7", 1e-7], [1e-4, "-0.01 - 1e-4"]], "D1": [[1, 0], [0, 0.01]]}
REWORK = "0.9 if n > 60 and n < 100 else 0"


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (islands(1e-7), "too little of the jobs that go to"),
        (queue(0.01, scv=1e8), "too little of the longest services at a"),
        (queue(0.5, distribution="lognormal", scv=1e4), "too little of the longest services"),
        (queue(0.99999, scv=1), "at a"),
        (finite(arrival_rate=0.5, rate_factors="0.1 if 150 <= n and n < 300 else 1"), "queues of"),
        (finite(arrival_rate=0.3, rate_factors="1/(1+(n/200)**4)", capacity=600), "at a"),
        (finite(arrival_rate=0.5, capacity=2000, rate=None, service=SLOW_PHASE), "at a"),
        (finite(arrival_rate=0.5, capacity=300, rate=None, service=SLOW_PHASE), "at a"),
        (finite(arrival_rate=0.5, routing={"a": REWORK, "exit": f"1 - ({REWORK})"}), "queues of"),
        (
            finite(arrival_rate=0.5)
            | {"blocking": "Stop", "population_limits": {"departure_factors": f"1 - ({REWORK})"}},
            "queues of",
        ),
    ],
)
def test_a_run_that_cannot_have_mixed_warns_and_gives_no_interval(model, words):
    with pytest.warns(pfqn.PfqnWarning, match=f"no intervals.*{words}"):
        result = pfqn.solve(pfqn.Network.from_dict(model), "simulation", time_limit=1)
    assert not result.stations["a"].intervals
    assert "intervals" not in result.to_dict()["stations"]["a"]


def test_a_rare_route_that_carries_no_load_costs_no_interval():
    stations = {
        "a": {"rate": 1, "routing": {"b": "1 - 1e-9", "c": 1e-9}},
        "b": {"rate": 2, "routing": "a"},
        "c": {"rate": 1, "routing": "a"},
    }
    network = pfqn.Network.from_dict({"population": 3, "stations": stations})
    found = pfqn.solve(network, "simulation", precision=0.05).stations
    assert found["c"].intervals["throughput"][1] > 1e-9
    assert found["a"].queue_length == pytest.approx(34 / 15, rel=0.05)


def test_islands_that_do_mix_are_covered():
    network = pfqn.Network.from_dict(CASES["islands linked by 1e-3"].model)
    truth = pfqn.solve(network).stations["a"].queue_length
    runs = (pfqn.solve(network, "simulation", seed=k, precision=0.2) for k in range(5))
    ends = [own.stations["a"].intervals["queue_length"] for own in runs]
    assert sum(low <= truth <= high for low, high in ends) >= 4


def test_routing_that_reads_the_queues_and_hides_nothing_keeps_its_intervals():
    shorter = "1 if jobs[b] <= jobs[c] else 0"
    stations = {
        "a": {"rate": 3, "arrival_rate": 1, "routing": {"b": shorter, "c": f"1 - ({shorter})"}},
        "b": {"rate": 1, "routing": {"a": "0.2 / n", "exit": "1 - 0.2 / n"}},
        "c": {"rate": 1, "routing": "exit"},
    }
    found = pfqn.solve(pfqn.Network.from_dict({"stations": stations}), "simulation", precision=0.1)
    low, high = found.stations["a"].intervals["throughput"]
    assert low < 1.2
    assert high > 1
