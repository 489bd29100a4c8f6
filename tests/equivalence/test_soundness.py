"""`compare` claims no more than holds: with limits in disguise, and with the keys of no rule."""

import random
from dataclasses import replace

import numpy as np
import pytest

import pfqn
from pfqn import compare, cyclic
from pfqn.cli import main
from tests.policies import FEATURES, with_policies

pytestmark = pytest.mark.filterwarnings("ignore::pfqn.PfqnWarning")
FORMULA = {"acceptance": "1 if n < 2 else 0"}
# Its Laplace transform is 2/3 · 1/(s + 1) + 1/3 · 4/(s + 4) · (1/4 + 3/4 · 1/(s + 1)) = 1/(s + 1).
DISGUISED = {"alpha": ["2/3", "1/3"], "T": [[-1, 0], [3, -4]]}
ERLANG = {"distribution": "erlang", "mean": 1, "phases": 2}


def line(blocking, first, second=None, **keys):
    stations = {
        "x": {"rate": 1, "arrival_rate": 1, "routing": "y", **first},
        "y": {"rate": 2, "routing": "exit", **(second or {"capacity": 1})},
    }
    return pfqn.Network.from_dict({"blocking": blocking, "stations": stations, **keys})


def loop(blocking, limits, population, **keys):
    names = "xyz"[: len(limits)]
    stations = {
        name: {"rate": k + 1, "routing": names[(k + 1) % len(names)], **own}
        for k, (name, own) in enumerate(zip(names, limits, strict=True))
    }
    data = {"blocking": blocking, "population": population, "stations": stations}
    return pfqn.Network.from_dict(data | keys)


@pytest.mark.parametrize(
    ("first", "second", "keys"),
    [
        ({"capacity": 2}, None, {}),
        (FORMULA, None, {}),
        ({"capacity": 2}, {"acceptance": "1 if n < 1 else 0"}, {}),
        (
            {"acceptance": [1], "classes": {"a": FORMULA}},
            None,
            {"classes": {"a": {}}},
        ),
        (
            {"classes": {"a": {"capacity": 2}}},
            None,
            {"classes": {"a": {"max": 9}}, "population_limits": {"max": 9}},
        ),
    ],
)
def test_bbs_sno_takes_a_place_however_the_capacity_is_written(first, second, keys):
    """The states are (0, 0), (1, 0), (2, 0), (0, 1) and (1, 1)."""
    rates = {(0, 1): 1, (1, 2): 1, (1, 3): 1, (2, 4): 1, (3, 0): 2, (3, 4): 1, (4, 1): 2}
    matrix = np.zeros((5, 5))
    for arc, rate in rates.items():
        matrix[arc] = rate
    matrix -= np.diag(matrix.sum(1))
    law = np.linalg.solve(np.vstack([matrix.T[1:], np.ones(5)]), [0, 0, 0, 0, 1])
    network, other = (line(own, first, second, **keys) for own in ("BBS-SNO", "BBS-SO"))
    assert pfqn.solve(network).stations["y"].throughput == pytest.approx(2 * law[3:].sum())
    assert compare(network, other).equivalent is False
    with pytest.raises(pfqn.NotApplicableError):
        pfqn.rewrite(other, "BBS-SNO")


def test_a_zero_at_the_population_is_a_capacity_too():
    """x and y wait for each other, as they do with the capacity 2."""
    for first in ({"capacity": 2}, FORMULA):
        with pytest.raises(pfqn.DeadlockError):
            pfqn.solve(loop("BBS-SNO", [first, {"capacity": 1}], 2))


@pytest.mark.parametrize(
    "acceptance", ["1 if n < a else 0", [1, "1 - a"], "max(0, 1 - n/a)", "1 if n < 10**6 else 0"]
)
def test_a_zero_that_is_not_known_allows_no_claim_about_bbs_sno(acceptance):
    limits = {"acceptance": acceptance}
    pairs = [[line(own, limits) for own in ("BBS-SO", "BBS-SNO")]]
    if "a" in str(acceptance):
        three = [limits, {"capacity": 2}, {}]
        pairs.append([loop(own, three, 4) for own in ("BBS-SO", "BBS-SNO")])
    for first, second in pairs:
        assert not compare(first, second, time_limit=5).equivalent
        with pytest.raises(pfqn.NotApplicableError):
            pfqn.rewrite(first, "BBS-SNO")


def test_an_acceptance_that_is_never_zero_leaves_bbs_sno_as_bbs_so():
    for acceptance in ("a", "1/(n + 1)", "0.01**n"):
        first, second = (line(own, {"acceptance": acceptance}) for own in ("BBS-SO", "BBS-SNO"))
        assert compare(first, second, "rules").equivalent


def test_the_other_mechanisms_are_ranked_where_bbs_sno_has_no_known_meaning():
    network = line("RS-RD", {"acceptance": "1 if n < 10**6 else 0", "arrival_rate": 0.1})
    groups = pfqn.compare_mechanisms(network, exact=True)
    assert [own.mechanisms for own in groups if own.status != "solved"] == [("BBS-SNO",)]


def test_bbs_sno_is_undefined_also_where_loading_does_not_see_the_zero():
    late = {"acceptance": "1 if n < 300 else 0", "routing": {"y": 0.5, "exit": 0.5}}
    with pytest.raises(pfqn.ModelError, match="not defined here"):
        pfqn.solve(line("BBS-SNO", late))


@pytest.mark.parametrize(
    ("first", "second"),
    [("RS-RD", "BAS"), ("BBS-SO", "BBS-SNO"), ("BAS", "RS-FD"), ("BAS", "BBS-SO")],
)
def test_a_limit_that_is_out_of_reach_holds_for_these_sizes_only(first, second):
    late = {"acceptance": "1 if n < 4 else 0"}

    def closed(blocking, jobs):
        return loop(blocking, [late, late, {}], jobs)

    def limited(blocking, jobs):
        return line(blocking, late, late, population_limits={"max": jobs})

    for model in (closed, limited):
        found = compare(model(first, 3), model(second, 3))
        assert (found.equivalent, found.scope) == (True, "these sizes")
        assert compare(model(first, 9), model(second, 9)).equivalent is False


def test_no_rule_holds_for_all_sizes_beside_a_region_or_a_swap_that_is_out_of_reach():
    small, large = (cyclic([1, 2, 3], room, 4, own) for room, own in ((2, "BAS"), (3, "BBS-SNO")))
    assert compare(small, large).scope == "all sizes"
    region = {"regions": {"r": {"stations": ["s1", "s2"], "max": 4}}}
    swap = {"deadlock": "swap"}
    for ours, theirs in ((region, {}), (swap, swap)):
        pair = zip((small, large), (ours, theirs), strict=True)
        found = compare(*(pfqn.Network.from_dict(own.to_dict() | keys) for own, keys in pair))
        assert (found.equivalent, found.scope) == (True, "these sizes")


def test_closing_holds_for_these_sizes_only_if_a_larger_max_would_lose_jobs():
    limits = {"population_limits": {"max": 2}}
    for own, scope in (({"servers": 1}, "all sizes"), (FORMULA, "these sizes")):
        network = line("RS-RD", own, {"servers": 1}, **limits)
        assert compare(network, pfqn.rewrite(network, "closed").network).scope == scope


def test_a_fault_in_pfqn_is_not_the_answer_no(tmp_path, monkeypatch, capsys):
    def broken(*_):
        raise KeyError("inside")

    monkeypatch.setattr("pfqn.planner.comparing.compare", broken)
    pfqn.save(cyclic([1, 2], 2, 2, "BAS"), path := str(tmp_path / "loop.toml"))
    assert main(["compare", path, path]) == 70
    assert "fault in pfqn" in capsys.readouterr().err


@pytest.mark.parametrize(
    "keys",
    [
        lambda time: {"arrival_rate": None, "arrivals": time},
        lambda time: {"patience": time},
        lambda time: {"failures": [{"up": time, "down": time}]},
    ],
)
def test_any_time_that_is_exponential_in_disguise_is_the_exponential(keys):
    plain = {"distribution": "exponential", "mean": 1}
    first, second, third = (
        line("BAS", {"capacity": 3, **keys(own)}) for own in (plain, DISGUISED, ERLANG)
    )
    assert compare(first, second, "chains").equivalent
    assert compare(first, third, "chains").equivalent is False


@pytest.mark.parametrize(("clock", "expected"), [("calendar", True), ("work", False)])
def test_a_destination_drawn_early_is_no_difference_unless_repeating_wears(clock, expected):
    """Under RS-FD the hub goes on working while it is refused, and so fails more often."""
    first, second = (
        pfqn.central_server([2, 1, 1], [None, 1, 1], 3, own).with_values(
            {"stations.s1.failures": [{"up": 3, "down": 1, "clock": clock}]}
        )
        for own in ("BBS-SO", "RS-FD")
    )
    assert compare(first, second).equivalent is expected


def test_a_line_behind_a_source_has_a_valid_reverse():
    source = {"arrival_rate": None, "saturated": True, "source": True}
    reverse = pfqn.rewrite(line("BAS", source), "reversed").network
    assert pfqn.Network.from_dict(reverse.to_dict()) == reverse


def test_equal_numbers_in_different_units_are_not_called_equivalent():
    first, second = (replace(line("BAS", FORMULA), time_unit=own) for own in ("s", "min"))
    assert compare(first, second).equivalent is None


def throughputs(network):
    return pfqn.solve(network, "markov", max_memory="20MB").stations.columns["throughput"]


def held_against_solutions(seed, feature):
    """The answer for a model with this feature and its copy under other mechanisms."""
    data, chance = with_policies(seed, [feature]), random.Random(seed)
    changed = chance.choice(["RS-RD", "RS-FD", "BBS-SO", "BBS-O", "BAS", "Stop", "Skip"])
    stations = list(data["stations"].items())
    name = chance.choice(stations)[0]
    reordered = dict(reversed(stations))
    try:
        first, same, second = (
            pfqn.Network.from_dict(data | {"stations": own})
            for own in (
                dict(stations),
                reordered,
                dict(stations) | {name: reordered[name] | {"blocking": changed}},
            )
        )
        ours, theirs = throughputs(first), throughputs(second)
    except pfqn.PfqnError:
        return None
    limits = {"max_memory": "4MB", "threads": 1}
    found = compare(first, same, "chains", **limits)
    assert False not in (found.equivalent, found.same_throughputs, found.same_distribution), data
    found = compare(first, second, **limits)
    are_equal = sorted(ours) == pytest.approx(sorted(theirs), rel=1e-9)
    assert found.same_throughputs in (None, are_equal), (data, name, changed)
    assert are_equal or not found.equivalent, (data, name, changed)
    return found.equivalent


def test_the_keys_that_no_rule_knows_get_a_right_answer_or_none():
    answers = set()
    for seed, feature in enumerate(FEATURES):
        answers.add(held_against_solutions(seed, feature))
    assert {True, False} <= answers
