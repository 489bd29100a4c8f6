"""The simulator for lines, against the chain, closed forms and the event simulator."""

import pickle
import random

import numpy as np
import pytest

import pfqn
from pfqn._kernels.common import runtime
from pfqn.numerics.budget import Budget
from pfqn.results import ALL_MEASURES
from pfqn.results.measures import SYSTEM_MEASURES
from pfqn.simulation.solver import simulate
from pfqn.structure.view import View

# Each with its mean and its squared coefficient of variation.
LAWS = [
    ({"distribution": "exponential", "mean": 1}, 1, 1),
    ({"distribution": "deterministic", "mean": 1}, 1, 0),
    ({"distribution": "uniform", "low": 0.5, "high": 1.5}, 1, 1 / 12),
    ({"distribution": "erlang", "mean": 1, "phases": 3}, 1, 1 / 3),
    ({"distribution": "gamma", "mean": 1, "scv": 2.5}, 1, 2.5),
    ({"distribution": "gamma", "mean": 1, "scv": 1e-5}, 1, 1e-5),
    ({"distribution": "lognormal", "mean": 1, "scv": 0.7}, 1, 0.7),
    ({"distribution": "weibull", "mean": 1, "shape": 2}, 1, 4 / np.pi - 1),
    ({"mean": 1, "scv": 0.4}, 1, 0.4),
    ({"mean": 1, "scv": 3}, 1, 3),
    ({"alpha": [1, 0], "T": [[-4, 4], [0, "-4/3"]]}, 1, 10 / 16),
]


def simulated(network, precision=0.01, threads=1, seed=0, **options):
    result = simulate(View(network, Budget.of(threads, None, 30)), seed, precision, **options)
    assert ("recursion" in result.steps[0]) != bool(options)
    return result


def with_each(network, key, values):
    names = (f"stations.{name}.{key}" for name in network.stations)
    return network.with_values(dict(zip(names, values, strict=True)))


def assert_agree(found, other, slack=2.2):
    """Within so many times the half-widths of whatever intervals the two have."""
    parts = [(found.system, other.system, SYSTEM_MEASURES)]
    parts += [(own, other.stations[name], ALL_MEASURES) for name, own in found.stations.items()]
    for first, second, measures in parts:
        for measure in measures:
            a, b = getattr(first, measure), getattr(second, measure)
            widths = [np.ptp(own.intervals.get(measure, 0)) for own in (first, second)]
            assert abs(a - b) <= slack * np.hypot(*widths) / 2 + 1e-9, (measure, a, b, widths)


def drawn(seed, laws=None):
    rng = random.Random(seed)
    size = rng.randint(1, 3)
    servers = [rng.choice([1, 1, 2, 3]) for _ in range(size)]
    rooms = [count + rng.randint(0, 3) for count in servers]
    rates = [rng.uniform(0.7, 1.4) / count for count in servers]
    arrivals = rng.choice([None, 0.9]) if size > 1 else 0.9
    network = pfqn.tandem(rates, rooms, arrivals, "BAS", servers=servers)
    if laws:
        network = with_each(network, "service", [rng.choice(laws)[0] for _ in rates])
    return network


@pytest.mark.parametrize("seed", range(12))
def test_every_measure_and_distribution_agrees_with_the_chain(seed):
    network = drawn(seed)
    found, exact = simulated(network), pfqn.solve(network, "markov")
    assert_agree(found, exact)
    for name, own in found.stations.items():
        assert own.distribution == pytest.approx(exact.stations[name].distribution, abs=0.01)


@pytest.mark.parametrize("name", runtime.instruction_sets())
@pytest.mark.parametrize(("law", "mean", "scv"), LAWS)
def test_each_law_gives_the_queue_of_pollaczek_and_khinchine(name, law, mean, scv):
    best = runtime.instruction_set()
    runtime.select(name)
    try:
        found = simulated(with_each(pfqn.tandem([1], None, 0.5), "service", [law]), 0.004)
    finally:
        runtime.select(best)
    assert found.system.jobs == pytest.approx(0.5 + (1 + scv) / 4, rel=0.008)
    assert found.stations["s1"].utilization == pytest.approx(0.5 * mean, rel=0.004)


@pytest.mark.parametrize(("room", "throughput"), [(2, 0.654145), (3, 0.692736)])
def test_two_unreliable_machines_have_the_published_throughput(room, throughput):
    network = pfqn.tandem([1, 1], [1, room], blocking="BAS")
    found = simulated(with_each(network, "failures", [[{"up": 200, "down": 20}]] * 2), 0.001)
    assert found.system.throughput == pytest.approx(throughput, rel=0.002)
    for own in found.stations.values():
        assert own.down == pytest.approx(throughput / 10, rel=0.02)
        assert own.utilization + own.blocked + own.down + own.starved == pytest.approx(1)


def test_each_failure_mode_takes_its_own_share_of_a_lone_machine():
    modes = [{"up": LAWS[7][0] | {"mean": 10}, "down": LAWS[1][0]}, {"up": 0.2, "down": 0.05}]
    network = with_each(pfqn.tandem([1], 1), "failures", [modes])
    assert simulated(network, 0.002).system.throughput == pytest.approx(1 / 1.35, rel=0.004)


@pytest.mark.parametrize("seed", range(8))
def test_the_two_simulators_agree(seed):
    network = drawn(100 + seed, LAWS)
    if seed % 2:
        modes = [{"up": 15, "down": LAWS[2][0]}, {"up": 40, "down": 4}]
        network = with_each(network, "failures", [modes] * len(network.stations))
    assert_agree(simulated(network), simulated(network, 0.02, by_events=True))


def test_the_intervals_cover_the_truth_as_often_as_they_say():
    network, exact = pfqn.tandem([1] * 3, 1, blocking="BAS"), 0.564103
    ends = [simulated(network, seed=k).system.intervals["throughput"] for k in range(100)]
    assert 89 <= sum(low <= exact <= high for low, high in ends) <= 99


def test_threads_change_nothing_and_the_result_can_be_pickled():
    network = pfqn.tandem([1] * 8, 3, blocking="BAS")
    one, two = (simulated(network, 0.003, threads) for threads in (1, 2))
    assert pickle.loads(pickle.dumps(one)).to_dict() == two.to_dict()


def test_a_line_with_no_randomness_runs_at_the_pace_of_its_slowest_machine():
    laws = [{"distribution": "deterministic", "mean": mean} for mean in (0.3, 0.7, 0.7, 0.1)]
    found = simulated(with_each(pfqn.tandem([1] * 4, 3, blocking="BAS"), "service", laws))
    assert found.system.throughput == pytest.approx(1 / 0.7)
    assert found.stations.columns["blocked"].tolist() == [pytest.approx(4 / 7), 0, 0, 0]
    assert found.stations.columns["starved"].tolist() == [0, 0, 0, pytest.approx(6 / 7)]


def test_a_buffer_with_no_limit_behind_a_faster_machine_is_unstable():
    with pytest.raises(pfqn.UnstableError, match="s2"):
        pfqn.solve(pfqn.tandem([2, 1], [1, None], blocking="BAS"), "simulation")


def test_the_planner_takes_the_recursion_for_lines_alone():
    for blocking, words in (("BAS", "recursion"), ("RS-RD", "events")):
        network = pfqn.tandem([1, 1], 2, blocking=blocking)
        assert words in pfqn.solve(network, "simulation", precision=0.05).steps[0]
