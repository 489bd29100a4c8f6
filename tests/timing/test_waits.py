"""Waiting and sojourn times, by each method."""

import json
import math
import pickle
import random
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats

import pfqn
from pfqn.cli import main
from pfqn.markov.rows import NotCompiledError
from pfqn.structure.view import View
from pfqn.timing import passages
from tests.dynamics.test_policies import has_one_long_run
from tests.networks import valid
from tests.oracles import assert_close
from tests.policies import with_policies

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake", "ignore:In the simulation")
FIXED = {"distribution": "deterministic", "mean": 1}


def queue(servers, load, **keys):
    station = {"servers": servers, "arrival_rate": load, "routing": "exit"}
    station |= keys if "service" in keys else keys | {"rate": 1}
    return pfqn.Network.from_dict({"stations": {"q": station}})


def erlang_c(servers, load):
    terms = [Fraction(load) ** n / math.factorial(n) for n in range(servers + 1)]
    last = terms.pop() * servers / (servers - load)
    return float(last / (sum(terms) + last))


@pytest.mark.parametrize(
    ("servers", "load", "method"), [(3, 2, "markov"), (3, 2, "auto"), (500, 480, "auto")]
)
def test_the_wait_in_mmc_is_that_of_erlang_c(servers, load, method):
    wait, waits = (
        pfqn.waiting_time(queue(servers, load), "q", method=method),
        erlang_c(servers, load),
    )
    times, speed = np.array([0, 0.05, 1]), servers - load
    assert wait.cdf(times) == pytest.approx(1 - waits * np.exp(-speed * times), abs=1e-10)
    assert_close(wait.quantile(0.9), np.log(waits / 0.1) / speed, 1e-8)
    assert wait.quantile((1 - waits) / 2) == 0
    assert_close(pfqn.solve(queue(servers, load)).stations["q"].waiting_time, waits / speed)
    assert wait.exact


@pytest.mark.parametrize(
    ("servers", "load", "method"),
    [(20, 4, "auto"), (200, 100, "auto"), (300, 100, "auto"), (170, 100, "markov")],
)
def test_a_mean_wait_that_is_tiny_keeps_its_digits(servers, load, method):
    expected, network = erlang_c(servers, load) / (servers - load), queue(servers, load)
    assert_close(pfqn.solve(network, method).stations["q"].waiting_time, expected, 1e-7)
    assert_close(pfqn.waiting_time(network, "q", method=method).mean, expected, 1e-7)


def test_what_the_cut_of_a_queue_would_spoil_is_refused():
    found = pfqn.sojourn_time(queue(1, 0.5), method="markov")
    assert_close(found.moment(5), 2**5 * 120, 1e-7)
    for ask in (lambda: found.moment(20), lambda: found.quantile(1 - 1e-9)):
        with pytest.raises(pfqn.NotApplicableError, match="cut"):
            ask()


def test_a_simulated_time_that_many_jobs_share_is_a_jump():
    found = pfqn.sojourn_time(queue(1, 0.5, service=FIXED | {"mean": 1.1}))
    assert found.cdf([1.099, 1.1]) == pytest.approx([0, 0.45], abs=0.01)


def test_a_chain_that_is_too_large_advises_a_method_that_exists():
    with pytest.raises(pfqn.TooLargeError, match="or use the method simulation"):
        pfqn.cycle_time(pfqn.cyclic([1] * 9, 5, 25, "BAS"), "s1", exact=True, max_memory="1MB")


def test_a_mean_wait_has_all_the_digits_that_are_asked_for():
    found = pfqn.solve(pfqn.cyclic([1, 2], None, 3), digits=30).to_dict()["stations"]["s1"]
    assert found["waiting_time"] == "1.42857142857142857142857142857"  # 10/7


def test_the_wait_in_an_overloaded_mmck_is_a_mixture_of_erlangs():
    wait = pfqn.waiting_time(queue(500, 510, capacity=800), "q")
    logs = np.cumsum(np.log(510 / np.minimum(np.arange(1, 800), 500)))
    found = np.exp(np.append(0, logs) - logs.max())
    times, parts = np.array([0.1, 0.5, 0.6]), stats.erlang(np.arange(1, 301), scale=1 / 500)
    expected = (found[:500].sum() + parts.cdf(times[:, None]) @ found[500:]) / found.sum()
    assert wait.method == "closed-form"
    assert wait.cdf(times) == pytest.approx(expected, abs=1e-11)
    assert_close(wait.quantile(expected[1]), 0.5, 1e-8)


@pytest.mark.parametrize("method", ["closed-form", "markov"])
def test_a_job_that_abandons_counts_until_then_unless_only_the_served_do(method):
    network = queue(1, 1, capacity=2, patience=0.5)  # half of those that enter find the server busy
    every, served = (
        pfqn.waiting_time(network, "q", served=s, method=method) for s in (False, True)
    )
    assert_close(every.cdf([0, 1]), [0.5, 1 - np.exp(-3) / 2])
    assert_close([every.probability, served.probability], [1, 2 / 3])
    assert_close(served.cdf([0, 1]), [0.75, 1 - np.exp(-3) / 4])
    assert_close(pfqn.sojourn_time(network, served=True, method=method).mean, 1 + 1 / 12)


def test_the_sojourn_in_a_tandem_is_a_gamma_law():
    found, law = pfqn.sojourn_time(pfqn.tandem([3] * 12, None, 1)), stats.gamma(12, scale=0.5)
    assert (found.method, found.exact) == ("closed-form", True)
    assert_close(found.quantile([0.01, 0.5, 0.999]), law.ppf([0.01, 0.5, 0.999]), 1e-9)
    assert_close([found.moment(3), found.pdf(5)], [law.moment(3), law.pdf(5)])


def test_the_closed_forms_of_paths_equal_the_chain_and_refuse_overtaking():
    compared = refused = 0
    for seed in range(30):
        rng, names = random.Random(seed), "abcd"
        stations = {
            name: {"rate": rng.uniform(1, 3), "servers": rng.choice([1, 1, 1, 2, "inf"])}
            | {"routing": dict.fromkeys({following, rng.choice(names)} - {name}, 1)}
            for name, following in zip(names, "bcda", strict=True)
        }
        for own in stations.values():
            own["routing"] = dict.fromkeys(sorted(own["routing"]), 1 / len(own["routing"]))
        network = pfqn.Network.from_dict({"population": 3, "stations": stations})
        for ask, *where in (
            (pfqn.cycle_time, "a"),
            (pfqn.passage_time, "b", "d"),
            (pfqn.waiting_time, "c"),
        ):
            try:
                found = ask(network, *where, method="closed-form")
            except pfqn.NotApplicableError:
                refused += 1
                continue
            expected = ask(network, *where, method="markov").cdf([0.5, 2])
            assert found.cdf([0.5, 2]) == pytest.approx(expected, abs=1e-10), seed
            compared += 1
    assert compared > 30
    assert refused > 20


def test_a_job_that_can_be_overtaken_has_no_closed_form():
    """The network of Simon and Foley."""
    stations = {
        "a": {"rate": 2, "arrival_rate": 1, "routing": {"b": 0.5, "c": 0.5}},
        "b": {"rate": 2, "routing": "c"},
        "c": {"rate": 2, "routing": "exit"},
    }
    with pytest.raises(pfqn.NotApplicableError, match="overtake"):
        pfqn.sojourn_time(pfqn.Network.from_dict({"stations": stations}), method="closed-form")


def test_each_priority_waits_as_cobham_says():
    classes = {"high": {"priority": 1}, "low": {}}
    loads = {"high": {"arrival_rate": 0.1}, "low": {"arrival_rate": 0.2}}
    station = {"rate": 1, "discipline": "priority", "routing": "exit", "classes": loads}
    network = pfqn.Network.from_dict({"classes": classes, "stations": {"q": station}})
    for name, mean in (("high", 0.3 / 0.9), ("low", 0.3 / 0.9 / 0.7)):
        assert_close(pfqn.waiting_time(network, "q", job_class=name).mean, mean, 1e-8)
        assert_close(pfqn.solve(network).stations["q"].classes[name].waiting_time, mean, 1e-8)


def test_a_closed_class_finds_the_network_with_one_of_its_jobs_fewer():
    think = {"servers": "inf", "routing": "q", "classes": {"a": {"rate": 1}, "b": {"rate": 3}}}
    network = pfqn.Network.from_dict(
        {
            "classes": {"a": {"population": 2}, "b": {"population": 3}},
            "stations": {"think": think, "q": {"rate": 2, "servers": 2, "routing": "think"}},
        }
    )
    first, second = (
        pfqn.waiting_time(network, "q", job_class="b", method=m) for m in ("closed-form", "markov")
    )
    assert_close(first.cdf([0, 0.5]), second.cdf([0, 0.5]))


def not_compiled(*_):
    raise NotCompiledError("for this test")


def test_every_mean_obeys_little_s_law_and_the_methods_agree(monkeypatch):
    checked = 0
    # The last seed has jobs that skip every station.
    for seed, network in enumerate(valid(map(with_policies, [*range(36), 217]))):
        stacks = any(own.discipline == "LCFS-PR" for own in network.stations.values())
        if stacks or not has_one_long_run(network, 50):
            continue
        result, view = pfqn.solve(network, "markov"), View(network)
        name, kind = view.names[view.station_of[-2]], view.classes[view.class_of[-1]]
        own = result.stations[name].classes[kind] if kind else result.stations[name]
        cases = [(pfqn.waiting_time, [name], kind, own.waiting_time)] * bool(own.throughput)
        if all(chain.population is None for chain in view.chains):
            cases.append((pfqn.sojourn_time, [], None, result.system.response_time))
        for ask, where, job_class, mean in cases:
            exact = ask(network, *where, job_class=job_class, method="markov")
            assert exact.mean == pytest.approx(mean, rel=1e-8, abs=1e-12), network.to_dict()
            with monkeypatch.context() as patch:
                patch.setattr(passages, "_compiled", not_compiled)
                readable = ask(network, *where, job_class=job_class, method="markov")
            assert readable.cdf(mean) == pytest.approx(exact.cdf(mean), abs=1e-9)
            if checked % 3 == 0:
                options = {"precision": 0.1, "threads": 1, "seed": seed}
                run = ask(network, *where, job_class=job_class, method="simulation", **options)
                assert abs(run.cdf(mean) - exact.cdf(mean)) < 1.5 * np.ptp(run.cdf_interval(mean))
            checked += 1
    assert checked > 10


@pytest.mark.parametrize("discipline", ["FCFS", "LCFS"], ids=["by recursion", "by events"])
def test_simulated_intervals_cover(discipline):
    network = queue(2, 1.5, capacity=12, discipline=discipline)
    exact, covered = pfqn.waiting_time(network, "q"), []
    for seed in range(16):
        run = pfqn.waiting_time(network, "q", method="simulation", precision=0.1, seed=seed)
        pairs = [(exact.mean, run.mean_interval), (exact.cdf(1), run.cdf_interval(1))]
        pairs += [(exact.quantile(p), run.quantile_interval(p)) for p in (0.5, 0.99)]
        covered.append([low <= value <= high for value, (low, high) in pairs])
    assert np.sum(covered, axis=0).min() >= 13


@pytest.mark.parametrize("arrival_rate", [None, 0.8])
def test_the_line_simulator_gives_the_times_of_the_chain(arrival_rate):
    line = pfqn.tandem([1, 1.3, 0.9], [2, 3, 1], arrival_rate, "BAS")
    for ask, *where in (
        (pfqn.sojourn_time,),
        (pfqn.waiting_time, "s2"),
        (pfqn.passage_time, "s2", "s3"),
    ):
        exact, run = (ask(line, *where, method=m) for m in ("markov", "simulation"))
        assert "recursion" in run.steps[0]
        assert abs(run.quantile(0.9) - exact.quantile(0.9)) < np.ptp(run.quantile_interval(0.9))


def test_a_long_line_is_simulated_and_obeys_little_s_law():
    line = pfqn.tandem([1] * 15, 4, blocking="BAS")
    found = pfqn.sojourn_time(line)
    assert (found.method, found.exact, found.conditional) == ("simulation", False, False)
    assert found.mean == pytest.approx(pfqn.solve(line, "simulation").system.response_time, 0.02)
    with pytest.raises(pfqn.NotApplicableError, match="too few jobs"):
        found.quantile(1 - 1e-9)
    assert json.dumps(found.to_dict())
    assert pickle.loads(pickle.dumps(found)).quantile(0.9) == found.quantile(0.9)


def test_the_wait_in_md1_is_that_of_erlang():
    wait = pfqn.waiting_time(queue(1, 0.5, service=FIXED), "q")
    low, high = wait.cdf_interval([0, 0.9])
    assert np.all(abs((low + high) / 2 - 0.5 * np.exp([0, 0.45])) < high - low)


def test_a_fork_s_sojourn_is_that_of_nelson_and_tantawi():
    branch = {"rate": 1, "routing": "join"}
    instant = {"service": {"distribution": "immediate"}}
    stations = {
        "fork": instant | {"arrival_rate": 0.5, "choice": "fork", "routing": ["a", "b"]},
        "a": branch,
        "b": branch,
        "join": instant | {"join": "all", "routing": "exit"},
    }
    network = pfqn.Network.from_dict({"stations": stations})
    assert pfqn.sojourn_time(network, precision=0.03).mean == pytest.approx(11.5 / 8 / 0.5, 0.04)
    assert pfqn.waiting_time(network, "a", precision=0.03).mean == pytest.approx(1, 0.05)
    with pytest.raises(pfqn.NotApplicableError, match="split into tasks"):
        pfqn.passage_time(network, "a", "join")


def test_bad_input_is_a_model_error():
    classes = {
        "a": {"arrival_rate": 1, "routing": "r"},
        "b": {"arrival_rate": 1, "routing": "exit"},
    }
    stations = {"q": {"rate": 5, "classes": classes}, "r": {"rate": 5, "routing": "exit"}}
    network = pfqn.Network.from_dict({"classes": {"a": {}, "b": {}}, "stations": stations})
    wait = pfqn.waiting_time(network, "r")
    for text, call in {
        "never visits r": lambda: pfqn.waiting_time(network, "r", job_class="b"),
        "no class 'c'": lambda: pfqn.sojourn_time(network, job_class="c"),
        "no station 'x'": lambda: pfqn.waiting_time(network, "x"),
        "no method 'mva'": lambda: pfqn.sojourn_time(network, method="mva"),
        "comes from outside": lambda: pfqn.sojourn_time(pfqn.cyclic([1, 1], None, 2)),
        "unstable": lambda: pfqn.waiting_time(queue(2, 2), "q"),
    }.items():
        with pytest.raises(pfqn.ModelError, match=text):
            call()
    for level in (-0.1, 0, 1, 95, math.nan):
        with pytest.raises(pfqn.ModelError):
            wait.quantile(level)
    with pytest.raises(pfqn.NotApplicableError):
        pfqn.waiting_time(queue(1, 0.5, service=FIXED), "q", exact=True)


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pfqn.save(queue(1, 0.5), "m.toml")
    flags = ["--percentiles", "80", "--within", "2", "--format", "json"]
    assert main(["times", "m.toml", "--wait", "q", *flags]) == 0
    found = json.loads(capsys.readouterr().out)
    assert_close([found["p80"], found["within_2"]], [2 * np.log(2.5), 1 - np.exp(-1) / 2])
    assert main(["times", "m.toml", "--sojourn", "--method", "simulation", "--format", "csv"]) == 0
    assert "p95_low" in capsys.readouterr().out
    for wrong in (
        ["--percentiles", "100"],
        ["--within", "-1"],
        ["--wait", "q"],
        ["--start", "q=1"],
    ):
        assert main(["times", "m.toml", "--sojourn", *wrong]) == 2
    assert_close(pfqn.sojourn_time(queue(1, 0.5)).to_pandas([2])["cdf"][2], 1 - np.exp(-1))
