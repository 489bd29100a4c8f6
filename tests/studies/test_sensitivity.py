import json
import pickle
from fractions import Fraction
from importlib import import_module

import mpmath
import numpy as np
import pytest

import pfqn
from pfqn.cli import main
from pfqn.markov import adjoint
from pfqn.numerics.budget import past_the_limit
from pfqn.planner import solving
from pfqn.results import MEASURES
from tests.oracles import assert_close

STEP = Fraction(1, 10**12)


def assert_derivatives(network, name, method, settings=None):
    """Against solves to 40 digits, a step of 1e-12 apart."""
    found = pfqn.sensitivity(network, name)
    assert found.methods == {name: method}
    value = Fraction(str(found.at[name]))
    settings = settings or (lambda x: {name: str(x)})
    up, down = (
        pfqn.solve(network.with_values(settings(value + step)), digits=40) for step in (STEP, -STEP)
    )
    with mpmath.workdps(40):
        for station in network.stations:
            for measure in MEASURES:
                high, low = (getattr(own.stations[station], measure) for own in (up, down))
                slope = float((high - low) * STEP.denominator / 2)
                allowed = 1e-8 * abs(slope) + 1e-9 * float(high / value)
                assert abs(found[station][measure][name] - slope) <= allowed, (station, measure)
        slope = float((up.system.throughput - down.system.throughput) * STEP.denominator / 2)
    assert found.system["throughput"][name] == pytest.approx(slope, rel=1e-8, abs=1e-10)


def two_classes(room=None, discipline="PS"):
    return pfqn.Network.from_dict(
        {
            "blocking": "RS-RD",
            "parameters": {"p": 0.25, "size": 2, "users": 3},
            "classes": {"a": {"population": "users"}, "b": {"population": 1}},
            "stations": {
                "hub": {"servers": "inf", "mean": 1.5, "routing": {"cpu": "p", "disk": "1 - p"}},
                "cpu": {
                    "servers": 2,
                    "discipline": discipline,
                    "routing": "hub",
                    "classes": {"a": {"mean": 2}, "b": {"mean": "size ** 2 / 2"}},
                },
                "disk": {"rate": 1.25, "routing": "hub", "capacity": room or "inf"},
            },
        }
    )


@pytest.mark.parametrize("room", [None, 2])
@pytest.mark.parametrize(
    "name", ["p", "size", "stations.hub.rate", "stations.disk.mean", "stations.cpu.classes.a.mean"]
)
def test_a_closed_product_form_has_its_derivatives_from_covariances(name, room):
    network = two_classes(room)
    if name == "stations.hub.rate":
        network = network.with_values({name: 0.5})
    assert_derivatives(network, name, "covariance")


def test_the_other_destinations_make_room_for_a_probability():
    name = "stations.hub.routing.cpu"
    other = "stations.hub.routing.disk"
    assert_derivatives(
        two_classes(), name, "covariance", lambda x: {name: str(x), other: str(1 - x)}
    )


def test_an_open_product_form_has_them_from_variances():
    network = pfqn.tandem([2, 0.75], arrival_rate=1.25, servers=[1, 3])
    assert_derivatives(network, "stations.s1.arrival_rate", "covariance")
    assert_derivatives(network, "stations.s2.rate", "covariance")
    heavy = pfqn.sensitivity(pfqn.tandem([1.001], arrival_rate=1), "stations.s1.rate")
    assert_close(heavy["s1"]["queue_length"]["stations.s1.rate"], -1e6, 1e-8)


LOOP = pfqn.cyclic([1, 2, 1.5], capacities=[2, 3, 2], population=5, blocking="BAS")


@pytest.mark.parametrize("method", ["adjoint", "tangent"])
def test_a_chain_has_them_from_linear_solves(method, monkeypatch):
    if method == "tangent":
        monkeypatch.setattr(adjoint, "_MOST_WORK", 0)
    assert_derivatives(LOOP, "stations.s2.rate", method)


def test_a_tiny_loss_rate_keeps_its_digits():
    found = pfqn.sensitivity(pfqn.tandem([10], 40, arrival_rate=1), "stations.s1.rate")
    # The loss rate is (1 - r) r^40 with r = 1 / rate, to 40 digits.
    assert_close(found["s1"]["loss_rate"]["stations.s1.rate"], -(40 - 4.1) * 1e-41, 1e-8)


def test_a_change_that_ends_the_product_form_is_not_taken_by_covariances():
    network = two_classes(discipline="FCFS").with_values({"users": 2})
    assert pfqn.solve(network).product_form
    name = "stations.cpu.classes.a.mean"
    method = pfqn.sensitivity(network, name).methods[name]
    assert method != "covariance"
    assert_derivatives(network, name, method)


def test_a_difference_quotient_says_that_it_is_one():
    service = {"distribution": "deterministic", "mean": 0.5}
    queue = {"arrival_rate": 1, "service": service, "routing": "exit"}
    name = "stations.q.arrival_rate"
    found = pfqn.sensitivity(pfqn.Network.from_dict({"stations": {"q": queue}}), name)
    assert found.methods[name] == "difference quotient"
    # By Pollaczek and Khinchine the queue is r + r² / (2 (1 - r)), with r = 1 / 2.
    assert_close(found["q"]["queue_length"][name], 0.5 * 2.5, 1e-8)


def test_a_probability_of_zero_is_moved_to_one_side():
    queue = {"arrival_rate": 1, "rate": 2, "routing": {"exit": 1, "q": 0}}
    name = "stations.q.routing.q"
    found = pfqn.sensitivity(pfqn.Network.from_dict({"stations": {"q": queue}}), name)
    assert_close(found["q"]["queue_length"][name], 2, 1e-6)


def test_speeding_all_stations_up_scales_the_throughput_of_a_large_model():
    means = np.random.default_rng(0).uniform(0.5, 1.5, (3, 4))
    stations = {
        i: {"visits": 1, "discipline": "PS", "classes": {r: {"mean": x} for r, x in enumerate(row)}}
        for i, row in enumerate(means)
    }
    classes = {r: {"population": 500} for r in range(4)}
    network = pfqn.Network.from_dict({"classes": classes, "stations": stations})
    names = [f"stations.{i}.speed" for i in range(3)]
    found = pickle.loads(pickle.dumps(pfqn.sensitivity(network, names)))
    assert set(found.methods.values()) == {"covariance"}
    assert_close(sum(found.system["throughput"].values()), found.result.system.throughput, 1e-8)
    # ∂Q_i / ∂log D_j is a covariance, and so symmetric.
    assert_close(found["0"]["queue_length"][names[1]], found["1"]["queue_length"][names[0]], 1e-8)


def test_by_default_the_names_are_the_numbers_that_the_model_gives():
    assert list(pfqn.sensitivity(two_classes()).at) == [
        *("p", "size", "stations.hub.mean", "stations.hub.routing.cpu"),
        *("stations.hub.routing.disk", "stations.cpu.classes.b.mean"),
        *("stations.cpu.classes.a.mean", "stations.disk.rate"),
    ]


@pytest.mark.parametrize(
    ("name", "words"),
    [("users", "whole"), ("stations.cpu.servers", "whole"), ("stations.dsk.rate", "disk.rate")],
)
def test_a_name_with_no_derivative_is_an_error(name, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.sensitivity(two_classes(), [name])


def test_a_kink_has_no_derivative():
    network = two_classes().with_values({"stations.disk.rate": "max(size, 2)"})
    with pytest.raises(pfqn.NotApplicableError, match="jump or bend"):
        pfqn.sensitivity(network, "size")


def near_tie():
    """Two bottlenecks that are all but equal. The exact measures are smooth, and steep."""
    means = {"s0": (1, 2), "s1": (1.00001, 1), "s2": (10, 1)}
    stations = {
        name: {"visits": 1, "discipline": "PS", "classes": {"x": {"mean": x}, "y": {"mean": y}}}
        for name, (x, y) in means.items()
    }
    stations["s2"]["servers"] = "inf"
    classes = {"x": {"population": 100_000}, "y": {"population": 1}}
    return pfqn.Network.from_dict({"classes": classes, "stations": stations})


@pytest.mark.parametrize(
    ("error", "fix"),
    [
        (past_the_limit("MVA is not done"), "Raise time_limit"),
        (pfqn.TooLargeError("MVA needs 1 TB.\n  Raise max_memory."), "Raise max_memory"),
    ],
)
def test_a_limit_that_rules_the_exact_solution_out_is_named_as_the_cause(error, fix, monkeypatch):
    def run(request):
        if request.exact:
            raise error
        return solving.run(request)

    monkeypatch.setattr(import_module("pfqn.studies.sensitivity"), "run", run)
    with pytest.raises(type(error), match=f"(?s)approximation are too rough.*{fix}"):
        pfqn.sensitivity(near_tie(), "stations.s0.visits")


def test_the_command_ranks_the_slowest_station_first(tmp_path, capsys):
    pfqn.save(pfqn.cyclic([2, 1], population=2), path := tmp_path / "loop.toml")
    assert main(["sensitivity", str(path), "--format", "json"]) == 0
    rows = json.loads(capsys.readouterr().out)
    # Each elasticity is Q(2) - Q(1): 10/7 - 2/3 and 4/7 - 1/3.
    assert [row["station"] for row in rows] == ["s2", "s1"]
    assert_close([row["percent"] for row in rows], [16 / 21, 5 / 21], 1e-7)
    assert main(["sensitivity", str(path), "--measure", "s1.queue"]) == 2
