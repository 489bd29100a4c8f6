"""Transients and the time to deadlock."""

import json
import pickle
import random

import numpy as np
import pytest
from scipy import linalg, stats

import pfqn
from pfqn.cli import main
from pfqn.dynamics.start import piled_counts
from pfqn.markov import evolution, reached, uniformization
from pfqn.markov.stiff import rates_of
from pfqn.numerics.budget import Budget
from pfqn.structure.view import View
from tests.dynamics.test_policies import has_one_long_run
from tests.networks import valid, varied
from tests.oracles import assert_close
from tests.policies import with_policies
from tests.timing.test_waits import FIXED, not_compiled, queue

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")
IMMIGRATION = {
    "counts": {"n": {}},
    "transitions": {
        "born": {"rate": 5, "change": {"n": 1}},
        "dies": {"rate": "n", "change": {"n": -1}},
    },
}


def dense(size, rates):
    matrix = np.zeros((size, size))
    for (i, j), rate in rates.items():
        matrix[i, j], matrix[i, i] = rate, matrix[i, i] - rate
    return matrix


def test_mmck_follows_the_matrix_exponential():
    rates = {(n, n + 1): 2.5 for n in range(6)} | {(n, n - 1): min(n, 2) for n in range(1, 7)}
    times = [3, 0, 0.1, 3, 40]
    laws = np.array([linalg.expm(dense(7, rates) * t)[5] for t in times])
    found = pfqn.transient(queue(2, 2.5, capacity=6), times, {"q": 5})
    own, busy = found.stations["q"], laws @ np.minimum(np.arange(7), 2)
    assert abs(own.distribution - laws).max() < found.error + 1e-14 < 1e-9
    assert own.queue_length == pytest.approx(laws @ np.arange(7), abs=1e-9)
    assert own.utilization == pytest.approx(busy / 2, abs=1e-9)
    assert found.system.throughput == pytest.approx(busy, abs=1e-9)
    assert found.system.loss_probability == pytest.approx(laws[:, -1], abs=1e-9)
    assert found.to_pandas()["q.loss_rate"].tolist() == pytest.approx(2.5 * laws[:, -1], abs=1e-9)
    assert pickle.loads(pickle.dumps(found)).to_dict() == found.to_dict()


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("is_sorted", [False, True], ids=["rows", "diagonals"])
def test_each_layout_of_the_steps_multiplies_by_the_matrix(is_sorted, threads, monkeypatch):
    monkeypatch.setattr(uniformization, "_STATES_PER_THREAD", 10)
    view = View(pfqn.cyclic([1, 1.3, 0.7, 2], 9, 15, "RS-RD"))
    chain = reached.reached(view, (9, 6, 0, 0), {}, 0)
    graph, rng = chain.graph, np.random.default_rng(0)
    order, mass = chain.order if is_sorted else rng.permutation(graph.size), rng.random(graph.size)
    walk = uniformization.Walk(graph, mass, 6, chain.labels, Budget.of(threads), order)
    assert walk._stepper.has_diagonals == is_sorted
    for law in walk.laws(3):
        assert_close(law, np.concatenate([np.bincount(own, mass) for own in chain.labels]))
        mass = mass + (rates_of(graph) @ mass - graph.outflows * mass) / 6
    assert_close(walk.mass, mass)


def test_a_blocked_job_leaves_when_it_moves():
    """The states of the second machine: idle, busy, and busy with the first one blocked."""
    law = linalg.expm(dense(3, {(0, 1): 2, (1, 2): 2, (1, 0): 1, (2, 1): 1}) * 0.7)[0]
    first = pfqn.transient(pfqn.tandem([2, 1], 1, blocking="BAS"), 0.7).stations["s1"]
    assert_close([first.blocked[0], first.throughput[0]], [law[2], 2 * law[0] + law[2]])


@pytest.mark.parametrize("process", [True, False], ids=["process", "network"])
def test_infinitely_many_servers_hold_a_poisson_number(process):
    times, model = np.array([0, 0.5, 1e7]), pfqn.Process.from_dict(IMMIGRATION)
    found = pfqn.transient(model if process else queue("inf", 5), times)
    own = found.counts["n"] if process else found.stations["q"]
    expected = stats.poisson.pmf(np.arange(12), 5 * -np.expm1(-times[:, None]))
    assert own.distribution[:, :12] == pytest.approx(expected, abs=1e-9)
    flows = found.transitions["dies"].rate if process else own.throughput
    assert flows == pytest.approx(5 * -np.expm1(-times), abs=1e-8)


def test_a_process_from_a_function_and_a_simulated_one_start_where_they_are_told():
    mean = 5 + 15 * np.exp(-1)
    process = pfqn.Process.from_function(0, lambda n: [(5, n + 1), (n, n - 1)])
    assert_close(pfqn.transient(process, 1, 20).counts["n"].mean, [mean], 1e-9)
    run = pfqn.transient(pfqn.Process.from_dict(IMMIGRATION), 1, {"n": 20}, method="simulation")
    assert abs(run.counts["n"].mean - mean) < np.ptp(run.counts["n"].intervals["mean"]) < 0.5


def test_a_mean_that_rests_on_rare_states_is_never_called_exact():
    """The count is Poisson, so the mean of b**x is exp((b - 1) t)."""

    def rate(base, time):
        moves = {
            "up": {"rate": 1, "change": {"x": 1}},
            "read": {"rate": f"{base}**x", "change": {}},
        }
        process = pfqn.Process.from_dict({"counts": {"x": {}}, "transitions": moves})
        found = pfqn.transient(process, time)
        return found.transitions["read"].rate[0], found.exact

    assert rate(1.5, 1) == (pytest.approx(np.exp(0.5)), False)
    for base, time in ((10, 1), (10, 3), (2, 50)):
        with pytest.raises(pfqn.NotApplicableError, match="too rare"):
            rate(base, time)


def test_an_overloaded_queue_grows():
    """M/M/1 from empty comes to the mean (λ - μ) t + μ / (λ - μ)."""
    found = pfqn.transient(queue(1, 2), [500])
    assert (found.exact, found.stations["q"].queue_length[0]) == (True, pytest.approx(501, 1e-9))


def test_the_steady_state_is_detected():
    found = pfqn.transient(queue(1, 0.5), [1e12])
    assert "steady state" in " ".join(found.steps)
    assert_close(found.stations["q"].queue_length, [1], 1e-9)


@pytest.mark.parametrize(("most_squared", "method"), [(1500, "squaring"), (0, "Krylov")])
def test_a_stiff_chain(most_squared, method, monkeypatch):
    """A fast switch and a slow one, which are independent."""
    monkeypatch.setattr(evolution, "MOST_SQUARED", most_squared)
    monkeypatch.setattr(evolution, "_SHORT", 1e5)
    moves = {
        f"{name}{step}": {"rate": rate, "change": {name: step}}
        for name, rate in (("fast", 1e6), ("slow", 1e-3))
        for step in (1, -1)
    }
    counts = {"fast": {"max": 1}, "slow": {"max": 1}}
    process = pfqn.Process.from_dict({"counts": counts, "transitions": moves})
    found = pfqn.transient(process, times := np.array([1e-6, 300, 2000]))
    assert (method in " ".join(found.steps), found.exact) == (True, method == "squaring")
    assert found.counts["slow"].mean == pytest.approx(-np.expm1(-2e-3 * times) / 2, abs=1e-9)


def test_the_methods_agree_and_end_in_the_long_run(monkeypatch):
    checked, missed, ranged = 0, 0, 0
    for seed, network in enumerate(valid(map(with_policies, range(30)))):
        if not has_one_long_run(network, 60):
            continue
        view, times = View(network), [0, 0.5, 1e5]
        order = random.Random(seed).sample(view.pairs, view.pair_count)
        counts = piled_counts(view, order, [2] * view.pair_count)
        start = {view.pair_name(p): n for p, n in enumerate(counts)}
        found = pfqn.transient(network, times, start, method="markov")
        for name, own in pfqn.solve(network, "markov").stations.items():
            for measure, values in found.stations[name].measures.items():
                assert values[-1] == pytest.approx(getattr(own, measure), rel=1e-7, abs=1e-8)
        with monkeypatch.context() as patch:
            patch.setattr(reached, "_compiled", not_compiled)
            readable = pfqn.transient(network, times[:2], start, method="markov").columns()
        run = pfqn.transient(
            network, times[:2], start, method="simulation", precision=0.3
        ).columns()
        for key, values in list(found.columns().items())[1:]:
            assert readable[key] == pytest.approx(values[:2], abs=1e-8), (key, network.to_dict())
            low, high = run[f"{key}_low"] - 1e-9, run[f"{key}_high"] + 1e-9
            missed += int(((values[:2] < low) | (values[:2] > high)).sum())
            ranged += int((run[key] > 0).sum())
        checked += 1
    assert checked > 6
    assert missed < 0.05 * ranged


def test_fixed_service_is_simulated():
    """M/D/∞ holds the jobs that came in the last service time."""
    found = pfqn.transient(queue("inf", 3, service=FIXED), [0.5, 2], precision=0.05)
    low, high = found.stations["q"].intervals["queue_length"]
    assert (found.method, found.exact, found.error) == ("simulation", False, None)
    assert np.all(abs((low + high) / 2 - [1.5, 3]) < high - low)
    assert found.stations["q"].distribution[1, 0] == pytest.approx(np.exp(-3), abs=0.03)
    assert len(found.plot().axes) == 3


@pytest.mark.parametrize(
    ("times", "start", "text"),
    [
        ([1, -1], None, "negative"),
        ([np.nan], None, "not a list of numbers"),
        ([], None, "not a list of numbers"),
        ([np.inf], None, "too late"),
        (1, {"s1": 3}, "more than its capacity"),
        (1, {"s1": 2}, "the population is 3"),
        (1, {"s1": 2, "s3": 1}, "no station"),
        (1, {"s1": -1}, "not allowed"),
        (1, [1, 2], "not a start"),
    ],
)
def test_bad_input_is_a_model_error(times, start, text):
    with pytest.raises(pfqn.ModelError, match=text):
        pfqn.transient(pfqn.cyclic([1, 1], 2, 3, "BAS"), times, start)


def test_the_time_to_deadlock_of_a_full_cycle_is_that_of_its_longest_service():
    loop = pfqn.cyclic([1, 2, 3], 1, 3, "BAS")
    with pytest.raises(pfqn.DeadlockError, match="time_to_deadlock"):
        pfqn.solve(loop)
    expected = np.prod(-np.expm1(-np.array([1, 2, 3])))
    assert_close(pfqn.time_to_deadlock(loop).cdf(1), expected)
    run = pfqn.time_to_deadlock(loop, method="simulation", precision=0.1)
    assert abs(run.cdf(1) - expected) < np.ptp(run.cdf_interval(1))
    assert pfqn.time_to_deadlock(pfqn.cyclic([1, 2], 1, 2, "RS-RD")).cdf(0) == 1


def test_the_time_to_deadlock_with_rework():
    """A state has the two stations empty, serving or blocked. The last is the deadlock."""
    stations = {
        "a": {"arrival_rate": 1, "rate": 2, "capacity": 1, "routing": "b"},
        "b": {"rate": 4, "capacity": 1, "routing": {"a": 0.25, "exit": 0.75}},
    }
    network = pfqn.Network.from_dict({"blocking": "BAS", "stations": stations})
    names = ["--", "s-", "-s", "ss", "bs", "sb", "bb"]
    moves = "-- s- 1, s- -s 2, -s ss 1, -s s- 1, -s -- 3, ss bs 2, ss sb 1, ss s- 3, bs -s 3"
    moves += ", bs bb 1, sb bb 2"
    rates = {
        (names.index(a), names.index(b)): int(r) for a, b, r in map(str.split, moves.split(","))
    }
    for start, first in ((None, 0), ({"a": 1, "b": 1}, 3)):
        found = pfqn.time_to_deadlock(network, start)
        assert_close(found.cdf(5), linalg.expm(5 * dense(7, rates))[first, -1])
        assert_close(found.mean, np.linalg.solve(-dense(7, rates)[:-1, :-1], np.ones(6))[first])


def test_a_deadlock_has_a_time_just_if_solve_finds_one():
    answers = []
    # The later seeds have a `min` under Stop, and classes that share a blocked server.
    for network in valid(map(varied, [*range(35), 162, 192, 207])):
        try:
            deadlocks = "some starts" in " ".join(
                pfqn.solve(network, "markov", max_memory="300kB").steps
            )
        except pfqn.DeadlockError:
            deadlocks = True
        except pfqn.PfqnError:
            continue
        answers.append(deadlocks)
        if not deadlocks:
            with pytest.raises(pfqn.ModelError, match="cannot deadlock"):
                pfqn.time_to_deadlock(network)
            continue
        exact = pfqn.time_to_deadlock(network)
        assert exact.probability > 0
    assert 3 < sum(answers) < len(answers) - 10
    run = pfqn.time_to_deadlock(network, method="simulation", precision=0.1)
    assert abs(run.mean - exact.mean) < np.ptp(run.mean_interval)


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pfqn.save(pfqn.cyclic([1, 1], 1, 2, "BAS"), "loop.toml")
    pfqn.save(queue("inf", 5), "m.toml")
    flags = ["--times", "0:1:0.5", "--start", "q=5", "--format", "json", "--plot", "t.svg"]
    assert main(["transient", "m.toml", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_close(found["stations"]["q"]["queue_length"], [5, 5, 5])
    assert (found["times"], "<svg" in (tmp_path / "t.svg").read_text()) == ([0, 0.5, 1], True)
    assert main(["times", "loop.toml", "--deadlock", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["mean"] == pytest.approx(1.5)
    for wrong in ([], ["--times", "2:1"], ["--times", "x"], ["--times", "1", "--measure", "size"]):
        assert main(["transient", "m.toml", *wrong]) == 2


@pytest.mark.parametrize("method", ["markov", "simulation"])
def test_jobs_that_never_leave_have_no_finite_response_time(method):
    stuck = pfqn.cyclic([1, 1], capacities=1, population=2, blocking="BAS")
    found = pfqn.transient(stuck, [1, 10], method=method, precision=0.2)
    assert np.isinf([found.stations["s1"].response_time, found.system.response_time]).all()
    assert found.stations["s1"].waiting_time.tolist() == [0, 0]
    assert found.to_dict()["system"]["response_time"] == [None, None]
