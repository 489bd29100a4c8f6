"""Disciplines, choices, impatience, forks and failures against the textbooks' formulas."""

import math

import mpmath
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import pfqn
from tests.featured import ERLANG, FEATURED, IMMEDIATE


def queue(**station):
    return pfqn.Network.from_dict({"stations": {"q": {"routing": "exit"} | station}})


def simulated(network, precision=0.02):
    return pfqn.solve(network, "simulation", precision=precision, threads=1)


def covers(part, measure, right):
    """The interval is doubled, so that chance fails no test."""
    low, high = part.intervals[measure]
    return abs(getattr(part, measure) - right) <= high - low < 0.2 * right


@pytest.mark.parametrize("discipline", ["priority", "priority-PR"])
def test_priorities_follow_cobham(discipline):
    network = pfqn.Network.from_dict(FEATURED[discipline])
    high, low = 0.3 / 0.8, 0.5 / 2
    work = [high / 0.8, high / 0.8 + low / 2]
    if discipline == "priority":
        right = [work[1] / (1 - high) + 1.25, work[1] / (1 - high) / (1 - high - low) + 0.5]
    else:
        right = [work[0] / (1 - high) + 1.25, (work[1] / (1 - high - low) + 0.5) / (1 - high)]
    exact, run = pfqn.solve(network), simulated(network)
    assert exact.exact
    for name, time in zip("ab", right, strict=True):
        assert exact.stations["q"].classes[name].response_time == pytest.approx(time, rel=1e-10)
        assert covers(run.stations["q"].classes[name], "response_time", time)


def load_below(x):
    """Of the jobs shorter than x, in M/M/1 with rates 0.6 and 1."""
    return 0.6 * (1 - (1 + x) * math.exp(-x))


def shortest_remaining(x):
    """Schrage and Miller's response time of a job of size x."""
    waiting = 0.6 * (1 - (1 + x) * math.exp(-x)) / (1 - load_below(x)) ** 2
    return waiting + integrate.quad(lambda t: 1 / (1 - load_below(t)), 0, x)[0]


@pytest.mark.parametrize(
    ("discipline", "response"),
    [
        ("SJF", lambda x: x + 0.6 / (1 - load_below(x)) ** 2),
        ("LJF", lambda x: x + 0.6 / (0.4 + load_below(x)) ** 2),
        ("SRPT", shortest_remaining),
    ],
)
def test_orders_by_size_follow_phipps_and_schrage(discipline, response):
    right = integrate.quad(lambda x: response(x) * math.exp(-x), 0, 60)[0]
    run = simulated(queue(arrival_rate=0.6, rate=1, discipline=discipline))
    assert covers(run.stations["q"], "response_time", right)


@pytest.mark.parametrize(("servers", "rate"), [(2, 3), (5000, 5100)])
def test_erlang_a_is_exact_for_any_number_of_agents(servers, rate):
    jobs = np.arange(servers + 3000)
    waiting = np.maximum(jobs - servers, 0)
    logs = np.append(0, np.cumsum(np.log(rate / (jobs - waiting + waiting / 2)[1:])))
    right = special.softmax(logs) @ waiting / 2
    result = pfqn.solve(queue(arrival_rate=rate, rate=1, servers=servers, patience=2))
    assert result.exact
    assert result.stations["q"].abandon_rate == pytest.approx(right, rel=1e-9)
    assert result.system.loss_probability == pytest.approx(right / rate, rel=1e-9)


def test_any_patience_follows_baccelli_and_hebuterne():
    patience = stats.gamma(3, scale=1.25 / 3)
    times = np.linspace(0, 80, 80_001)
    waits = integrate.cumulative_trapezoid(patience.sf(times), times, initial=0)
    density = 0.8 * (0.8 / 0.3) * np.exp(0.8 * waits - 0.6 * times)
    density /= 1 + 0.8 / 0.3 + integrate.trapezoid(density, times)
    abandoning = 0.8 * integrate.trapezoid(density * patience.cdf(times), times)
    jobs = 0.8 * integrate.trapezoid(density * waits, times) + (0.8 - abandoning) / 0.3
    run = simulated(queue(arrival_rate=0.8, rate=0.3, servers=2, patience=ERLANG)).stations["q"]
    assert covers(run, "abandon_rate", abandoning)
    assert covers(run, "queue_length", jobs)


def test_round_robin_makes_each_queue_ek_m_1():
    queues = {name: {"rate": 1, "routing": "exit"} for name in "xy"}
    door = IMMEDIATE | {"arrival_rate": 1.2, "choice": "round-robin", "routing": list(queues)}
    network = pfqn.Network.from_dict({"stations": {"door": door} | queues})
    root = optimize.brentq(lambda s: (1.2 / (2.2 - s)) ** 2 - s, 0, 0.99, xtol=1e-14)
    assert pfqn.solve(network, exact=True).stations["x"].response_time == pytest.approx(
        1 / (1 - root), rel=1e-8
    )
    assert covers(simulated(network).stations["y"], "response_time", 1 / (1 - root))


def test_a_fork_of_two_follows_nelson_and_tantawi():
    network = pfqn.Network.from_dict(FEATURED["fork"]).with_values({"stations.y.rate": 1.5})
    assert covers(simulated(network).system, "response_time", (12 - 0.4 / 1.5) / 8 / 1.1)


@pytest.mark.parametrize(
    ("name", "time"),
    [("normal", stats.truncnorm(-1, np.inf, 0.5, 0.5)), ("pareto", stats.pareto(6, scale=0.5))],
)
def test_normal_and_pareto_times_follow_pollaczek_and_khinchine(name, time):
    load = 0.8 * time.mean()
    right = load + 0.8**2 * time.moment(2) / 2 / (1 - load)
    network = pfqn.Network.from_dict(FEATURED[name])
    assert pfqn.solve(network).stations["q"].queue_length == pytest.approx(right, rel=1e-9)
    assert covers(simulated(network).stations["q"], "queue_length", right)


@pytest.mark.filterwarnings("ignore:In the simulation")
def test_a_trace_is_replayed_in_its_order():
    """A job comes every 2. The one that takes 3 makes the next wait 1."""
    trace = {"distribution": "trace", "times": [3, 0.5, 0.5, 1]}
    steady = {"distribution": "deterministic", "mean": 2}
    run = pfqn.solve(queue(arrivals=steady, service=trace), time_limit=3)
    assert run.stations["q"].response_time == pytest.approx(6 / 4, rel=0.01)


def test_a_source_stands_outside_the_system():
    """So this is M/M/1/3, with equal rates."""
    poisson = {"stations.in.service": {"distribution": "exponential", "rate": 1}}
    system = pfqn.solve(pfqn.Network.from_dict(FEATURED["source"]).with_values(poisson)).system
    assert (system.throughput, system.jobs, system.response_time, system.loss_probability) == (
        pytest.approx((0.75, 1.5, 2, 0.25))
    )


@pytest.mark.parametrize(("room", "throughput"), [(1, 0.654145), (2, 0.692736)])
def test_two_machines_that_fail_make_what_sachs_and_others_print(room, throughput):
    machine = {"rate": 1, "mtbf": 200, "mttr": 20}
    stations = {
        "a": machine | {"saturated": True, "routing": "b"},
        "b": machine | {"waiting_room": room, "routing": "exit"},
    }
    result = pfqn.solve(pfqn.Network.from_dict({"blocking": "BAS", "stations": stations}))
    assert result.system.throughput == pytest.approx(throughput, abs=5e-7)


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("priority", {"stations.q.classes.b.arrival_rate": 1.5}, r"stations\.q.*\bb\b"),
        ("priority-PR", {"stations.q.classes.b.arrival_rate": 1.5}, r"stations\.q.*\bb\b"),
        ("fork", {"stations.fork.choice": "round-robin"}, r"stations\.join\.join: no fork"),
        ("pareto", {"stations.q.service.shape": 1}, r"stations\.q\.service.*mean"),
    ],
)
def test_bad_input_is_named(name, values, words):
    with pytest.raises(pfqn.PfqnError, match=words):
        pfqn.solve(pfqn.Network.from_dict(FEATURED[name]).with_values(values))


def test_tasks_of_a_class_of_their_own_get_intervals():
    """Batches of two come to x, so it holds (1 + 2) / 2 times as many as M/M/1."""
    run = simulated(pfqn.Network.from_dict(FEATURED["tasks of a class"]), 0.05)
    assert covers(run.stations["x"], "queue_length", 1.5 * 0.8 / (1.5 - 0.8))


def test_a_rare_flood_of_tasks_gets_no_interval():
    tasks = {"stations.fork.tasks": [{"1": "1 - 1e-8", "90000": 1e-8}, 1]}
    with pytest.warns(pfqn.PfqnWarning, match="largest numbers of tasks"):
        pfqn.solve(pfqn.Network.from_dict(FEATURED["fork"]).with_values(tasks), time_limit=0.5)


def test_a_class_with_its_own_service_takes_the_loads_of_its_station():
    """So this is M/M/1/4 at a load of 0.1."""
    own = {"arrival_rate": 0.5, "mean": 1}
    station = {"capacity": 4, "routing": "exit", "classes": {"a": own, "b": own}}
    station["service_by_load"] = [{"jobs": 1, "scale": 0.1}]
    data = {"classes": {"a": {}, "b": {}}, "blocking": "Loss", "stations": {"q": station}}
    weights = 0.1 ** np.arange(5)
    found = pfqn.solve(pfqn.Network.from_dict(data), exact=True).stations["q"].queue_length
    assert found == pytest.approx(weights @ np.arange(5) / weights.sum())


@pytest.mark.parametrize(
    "station",
    [
        {"arrival_rate": 2, "balking": [0.9] * 15 + [0]},
        {"arrival_rate": 0.5, "service_by_load": [{"jobs": 25, "scale": 4}]},
    ],
)
@pytest.mark.parametrize("method", ["auto", "simulation"])
def test_a_queue_that_is_overloaded_once_it_is_long_is_unstable(station, method):
    with pytest.raises(pfqn.UnstableError, match="2 times as fast"):
        pfqn.solve(queue(rate=1, **station), method)


@pytest.mark.parametrize(
    "keys",
    [
        {"stations.q.balking": [0.9] * 15 + [0]},
        {"stations.q.service_by_load": [{"jobs": 1, "scale": 0.2}, {"jobs": 25, "scale": 1}]},
    ],
)
def test_a_run_that_has_not_seen_where_the_weight_lies_gives_no_interval(keys):
    """A long queue at q has a load of almost 2."""
    door = {"rate": 50, "arrival_rate": 2, "capacity": 1, "routing": "q"}
    stations = {"door": door, "q": {"rate": 1, "routing": "exit"}}
    full = pfqn.Network.from_dict({"blocking": "Loss", "stations": stations}).with_values(keys)
    with pytest.warns(pfqn.PfqnWarning, match="queues of more than"):
        pfqn.solve(full, "simulation", threads=1, time_limit=0.5)


def test_an_overloaded_region_gets_no_interval():
    stations = {
        "a": {"arrival_rate": 0.505, "rate": 1, "routing": "b"},
        "b": {"rate": 1, "routing": "exit"},
    }
    region = {"stations": ["a", "b"], "max": 1, "waiting": True}
    network = pfqn.Network.from_dict({"stations": stations, "regions": {"r": region}})
    with pytest.raises((pfqn.UnstableError, pfqn.PfqnWarning), match=r"unstable|no intervals"):
        pfqn.solve(network, "simulation", threads=1, time_limit=1)


@pytest.mark.parametrize("name", ["normal", "pareto"])
def test_only_the_mean_of_a_normal_or_pareto_time_matters_under_sharing(name):
    network = pfqn.Network.from_dict(FEATURED[name]).with_values({"stations.q.discipline": "PS"})
    with mpmath.workdps(40):
        mean = (1 + mpmath.npdf(1) / mpmath.ncdf(1)) / 2 if name == "normal" else mpmath.mpf(3) / 5
        found = pfqn.solve(network, digits=30).stations["q"].queue_length
        assert abs(found - 4 * mean / (5 - 4 * mean)) < 1e-29


def test_a_station_of_no_time_cannot_let_its_jobs_skip_back_to_it():
    values = {"stations.s1.rate": None, "stations.s1.service": IMMEDIATE["service"]}
    with pytest.raises(pfqn.ModelError, match=r"stations\.s1: under Skip"):
        pfqn.cyclic([1, 1], [None, 1], 4, "Skip").with_values(values)
