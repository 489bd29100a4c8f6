"""The algorithms for many classes on whole models, against the brute-force chain."""

import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import pfqn
from tests.networks import balanced, valid
from tests.oracles import assert_close, assert_equals_chain, assert_same_results

WEB_TIERS = Path(__file__).parents[4] / "shared" / "cases" / "web-tiers.toml"


@pytest.mark.parametrize("form", ["BCMP", "PF1", "PF3", "PF4", "PF5", "PF7"])
def test_every_figure_and_probability_is_that_of_the_chain(form):
    answered = Counter()
    for seed in range(60):
        for network in valid([balanced(seed, form, classes=2)]):
            for method in ("recal", "tree", "integral", "fourier") if network.is_closed else ():
                try:
                    result = pfqn.solve(network, method, time_limit=5)
                except pfqn.NotApplicableError:
                    continue
                if "one order" not in result.steps[-1]:
                    assert_equals_chain(result, network)
                    answered[result.method] += 1
        if answered["recal"] >= 4:
            break
    assert answered["recal"] >= 2
    assert answered["tree"] >= 2


def star(size, classes, jobs, room, think=None):
    """A central server under RS-RD. With a `think` time, the hub is a delay."""
    means = np.random.default_rng(1).uniform(0.5, 1.5, (size, classes))
    names = [f"s{i}" for i in range(size)]
    stations = {
        name: {
            "capacity": room,
            "discipline": "PS",
            "routing": "s0" if i else dict.fromkeys(names[1:], f"1/{size - 1}"),
            "classes": {r: {"mean": x * (size - 1 if i else 1)} for r, x in enumerate(means[i])},
        }
        for i, name in enumerate(names)
    }
    if think:
        stations["s0"] = {"servers": "inf", "mean": think, "routing": stations["s0"]["routing"]}
    populations = {r: {"population": jobs} for r in range(classes)}
    return pfqn.Network.from_dict(
        {"blocking": "RS-RD", "classes": populations, "stations": stations}
    )


@pytest.mark.parametrize("think", [None, 20])
def test_fourier_inversion_gives_the_blocking_of_the_lattice(think):
    network = star(25, 2, 45, 7, think)
    found, lattice = (pfqn.solve(network, method) for method in ("fourier", "convolution"))
    assert_same_results(found, lattice, 1e-10)
    assert_close(found.stations["s3"].distribution, lattice.stations["s3"].distribution)


def test_forty_classes_with_blocking_balance_their_flows():
    result = pickle.loads(pickle.dumps(pfqn.solve(star(3, 40, 2, 35))))
    assert (result.method, result.product_form) == ("recal", "PF4")
    hub, *rim = result.stations.values()
    for name, own in hub.classes.items():
        assert_close(own.throughput, sum(other.classes[name].throughput for other in rim))
        assert_close(own.queue_length + sum(other.classes[name].queue_length for other in rim), 2)
    assert_close(hub.distribution @ np.arange(36), hub.queue_length)
    assert_close(result.probability([35, 35, 10]), result.probability({"s1": 35, "s2": 10}))
    with pytest.raises(pfqn.NotApplicableError, match="one class"):
        _ = hub.classes["0"].distribution


@pytest.mark.skipif(not WEB_TIERS.exists(), reason="needs ../shared")
def test_a_web_service_with_five_thousand_users_is_solved_exactly():
    network = pfqn.load(WEB_TIERS)
    small = pfqn.solve(network.with_values({"users": 500}), "integral").stations["app"]
    assert_close([small.throughput, small.queue_length], [60.87434831, 1.573661345], 1e-9)
    result = pfqn.solve(network)
    assert (result.method, result.exact) == ("integral", True)
    assert_close(result.stations.columns["queue_length"].sum(), 5000)


def test_a_named_algorithm_says_why_it_does_not_apply():
    with pytest.raises(pfqn.NotApplicableError, match="no limits"):
        pfqn.solve(star(3, 2, 2, 2), "integral")
    with pytest.raises(pfqn.NotApplicableError, match="one class"):
        pfqn.solve(pfqn.cyclic([1, 2], population=3), "recal")
    with pytest.raises(pfqn.NotApplicableError, match="digits"):
        pfqn.solve(star(3, 2, 2, 2), "tree", digits=20)
