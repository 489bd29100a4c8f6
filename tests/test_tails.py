"""Queues that are long or endless, against birth-death sums in mpmath and Burke's theorem."""

import itertools
import math
from fractions import Fraction

import mpmath
import pytest

import pfqn
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import parse
from tests.oracles import assert_close

EXACT = ("auto", "markov")


def queue(**keys):
    station = {"rate": 1, "routing": "exit", **keys}
    return pfqn.Network.from_dict({"blocking": "Loss", "stations": {"a": station}})


def birth_death(arrival_rate, last, rate_factors="1", acceptance="1", servers=1, capacity=None):
    """The mean queue and the loss rate, from the weights up to `last`."""

    def at(text, n):
        value = Scope({}).evaluate(parse(text).tree, lambda _: n)
        return mpmath.mpf(value.numerator) / value.denominator

    with mpmath.workdps(60):
        weights, lost, rate = [mpmath.mpf(1)], 0, mpmath.mpf(str(arrival_rate))
        for n in range(capacity or last):
            lost += weights[-1] * (1 - at(acceptance, n))
            speed = min(n + 1, servers) * at(rate_factors, n + 1)
            weights.append(weights[-1] * rate * at(acceptance, n) / speed)
        lost += weights[-1] * bool(capacity)
        total = mpmath.fsum(weights)
        return float(mpmath.fdot(enumerate(weights)) / total), float(rate * lost / total)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize(
    "keys",
    [
        {"arrival_rate": 0.3, "rate_factors": "1/(1+(n/200)**4)", "capacity": 600},
        {"arrival_rate": 0.5, "rate_factors": "1/10 if 50 <= n and n < 100 else 1"},
        {"arrival_rate": 0.5, "rate_factors": "1/10 if 150 <= n and n < 300 else 1"},
        {"arrival_rate": 0.5, "rate_factors": "1/10 if 10**6 <= n and n < 10**6 + 50 else 1"},
        {"arrival_rate": 0.5, "rate_factors": "1 / (1 + 30 * exp(-((n - 400) / 200) ** 2))"},
        {"arrival_rate": 0.5, "rate_factors": "2 if n % 2 else 0.4"},
        {"arrival_rate": 0.9, "rate_factors": "n / (n + 10)"},
        {"arrival_rate": 2, "acceptance": "0 if n == 500 else 1"},
        {"arrival_rate": 5, "acceptance": "1 / (1 + n)", "servers": 2},
        {"arrival_rate": 0.5, "acceptance": "1 if n < 300 else 0.5"},
        {"arrival_rate": 0.5, "acceptance": "1 - 1e-25", "capacity": 200},
        {"arrival_rate": 0.5, "capacity": 130},
        {"arrival_rate": 0.5, "capacity": 300},
        {"arrival_rate": 3, "capacity": 400, "servers": 3},
        {"arrival_rate": 7, "capacity": 400, "servers": 3},
    ],
    ids=str,
)
def test_a_queue_has_the_figures_of_its_birth_death_sum(keys, method):
    try:
        result = pfqn.solve(queue(**keys), method)
    except pfqn.UnstableError:
        pytest.fail("it is stable")
    found = result.stations["a"]
    assert result.exact
    assert_close([found.queue_length, found.loss_rate], birth_death(last=2500, **keys), 1e-8)


@pytest.mark.parametrize("gap", [0.5, 1e-7, 1e-13])
@pytest.mark.parametrize("servers", [1, 2])
def test_a_geometric_tail_is_summed_in_closed_form(gap, servers):
    load = 1 - Fraction(str(gap))
    result = pfqn.solve(queue(arrival_rate=load * servers, servers=servers), max_memory="1MB")
    mean, empty = (load / (1 - load), 1 - load)
    if servers == 2:
        mean, empty = 2 * load / (1 - load**2), (1 - load) / (1 + load)
    assert_close(result.stations["a"].queue_length, float(mean))
    assert_close(result.probability([400]), float(servers * empty * load**400))


@pytest.mark.parametrize("load", [1, Fraction(10**9 + 1, 10**9), Fraction(3, 2)])
def test_a_station_is_summed_up_to_a_huge_capacity(load):
    room = 10**9
    found = pfqn.solve(queue(arrival_rate=load, capacity=room), max_memory="1MB").stations["a"]
    with mpmath.workdps(50):
        r = mpmath.mpf(load.numerator) / load.denominator
        full = (1 - 1 / r) / (1 - r ** -(room + 1)) if load > 1 else 1 / mpmath.mpf(room + 1)
        mean = r / (1 - r) + (room + 1) / (1 - r ** -(room + 1)) if load > 1 else room / 2
        assert_close([found.loss_rate, found.queue_length], [r * full, mean])


@pytest.mark.parametrize("room", [10, 20, 70])
def test_a_tiny_loss_behind_a_cut_queue_is_that_of_burkes_theorem(room):
    line = pfqn.tandem([1, 2], [None, room], 0.1, "Loss")
    expected = 0.1 * 0.95 * 0.05**room / (1 - 0.05 ** (room + 1))
    result = pfqn.solve(line)
    assert result.exact
    assert_close(result.stations["s2"].loss_rate, expected, 1e-8)


def test_an_iterated_chain_resolves_a_loss_of_1e_minus_60():
    """Two queues side by side are independent."""
    stations = {
        name: {"rate": rate, "arrival_rate": 1, "capacity": room, "routing": "exit"}
        for name, rate, room in (("a", 10, 60), ("b", 1.5, 60), ("c", 1.2, 40))
    }
    result = pfqn.solve(pfqn.Network.from_dict({"stations": stations}), "markov")
    assert result.exact
    assert_close(result.stations["a"].loss_rate, 0.9 * 0.1**60, 1e-8)


@pytest.mark.parametrize(
    ("text", "factor"),
    [
        ("20 if 200 <= n and n < 300 else 1", lambda n: 20 if 200 <= n < 300 else 1),
        ("100 / (1 + n)", lambda n: Fraction(100, 1 + n)),
    ],
)
def test_arrival_factors_can_turn_a_population_round(text, factor):
    data = pfqn.tandem([2, 4], None, 1).to_dict() | {"population_limits": {"arrival_factors": text}}
    result = pfqn.solve(pfqn.Network.from_dict(data))
    control = itertools.accumulate(map(factor, range(900)), lambda a, b: a * b, initial=1)
    # Σ_k 2^-k 4^-(n - k)
    weights = [v * (Fraction(2, 2**n) - Fraction(1, 4**n)) for n, v in enumerate(control)]
    mean = sum(n * w for n, w in enumerate(weights)) / sum(weights)
    assert result.exact
    assert_close(result.stations.columns["queue_length"].sum(), float(mean))


def test_a_class_with_a_large_limit_of_its_own_keeps_its_tiny_loss():
    own = {"x": {"arrival_rate": 0.25, "capacity": 100}, "y": {"arrival_rate": 0.25}}
    station = {"rate": 1, "discipline": "PS", "routing": "exit", "classes": own}
    network = pfqn.Network.from_dict({"classes": {"x": {}, "y": {}}, "stations": {"a": station}})
    # Summed over y, the weights of x are geometric with the ratio 1/3.
    expected = 0.25 * (2 / 3) * 3.0**-100
    assert_close(pfqn.solve(network).stations["a"].classes["x"].loss_rate, expected)


@pytest.mark.parametrize("method", EXACT)
def test_a_tail_with_no_bound_is_not_called_exact(method):
    """The weights fall like n^-30, and their ratio tends to 1."""
    network = queue(arrival_rate=1, rate_factors="1 + 30 / n")
    try:
        result = pfqn.solve(network, method)
    except pfqn.UnstableError:
        pytest.fail("it is stable")
    assert not result.exact
    assert "no bound" in result.steps[-1]
    assert result.stations["a"].queue_length == pytest.approx(1 / 28)
    with pytest.raises(pfqn.NotApplicableError, match="would not be exact"):
        pfqn.solve(network, method, exact=True)


@pytest.mark.parametrize("method", [*EXACT, "simulation"])
def test_a_queue_that_slows_down_for_good_is_unstable(method):
    with pytest.raises(pfqn.UnstableError):
        pfqn.solve(queue(arrival_rate=0.3, rate_factors="1/(1+(n/200)**4)"), method)


def test_a_rare_long_phase_is_not_cut_off():
    """By Pollaczek and Khinchine, a tenth of the queue comes from one job in 1e20."""
    service = {"distribution": "hyperexponential", "probabilities": ["1 - 1e-20", 1e-20]}
    network = queue(arrival_rate=1e-3, rate=None, service=service | {"means": [1, 3e10]})
    mean = 1e-3 + 1e-6 * (1 + 9) / (1 - 1e-3)
    assert pfqn.solve(network).stations["a"].queue_length == pytest.approx(mean, rel=1e-8)
    with pytest.raises(pfqn.TooLargeError):
        pfqn.solve(network, "markov", max_memory="20MB")


def test_joining_the_shorter_queue_is_still_exact():
    first = "1 if jobs[a] < jobs[b] else 0.5 if jobs[a] == jobs[b] else 0"
    door = {"rate": 9, "arrival_rate": 0.6, "capacity": 1}
    stations = {"door": door | {"routing": {"a": first, "b": f"1 - ({first})"}}}
    stations |= {name: {"rate": 0.5, "routing": "exit"} for name in "ab"}
    result = pfqn.solve(pfqn.Network.from_dict({"stations": stations}))
    assert result.exact
    assert result.stations["a"].throughput == pytest.approx(0.3 / (1 + 0.6 / 9), rel=1e-8)


def test_a_far_count_of_a_cut_queue_has_its_probability():
    result = pfqn.solve(queue(arrival_rate=3, servers="inf"))
    assert_close(result.probability([150]), math.exp(-3) * 3**150 / math.factorial(150))


@pytest.mark.parametrize(
    "keys",
    [
        {"arrival_rate": 0.9, "rate_factors": "2 if n % 2 == 0 else 0.5"},
        {"arrival_rate": 0.01, "rate_factors": "0.001 if n % 32 == 1 else 1"},
        {"arrival_rate": 1.5, "acceptance": "0.1 if n % 2 == 0 else 1"},
    ],
)
def test_one_slow_level_in_a_period_is_no_overload(keys):
    weights, rate = [1.0], keys["arrival_rate"]
    speed, accepted = (parse(keys.get(key, "1")) for key in ("rate_factors", "acceptance"))
    for n in range(900):
        up, down = (
            Scope({}).value(f, lambda _, k=k: k) for f, k in ((accepted, n), (speed, n + 1))
        )
        weights.append(weights[-1] * rate * up / down)
    mean = sum(n * w for n, w in enumerate(weights)) / sum(weights)
    (found,) = pfqn.solve(queue(**keys), "markov").stations.values()
    assert found.queue_length == pytest.approx(mean, rel=1e-8)


def test_a_load_just_below_1_is_too_much_for_the_chain_and_not_unstable():
    with pytest.raises(pfqn.TooLargeError, match="within 1e-9"):
        pfqn.solve(queue(arrival_rate="1 - 1e-10"), "markov")


def test_a_tail_that_falls_as_a_power_gets_a_labelled_figure():
    """The weights are 1 / binomial(n + 5, 5)."""
    result = pfqn.solve(queue(arrival_rate=1, rate_factors="1 + 5/n"))
    assert not result.exact
    assert result.stations.columns["queue_length"][0] == pytest.approx(1 / 3)


def test_a_slow_band_is_seen_behind_probabilities_that_underflow():
    """The weights fall to 1e-399, and then rise to 10."""
    factors = {"stations.s1.rate_factors": "0.01 if 400 <= n and n < 800 else 1"}
    result = pfqn.solve(pfqn.tandem([1], None, 0.1).with_values(factors), "markov")
    powers = [*range(0, -400, -1), *range(-398, 2), *range(0, -60, -1)]
    weights = [10.0**power for power in powers]
    mean = sum(n * weight for n, weight in enumerate(weights)) / sum(weights)
    assert result.stations["s1"].queue_length == pytest.approx(mean, rel=1e-8)
