from collections import Counter

import pytest

import pfqn
from tests.networks import valid, varied
from tests.samples import with_service

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")
LONG = pfqn.tandem([1] * 40, 3, blocking="BAS")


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
