"""Each form against the brute-force chain, on both sides of each condition's edge."""

from collections import Counter
from fractions import Fraction

import numpy as np
import pytest

import pfqn
from pfqn.catalog.forms import FORMS
from pfqn.dynamics.chain import Chain
from pfqn.productform.single_chain.solver import METHODS, solve_form
from pfqn.structure.view import View
from tests.networks import model
from tests.oracles import assert_close, assert_equals_chain

BY_NAME = {form.name: form for form in FORMS}
REPEATING = ["RS-RD", "Stop", "BBS-SO", "BBS-O", "RS-FD"]


def holes(extra):
    return lambda capacities: sum(capacities) - min(capacities) - extra


def over_smallest(extra):
    return lambda capacities: min(capacities) + extra


PLAIN = {"rich": False, "finite": 1}
INSIDE = {
    "BCMP": [{"finite": 0}, {"population": over_smallest(0)}],
    "PF1": [{"shape": "two"}, {"shape": "two", "mechanisms": ["BAS", "RS-RD"]}],
    "PF2": [
        {"shape": "mesh", "mechanisms": ["RS-RD"], "population": holes(0), **PLAIN},
        {"shape": "cycle", "mechanisms": REPEATING, "population": holes(0), **PLAIN},
        {"shape": "star", "mechanisms": ["RS-RD"], "population": lambda c: sum(c) - 1, **PLAIN},
    ],
    "PF3": [{"shape": "star", "mechanisms": ["RS-RD", "RS-RD", *REPEATING]}],
    "PF4": [{"shape": "reversible", "mechanisms": ["RS-RD"]}],
    "PF5": [{"shape": "reversible", "mechanisms": ["Stop", "RS-RD"]}],
    "PF7": [{"mechanisms": ["BAS"], "population": over_smallest(1)}],
}


def networks(count, **options):
    for seed in range(count):
        try:
            yield pfqn.Network.from_dict(model(seed, **options))
        except pfqn.ModelError:  # BBS-SNO where it is not defined
            continue


@pytest.mark.parametrize(
    ("name", "options"), [(name, options) for name, each in INSIDE.items() for options in each]
)
def test_a_form_gives_the_measures_of_the_chain(name, options):
    form, checked = BY_NAME[name], 0
    for network in networks(40, **options):
        subject = View(network)
        if form.applies(subject):
            chain = Chain(network, float)
            for method in METHODS:
                result = solve_form(subject, form, form.weights(subject), method)
                assert_equals_chain(result, network, chain)
            checked += 1
    assert checked >= 12


def test_any_model_is_solved_rightly_or_refused_for_a_true_reason():
    outcomes = Counter()
    for network in networks(400):
        chain = Chain(network, float)
        try:
            result = pfqn.solve(network, "convolution")
        except pfqn.DeadlockError:
            assert chain.deadlock
            outcomes["deadlock"] += 1
        except pfqn.NotApplicableError:
            assert not pfqn.classify(network).forms
            outcomes["none"] += 1
        else:
            assert_equals_chain(result, network, chain)
            assert result.product_form in pfqn.classify(network).forms
            outcomes[result.product_form] += 1
    rare, undrawn = {"PF9", "PF12"}, {"PF6", "PF8", "PF10", "PF11"}
    assert outcomes.keys() - rare == {"deadlock", "none", *BY_NAME} - rare - undrawn


def factors(chain):
    """Whether log π is a sum of functions of the single counts."""
    columns = sorted({pair for counts in chain.counts for pair in enumerate(counts)})
    design = np.array([[counts[i] == n for i, n in columns] for counts in chain.counts], float)
    logs = np.log(list(chain.counts.values()))
    return abs(design @ np.linalg.lstsq(design, logs)[0] - logs).max() < 1e-9


MESH = [[0, 0.7, 0.3, 0], [0, 0, 0.4, 0.6], [0.5, 0, 0, 0.5], [0.9, 0.1, 0, 0]]
EVEN = (1 - np.eye(4)) / 3


def on(routing, capacities, population, blocking, **options):
    rates = [1, 2, 0.7, 1.4]
    return pfqn.Network.from_arrays(routing, rates, capacities, population, blocking, **options)


@pytest.mark.parametrize(
    ("form", "inside", "outside", "reason"),
    [
        ("PF2", on(MESH, 3, 9, "RS-RD"), on(MESH, 3, 8, "RS-RD"), "4 holes, but the smallest"),
        ("PF2", on(MESH, 3, 9, "RS-RD"), on(MESH, 3, 9, "RS-RD", servers=2), "depends on the"),
        ("PF4", on(EVEN, 3, 5, "RS-RD"), on(MESH, 3, 5, "RS-RD"), "does not send back"),
        ("PF4", on(EVEN, 3, 5, "RS-RD"), on(EVEN, 3, 5, "BAS"), "uses BAS"),
        ("PF4", on(EVEN, 3, 5, "RS-RD"), on(EVEN, 3, 5, ["BBS-SO"] + 3 * ["RS-RD"]), "uses BBS-SO"),
        ("PF5", on(EVEN, 3, 5, "Stop"), on(EVEN, 3, 5, ["Stop"] + 3 * ["RS-FD"]), "uses RS-FD"),
        ("PF7", on(MESH, 3, 4, "BAS"), on(MESH, 3, 5, "BAS"), "5 jobs, and the limit is 4"),
        ("BCMP", on(MESH, 3, 3, "RS-RD"), on(MESH, 3, 4, "RS-RD"), "has room for 3"),
        (
            "PF3",
            pfqn.central_server([3, 1, 2, 1], [None, 2, 3, 2], 6, "RS-RD"),
            pfqn.central_server([3, 1, 2, 1], [None, 2, 3, 2], 6, "BBS-O"),
            "uses BBS-O",
        ),
    ],
)
def test_just_outside_a_condition_there_is_no_product_form_and_no_figure(
    form, inside, outside, reason
):
    assert form in pfqn.classify(inside).forms
    assert_equals_chain(pfqn.solve(inside), inside)
    assert not factors(Chain(outside, float))
    assert reason in " ".join(check.reason for check in pfqn.classify(outside).unmet(form))
    with pytest.raises(pfqn.NotApplicableError, match=reason):
        pfqn.solve(outside, "convolution")


def test_two_stations_under_bbs_sno_need_two_holes():
    inside = pfqn.cyclic([1, 2], [3, 4], 5, "BBS-SNO")
    assert_equals_chain(pfqn.solve(inside), inside)
    with pytest.raises(pfqn.DeadlockError):
        pfqn.solve(inside.with_values({"population": 6}))


def test_a_routing_that_is_reversible_only_to_1e_9_is_not_passed_off_as_reversible():
    skewed = EVEN.copy()
    skewed[0, 1:3] += [1e-9, -1e-9]
    (check,) = pfqn.classify(on(skewed, 3, 5, "RS-RD")).unmet("PF4")
    assert "e-09" in check.reason


@pytest.mark.parametrize(
    ("blocking", "expected"), [("BAS", [6.7385, 3.2615]), ("RS-RD", [6.4826, 3.5174])]
)
def test_two_stations_have_the_queue_lengths_of_bolch(blocking, expected):
    result = pfqn.solve(pfqn.cyclic(["1/2", "1/0.9"], [7, 5], 10, blocking))
    assert [round(s.queue_length, 4) for s in result.stations.values()] == expected
    assert result.product_form == "PF1"


@pytest.mark.parametrize(
    ("size", "low", "high"),
    [(4, 0.9406, 0.9411), (8, 0.8407, 0.8421), (12, 0.7601, 0.7619), (16, 0.6935, 0.6956)],
)
def test_qrf_table_iii_lies_within_the_published_bounds(size, low, high):
    rim = size - 1
    result = pfqn.solve(pfqn.central_server([100] + [1] * rim, [16] + [None] * rim, 32, "RS-RD"))
    assert low <= result.stations["s4"].occupancy < high + 1e-4
    assert result.product_form == "PF4"


def test_the_constant_of_a_pf2_cycle_has_the_powers_of_the_previous_rate():
    result = pfqn.solve(pfqn.cyclic([2, 3, 5], 2, 5, "BBS-SO"))
    weights = [5**a * 2**b * 3**c for a, b, c in [(1, 2, 2), (2, 1, 2), (2, 2, 1)]]
    assert_close(result.log_normalizing_constant, np.log(sum(weights)))


def test_under_bas_the_constant_counts_a_blocked_job_at_its_destination():
    result = pfqn.solve(pfqn.cyclic([2, 3], [2, 2], 3, "BAS"))
    total = sum(Fraction(1, 2**n * 3 ** (3 - n)) for n in range(4))
    assert_close(result.log_normalizing_constant, np.log(float(total)))


def erlang_model(discipline, servers=1, blocking="RS-RD"):
    slow = {"service": {"distribution": "erlang", "mean": 1, "phases": 2}, "capacity": 2}
    slow |= {"discipline": discipline, "servers": servers, "routing": "b"}
    stations = {"a": slow, "b": {"rate": 3, "capacity": 2, "routing": "a"}}
    return pfqn.Network.from_dict({"population": 3, "blocking": blocking, "stations": stations})


def test_only_the_mean_matters_under_processor_sharing():
    # By hand: the jobs at `a` in each of two phases of rate 2. A refused job starts again.
    states = [(1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
    rates = np.zeros((5, 5))
    for k, (first, second) in enumerate(states):
        jobs = first + second
        done = (first, second - 1) if jobs == 2 else (first + 1, second - 1)
        moves = [((first - 1, second + 1), 2 * first / jobs), (done, 2 * second / jobs)]
        for state, rate in [*moves, ((first + 1, second), 3 * (jobs == 1))]:
            if rate:
                rates[k, states.index(state)] += rate
    balance = np.vstack([(rates - np.diag(rates.sum(axis=1))).T, np.ones(5)])
    chances = np.linalg.lstsq(balance, np.eye(6)[5])[0]
    found = pfqn.solve(erlang_model("PS")).stations["a"].distribution
    assert_close(found, [0, chances[:2].sum(), chances[2:].sum()])


@pytest.mark.parametrize(
    "network",
    [erlang_model("FCFS"), erlang_model("PS", blocking="BAS")],
)
def test_other_service_is_not_passed_off_as_exponential(network):
    with pytest.raises(pfqn.NotApplicableError, match="not exponential"):
        pfqn.solve(network, "convolution")


def test_a_region_on_a_cycle_is_declined_not_ignored():
    data = pfqn.cyclic([1, 2, 3], None, 3, "RS-RD").to_dict()
    data["regions"] = {"r": {"stations": ["s1", "s2"], "max": 2}}
    with pytest.raises(pfqn.NotApplicableError, match="limits of r can bind"):
        pfqn.solve(pfqn.Network.from_dict(data), "convolution")


def test_classify_needs_no_values_for_the_rates():
    assert pfqn.classify(pfqn.cyclic(["a", "b", "c"], 2, 5, "BBS-SO")).forms == ["PF2"]
