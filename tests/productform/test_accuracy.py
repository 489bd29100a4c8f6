"""Large populations, extreme rates and tiny probabilities, against closed forms and mpmath."""

from fractions import Fraction

import mpmath
import numpy as np
import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.results import MEASURES
from tests.networks import model
from tests.oracles import assert_close, convolve, factor, marginal, to_mpf

both_methods = pytest.mark.parametrize("method", ["convolution", "mva"])


@pytest.fixture(autouse=True)
def _eighty_digits():
    with mpmath.workdps(80):
        yield


def constant(demands, jobs):
    """Koenigsberg's closed form, for distinct demands."""
    return mpmath.fsum(
        d ** (jobs + len(demands) - 1) / mpmath.fprod(d - e for e in demands if e != d)
        for d in demands
    )


@both_methods
@pytest.mark.parametrize(
    "rates", [[1, 1.000001, 1.000003], [3, 3.0000001, 1e12, 2.9999998], [1e-6, 1e6, 1.7]]
)
def test_a_million_jobs_and_rates_twelve_orders_apart(method, rates):
    jobs, demands = 10**6, [1 / to_mpf(rate) for rate in rates]
    result = pfqn.solve(pfqn.cyclic(rates, population=jobs), method)
    whole = constant(demands, jobs)
    for i, station in enumerate(result.stations.values()):
        # The mean is d times G(N - 1) of the network with this station doubled, over G(N).
        doubled = [*demands, demands[i] * (1 + mpmath.mpf(10) ** -35)]
        assert_close(station.queue_length, demands[i] * constant(doubled, jobs - 1) / whole)
        assert_close(station.throughput, constant(demands, jobs - 1) / whole)
    assert_close(result.log_normalizing_constant, mpmath.log(whole))
    chance = demands[0] ** (jobs - 5) * constant(demands[1:], 5) / whole
    assert_close(result.probability({"s1": jobs - 5}), chance)


@both_methods
def test_a_balanced_network_shares_a_million_jobs_evenly(method):
    result = pfqn.solve(pfqn.cyclic([0.7] * 10, population=10**6), method)
    assert_close(result.stations["s3"].queue_length, 10**5)
    assert_close(result.stations["s3"].throughput, 0.7 * 10**6 / (10**6 + 9))


@both_methods
def test_a_blocking_probability_of_1e_100_is_accurate(method):
    result = pfqn.solve(pfqn.cyclic([1, 10], [None, 100], 150, "RS-RD"), method)
    expected = [Fraction(9, 10 ** (n + 1)) / (1 - Fraction(1, 10**101)) for n in range(101)]
    assert_close(result.stations["s2"].distribution, expected)
    assert_close(result.stations["s1"].blocked, expected[100])
    assert_close(result.probability([50, 100]), expected[100])


@both_methods
@pytest.mark.parametrize("seed", range(6))
def test_marginals_with_many_servers_match_the_schoolbook_sum(method, seed):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-1.2, 1.2, 4) if seed % 2 else rng.uniform(0.9, 1.1, 4)
    capacities, servers = rng.integers(60, 130, 4).tolist(), [1, 50, 3, 1]
    jobs = int(rng.integers(100, 230))
    network = pfqn.central_server(rates, capacities, jobs, "RS-RD", servers=servers)
    demands = [Fraction(1, 3 if i else 1) / Fraction(str(rate)) for i, rate in enumerate(rates)]
    factors = list(map(factor, demands, capacities, servers))
    result = pfqn.solve(network, method)
    for i, station in enumerate(result.stations.values()):
        expected = np.array(marginal(factors, i, jobs), dtype=float)
        visible = expected > 1e-250
        assert_close(station.distribution[visible], expected[visible])
    # The flow from a rim station to the hub is x G(N - 1) / G(N), with one place less at both.
    smaller = [values[:-1] if i < 2 else values for i, values in enumerate(factors)]
    flow = convolve(smaller, jobs - 1)[-1] / convolve(factors, jobs)[-1] / 3
    assert_close(result.stations["s2"].throughput, flow)


@both_methods
def test_a_delay_with_thousands_of_jobs_is_the_repairman_formula(method):
    jobs = 3000
    network = pfqn.cyclic([0.001, 1], population=jobs, servers=["inf", 3])
    weights = list(map(mpmath.fmul, factor(1, jobs, 3), reversed(factor(1000, jobs, jobs))))
    mean = mpmath.fdot(enumerate(weights)) / mpmath.fsum(weights)
    assert_close(pfqn.solve(network, method).stations["s2"].queue_length, mean)


@pytest.mark.parametrize("fast", [1.0, 30.0])
def test_many_stations_by_characteristic_functions_match_direct_convolution(fast):
    size, room = 150, 30
    rates = np.linspace(0.9, 1.1, size) * np.append(size - 1, np.ones(size - 1))
    rates[1] *= fast
    result = pfqn.solve(pfqn.central_server(rates, room, 2200, "RS-RD"), "convolution")
    assert "characteristic functions" in result.steps[1]
    loads = np.append(size - 1, np.ones(size - 1)) / rates
    factors = loads[:, None] ** np.arange(room + 1)
    rest = np.ones(1)
    for values in factors[2:]:
        rest = np.convolve(rest, values)
    counts = np.arange(room + 1)
    joint = np.outer(factors[0], factors[1]) * rest[2200 - counts - counts[:, None]]
    joint /= joint.sum()
    assert_close(result.stations["s2"].distribution, joint.sum(axis=0))
    assert_close(result.stations["s2"].blocked, joint[-1, 1:].sum())
    assert_close(result.stations["s2"].throughput, rates[1] * joint[:-1, 1:].sum())


@pytest.mark.parametrize("method", ["auto", "convolution", "mva"])
def test_factors_with_two_peaks_beyond_the_range_of_a_double(method):
    # Each station would rather be empty or full, and the population allows neither.
    station = {"rate": 1, "capacity": 40, "rate_factors": "10**(60 - 3*n)"}
    stations = {"hub": {**station, "routing": {"a": 0.5, "b": 0.5}}}
    stations |= {name: {**station, "routing": "hub"} for name in "ab"}
    data = {"population": 60, "blocking": "RS-RD", "stations": stations}
    factors = [
        [x**n * mpmath.mpf(10) ** (3 * n * (n + 1) // 2 - 60 * n) for n in range(41)]
        for x in (1, 0.5, 0.5)
    ]
    result = pfqn.solve(pfqn.Network.from_dict(data), method)
    assert_close(
        result.stations["hub"].queue_length, mpmath.fdot(enumerate(marginal(factors, 0, 60)))
    )


@both_methods
def test_two_holes_among_a_billion_places_cost_nothing(method):
    huge = pfqn.solve(pfqn.cyclic([1, 2, 3, 4], 250_000_000, 10**9 - 2, "BBS-SO"), method)
    small = Chain(pfqn.cyclic([1, 2, 3, 4], 3, 10, "BBS-SO")).measures("s2")
    assert "dual network of 2 holes" in huge.steps[1]
    assert_close(huge.stations["s2"].blocked, small["blocked"])
    assert_close(huge.stations["s2"].queue_length, small["queue_length"] + 250_000_000 - 3, 1e-15)
    with pytest.raises(pfqn.TooLargeError, match="probability"):
        _ = (
            pfqn.solve(pfqn.cyclic([1, 2], 500_000_000, 10**9 - 2, "BBS-SO"), max_memory="1GB")
            .stations["s1"]
            .distribution
        )


@both_methods
def test_fifty_digits_match_exact_fractions(method):
    checked = 0
    for seed in range(60):
        data = model(seed, mechanisms=[["BAS"], ["RS-RD"]][seed % 2])
        try:
            network = pfqn.Network.from_dict(data)
            result = pfqn.solve(network, method, digits=50)
        except pfqn.PfqnError:
            continue
        chain = Chain(network)
        # The chain rounds a square root to 40 digits.
        within = 1e-38 if "sqrt" in str(data) else 1e-50
        for name, station in result.stations.items():
            for measure, expected in chain.measures(name).items():
                error = getattr(station, measure) - mpmath.mpmathify(expected)
                assert abs(error) <= within * expected
        counts, expected = next(iter(chain.counts.items()))
        assert abs(result.probability(counts) / mpmath.mpmathify(expected) - 1) < within
        checked += 1
    assert checked > 25


@both_methods
def test_digits_handle_long_geometric_tails(method):
    network = pfqn.central_server(
        [2, 1.1, 0.9, 3], [40, 25, 30, 35], 70, "RS-RD", servers=[2, 1, 1, 3]
    )
    factors = list(map(factor, ["1/2", "10/33", "10/27", "1/9"], [40, 25, 30, 35], [2, 1, 1, 3]))
    result = pfqn.solve(network, method, digits=50)
    for found, expected in zip(
        result.stations["s2"].distribution, marginal(factors, 1, 70), strict=True
    ):
        assert abs(found - expected) < 1e-50 * expected
    for measure in MEASURES:
        assert_close(
            result.stations.columns[measure], pfqn.solve(network).stations.columns[measure]
        )


def test_digits_warn_of_routing_that_is_reversible_only_as_floats():
    weights = np.random.default_rng(1).uniform(1, 2, (4, 4))
    weights = (weights + weights.T) * (1 - np.eye(4))
    routing = weights / weights.sum(axis=1, keepdims=True)
    with pytest.warns(pfqn.PfqnWarning, match="reversible only to"):
        pfqn.solve(pfqn.Network.from_arrays(routing, 1, 3, 6, "RS-RD"), digits=50)


def test_a_station_that_is_visited_too_seldom_for_a_double_keeps_its_response_time():
    size = 400
    routing = np.diag([0.1] * (size - 1), 1) + np.diag([0.9] * (size - 1), -1)
    routing[0, 0], routing[-1, -1] = 0.9, 0.1
    last = pfqn.solve(pfqn.Network.from_arrays(routing, 4, population=5)).stations["s400"]
    assert (last.queue_length, last.response_time) == (0, 0.25)
