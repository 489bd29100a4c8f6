"""Every rule against the chains on both of its sides."""

import json
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

import pfqn
from pfqn.cli import main
from pfqn.equivalence.search import ALL_RULES, RULES, reachable
from pfqn.planner.checking import differences
from tests.equivalence.held import held_against_compare
from tests.networks import balanced, model, valid, varied
from tests.oracles import assert_same_results

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")
MESH = [[0, 0.7, 0.3, 0], [0, 0, 0.4, 0.6], [0.5, 0, 0, 0.5], [0.9, 0.1, 0, 0]]
# Exponential with the rate 1: half of the jobs skip the first phase (Cox's identity).
COX = {"alpha": [0.5, 0.5], "T": [[-1, 1], [0, -2]]}


def controlled(blocking, exits=True, **limits):
    routing = (
        [[0, 0.5, 0.25], [0, 0, 0.5], [0.5, 0, 0]] if exits else [[0, 1, 0], [0, 0, 1], [0.5, 0, 0]]
    )
    data = pfqn.Network.from_arrays(routing, [2, 3, 1], arrival_rates=[1, 0.5, 0]).to_dict()
    return pfqn.Network.from_dict(data | {"blocking": blocking, "population_limits": limits})


def sample(seeds):
    for seed in seeds:
        yield from valid(
            [
                model(seed, rich=seed % 3 == 0),
                model(seed, "cycle", ["BAS", "RS-RD"][: 1 + seed % 2], rich=False, loops=False),
                model(
                    seed, population=lambda c: max(1, sum(c) - 1), mechanisms=["RS-RD"], rich=False
                ),
                model(seed, "two", rich=False, loops=False),
                model(seed, "star", rich=False, loops=False, finite=0.7),
                model(seed, mechanisms=["BAS"], population=lambda c: max(c) + 1),
                varied(seed),
                balanced(seed, "PF1"),
            ]
        )
    for blocking in ("Stop", "Recirculate"):
        yield controlled(
            blocking, min=1, max=4, arrival_factors="2/(1 + n)", departure_factors=[1, 0.5, 0.8]
        )
    yield controlled("RS-RD", exits=False, max=3)
    yield pfqn.tandem([1, 2, 1.5], [2, 1, 2], 1, "BAS")
    yield pfqn.tandem([1, 2, 1.5, 1], 1, blocking="BAS")
    yield pfqn.split([3, 2, 1.5], [1, 1, 2], blocking="BAS")
    yield pfqn.merge([3, 2, 1.5], [2, 2, 1], [1, 1], "BBS-SO")
    yield pfqn.tandem([2], 3, 5)
    yield pfqn.tandem([1, 2, 1.5], [1, 3, 2], blocking="RS-RD")
    yield pfqn.tandem([1, 2, 1.5], [1, 3, 2], blocking="BBS-SNO")
    yield pfqn.central_server([3, 1, 2], [None, 2, 3], 5, "BBS-O")
    yield pfqn.cyclic([1, 2], 2, 3, "BAS").with_values({"stations.s1.service": COX})


def rules_used(seeds):
    used = Counter()
    for network in sample(seeds):
        try:
            direct = pfqn.solve(network, "markov")
        except pfqn.PfqnError:
            continue
        for rewrite in pfqn.equivalents(network):
            if (len(rewrite.rules) > 1 and used[rewrite.rules[-2:]]) or used[
                rewrite.rules
            ] > 8 * len(seeds) / 15:
                continue
            assert pfqn.Network.from_dict(rewrite.network.to_dict()) == rewrite.network
            try:
                mapped = rewrite.map_result(pfqn.solve(rewrite.network, "markov"))
            except pfqn.NotApplicableError:
                assert rewrite.preserves == ("distribution",), (network.to_dict(), rewrite.rules)
                continue
            try:
                assert_same_results(mapped, direct)
                if "chain" in rewrite.preserves and direct.states < 200:
                    assert differences(rewrite)["generators"] < 1e-10
            except AssertionError as error:
                raise AssertionError((network.to_dict(), rewrite.rules)) from error
            used.update([rewrite.rules[-2:], rewrite.rules[-1]])
    return used


def test_every_rule_keeps_what_it_promises():
    assert {rule.name for rule in RULES} <= rules_used(range(15)).keys()


def test_compare_confirms_every_rule():
    used = Counter()
    for network in sample(range(15)):
        with suppress(pfqn.PfqnError):
            pfqn.solve(network, "markov", max_memory="1MB")
            used.update(held_against_compare(network, lambda rule: used[rule.name] < 2))
    assert used.keys() == {rule.name for rule in ALL_RULES}


def test_bbs_goes_back_to_bas_with_its_measures():
    loop = pfqn.cyclic([1, 2, 3], [3, 4, 3], 6, "BBS-SNO")
    found = pfqn.rewrite(loop, "BAS")
    assert found.network == pfqn.cyclic([1, 2, 3], [2, 3, 2], 6, "BAS")
    assert found.map_state((1, 4, 1)) == (2, 3, 1)
    for digits in (None, 20):
        mapped = found.map_result(pfqn.solve(found.network, digits=digits))
        assert float(mapped.stations["s1"].starved) == pytest.approx(
            pfqn.solve(loop).stations["s1"].distribution[0]
        )
    with pytest.raises(pfqn.NotApplicableError, match="needs BBS-SNO"):
        pfqn.rewrite(loop.with_values({"blocking": "BBS-SO"}), "BAS")


def test_a_mapped_result_has_the_measures_of_the_whole_system():
    network = controlled("RS-RD", max=3)
    found = pfqn.rewrite(network, "closed")
    mapped, direct = found.map_result(pfqn.solve(found.network)).system, pfqn.solve(network).system
    assert (mapped.throughput, mapped.jobs) == pytest.approx((direct.throughput, direct.jobs))


def test_equivalents_has_no_duplicates_and_not_the_network_itself():
    network = pfqn.cyclic([1, 2, 3], [2, 3, 2], 4, "BAS")
    found = [rewrite.network for rewrite in pfqn.equivalents(network)]
    assert len({network, *found}) == len(found) + 1 > 10


def test_states_are_mapped_with_their_blocked_jobs():
    rewrite = pfqn.rewrite(pfqn.cyclic([1, 2, 3], [2, 3, 2], 6, "BAS"), to="bbs_sno")
    assert [s.capacity for s in rewrite.network.stations.values()] == [3, 4, 3]
    assert rewrite.map_state((2, 3, 1), blocked=[("s1", "s2")]) == (1, 4, 1)
    dual = pfqn.rewrite(pfqn.cyclic([1, 2, 3], [2, 3, 2], 6, "RS-RD"), to="dual")
    assert dual.map_state({"s1": 2, "s2": 3, "s3": 1}) == {"s1": 0, "s2": 0, "s3": 1}


@pytest.mark.parametrize(
    ("inside", "outside", "to", "reason"),
    [
        (pfqn.cyclic([1, 2, 3], [2, 3, 2], 5, "BAS"), {"population": 6}, "BBS-SO", "enough jobs"),
        (pfqn.cyclic([1, 2, 3], 3, 5, "BBS-SO"), {"population": 6}, "BBS-SNO", "enough jobs"),
        (pfqn.cyclic([1, 2, 3], 3, 5, "RS-RD"), {"stations.s1.servers": 2}, "dual", "s1 has more"),
        (
            pfqn.Network.from_arrays(MESH, 1, 3, 9, "RS-RD"),
            {"population": 8},
            "nonblocking",
            "4 holes",
        ),
        (
            pfqn.central_server([3, 1, 2], [2, None, None], 4, "BBS-SO"),
            {"stations.s2.capacity": 3},
            "RS-RD",
            "several destinations",
        ),
        (
            controlled("Stop", min=1, max=4),
            {"stations.s1.routing": "s2"},
            "closed",
            "s1 has no exit",
        ),
    ],
)
def test_just_outside_a_condition_the_rule_declines(inside, outside, to, reason):
    assert max(differences(pfqn.rewrite(inside, to)).values()) < 1e-9
    with pytest.raises(pfqn.NotApplicableError, match=reason):
        pfqn.rewrite(inside.with_values(outside), to)


def test_a_huge_full_mesh_is_solved_as_a_tiny_one():
    def mesh(room):
        return pfqn.Network.from_arrays(
            MESH, [1, 2, 0.7, 1.4], room, 4 * room - 2, "BAS", deadlock="swap"
        )

    assert pfqn.rewrite(mesh(10**6), "smallest").network == mesh(3)
    huge, tiny = pfqn.solve(mesh(10**6)), pfqn.solve(mesh(3))
    assert "less-room" in huge.steps[0]
    assert huge.states == tiny.states
    assert huge.stations["s2"].queue_length == pytest.approx(
        tiny.stations["s2"].queue_length + 10**6 - 3
    )
    assert huge.probability({"s2": 10**6}) == tiny.probability({"s2": 3})


def test_the_planner_and_classify_reach_a_form_by_rewriting():
    routing = [[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]
    network = pfqn.Network.from_arrays(routing, [3, 1, 2], [4, 2, 3], 5, ["RS-RD", "BAS", "BAS"])
    found = pfqn.classify(network)
    assert (found.forms, found.rewritten["PF4"]) == ([], ["last-place"])
    result = pfqn.solve(network)
    assert (result.product_form, result.steps[0]) == ("PF4", "rewritten by the rule last-place")
    assert_same_results(result, pfqn.solve(network, "markov"))


def test_the_table_of_rules_is_the_list():
    page = (Path(__file__).parents[2] / "docs" / "equivalences.md").read_text("utf-8")
    for rule in ALL_RULES[9:]:
        assert (
            f"| `{rule.name}` | {rule.summary} | {', '.join(rule.preserves)} | {rule.source} |"
            in page
        )


def test_the_command_lists_writes_checks_and_compares(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pfqn.save(pfqn.cyclic([1, 2, 3], [2, 3, 2], 5, "BAS"), "a.toml")
    assert main(["rewrite", "a.toml", "--to", "RS-RD", "-o", "b.toml", "--check"]) == 0
    assert "check: agrees" in capsys.readouterr().err
    assert pfqn.load("b.toml") == pfqn.cyclic([1, 2, 3], [3, 4, 3], 5, "RS-RD")
    main(["rewrite", "b.toml", "--compare", "a.toml", "--format", "json"])
    assert json.loads(capsys.readouterr().out)["second"]["rules"].startswith("one-more-place")
    main(["rewrite", "a.toml", "--format", "csv"])
    assert len(capsys.readouterr().out.splitlines()) == len(list(reachable(pfqn.load("a.toml"))))
    pfqn.save(pfqn.cyclic([1, 2, 4], [3, 4, 3], 5, "RS-RD"), "c.toml")
    main(["rewrite", "a.toml", "--compare", "c.toml"])
    assert "No known rules" in capsys.readouterr().out
    assert main(["rewrite", "a.toml", "--to", "closd"]) == 2
