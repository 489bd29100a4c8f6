import numpy as np
import pytest

import pfqn
from tests.networks import balanced, valid


def shop(demands, jobs, think, servers):
    def by_class(means):
        return {r: {"mean": x, "visits": 1} for r, x in enumerate(means) if x}

    stations = {
        f"s{i}": {"servers": int(c), "discipline": "PS", "classes": by_class(row)}
        for i, (row, c) in enumerate(zip(demands, servers, strict=True))
    }
    if np.any(think):
        stations["think"] = {"servers": "inf", "classes": by_class(think)}
    classes = {r: {"population": int(n)} for r, n in enumerate(jobs)}
    return pfqn.Network.from_dict({"classes": classes, "stations": stations})


def assert_within_bounds(network):
    found, exact = pfqn.solve(network, "decomposition"), pfqn.solve(network, exact=True)
    for name, station in found.stations.items():
        truth = exact.stations[name]
        for own, true in [
            (station, truth),
            *zip(station.classes.values(), truth.classes.values(), strict=True),
        ]:
            assert len(own.intervals) == 5
            for measure, (low, high) in own.intervals.items():
                assert low <= getattr(true, measure) <= high, (name, measure)
                assert low <= getattr(own, measure) <= high
    return found, exact


@pytest.mark.parametrize("seed", range(60))
def test_the_exact_figures_lie_within_the_bounds_and_near_to_linearizer(seed):
    rng = np.random.default_rng(seed)
    size, classes = rng.integers(1, 5), rng.integers(2, 4)
    demands = 10 ** (rng.uniform(-1, 1, (size, classes)) * rng.choice([0, 1, 4]))
    demands[1:, 1:] *= rng.random((size - 1, classes - 1)) < 0.7
    jobs, servers = rng.integers([1, 0, 0][:classes], 12), rng.choice([1, 1, 2, 5], size)
    think = seed % 2 * rng.random(classes) * 40 * demands.max(axis=0)
    found, exact = assert_within_bounds(shop(demands, jobs, think, servers))
    flows = [own.stations.columns["throughput"] for own in (found, exact)]
    np.testing.assert_allclose(*flows, rtol=0.15)


def test_the_bounds_hold_where_jobs_switch_class():
    networks = valid(balanced(seed, "BCMP", classes=2) for seed in range(120))
    plain = [own for own in networks if own.is_closed and "factors" not in str(own.to_dict())]
    assert len(plain) > 3
    for network in plain:
        assert_within_bounds(network)


def test_a_dense_model_gets_linearizer_without_a_chain_or_a_simulation():
    demands = np.random.default_rng(0).uniform(0.5, 1.5, (20, 12))
    servers = [1, 4] * 10
    network = shop(demands, [80] * 12, [5] * 12, servers)
    result = pfqn.solve(network)
    assert (result.method, result.exact) == ("decomposition", False)
    assert result.steps[1:] == ("decomposition: Linearizer", "the intervals are guaranteed bounds")
    assert dict(result.routes)["simulation"] == dict(result.routes)["markov"] == "not needed"
    arrays = pfqn.solve_demands(demands, [80] * 12, 5, servers, exact=False)
    assert not arrays.exact
    low, high = arrays.bounds["throughput"]
    assert ((low <= arrays.throughput) & (arrays.throughput <= high)).all()
    assert arrays.throughput.sum() == pytest.approx(result.stations["s0"].throughput)
    with pytest.raises(pfqn.TooLargeError):
        pfqn.solve(network, exact=True)


def test_linearizer_nears_the_exact_figures_with_many_jobs():
    demands = np.random.default_rng(0).uniform(0.5, 1.5, (3, 6))
    found, exact = assert_within_bounds(shop(demands, [20_000] * 6, [0] * 6, [1, 3, 2]))
    flows = [own.stations.columns["throughput"] for own in (found, exact)]
    np.testing.assert_allclose(*flows, rtol=1e-5)
