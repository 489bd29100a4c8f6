import json
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import sympy

import pfqn
from pfqn.cli import main
from pfqn.dynamics.chain import Chain
from tests.networks import balanced, model, valid
from tests.oracles import assert_equals_chain

MESH = [[0, "p", "1 - p"], ["q", 0, "1 - q"], ["r", "1 - r", 0]]
RATES = ["a", "b", "c"]
RING = pfqn.cyclic(RATES, [2, 3, 2], 5, "BBS-SO")
HOLES = {"s1": "c**n", "s2": "a**n", "s3": "b**n"}
STAR = pfqn.central_server(RATES, [2, 2, 3], 4, "RS-RD", probabilities=["p", "1 - p"])
STANDARD = {"s1": "(x/a)**n", "s2": "(x/b)**n", "s3": "(x/c)**n"}


def controlled(blocking, size=3):
    routing = np.eye(size, k=1) / 2
    routing[-1, 0] = 0.5
    rates = [f"m{i}" for i in range(size)]
    data = pfqn.Network.from_arrays(
        routing, rates, arrival_rates=["lam"] + [0] * (size - 1)
    ).to_dict()
    return pfqn.Network.from_dict(
        data | {"blocking": blocking, "population_limits": {"min": 1, "max": 3}}
    )


def test_every_form_of_the_catalog_verifies():
    found = Counter()
    forms = ["BCMP", "PF1", "PF3", "PF4", "PF5", "PF6", "PF7", "PF8"]
    models = [balanced(seed, form) for form in forms for seed in range(5)]
    for network in valid(
        [
            *models,
            *map(model, range(30)),
            RING.with_values(dict(zip(RATES, [1, 2, 3], strict=True))).to_dict(),
        ]
    ):
        if not pfqn.classify(network).forms:
            continue
        result = pfqn.solve(network)
        if "one order" not in result.steps[-1] and pfqn.solve(network, "convolution").exact:
            try:
                Chain(network, float, most_states=120)
            except pfqn.TooLargeError:
                continue
            assert pfqn.verify(network).holds, network.to_dict()
            found[result.product_form] += 1
    assert found.keys() >= {*forms, "PF2"}


@pytest.mark.parametrize(
    ("network", "factors", "balance"),
    [
        (RING, HOLES, "global"),
        (STAR, STANDARD, "detailed"),
        (pfqn.cyclic(RATES, None, 3), STANDARD, "station"),
        (pfqn.Network.from_arrays(MESH, RATES, 2, 3, "BAS"), STANDARD, None),
        (controlled("Stop"), {f"s{i + 1}": f"(x/m{i})**n" for i in range(3)}, "station"),
    ],
)
def test_a_true_form_holds_and_each_mutation_of_it_fails(network, factors, balance):
    verdict = pfqn.verify(network, factors)
    assert verdict.holds
    assert balance in (None, verdict.balance)
    assert "this chain alone" in verdict.scope
    first = factors["s1"]
    for wrong in (first.replace("**n", "**(2*n)"), factors["s2"], f"{first} * (1 + 10**-30)**n"):
        found = pfqn.verify(network, factors | {"s1": wrong})
        assert not found.holds
        assert found.counterexample.value != 0


def test_a_counterexample_can_be_checked_by_hand():
    wrong = pfqn.verify(pfqn.cyclic(["a", "b"], None, 1), {"s1": "1", "s2": "1"}).counterexample
    a, b = sympy.symbols("a b", positive=True)
    assert (wrong.state, wrong.inflow, wrong.outflow) == ({"s1": 1, "s2": 0}, b, a)
    assert wrong.value == wrong.values["b"] - wrong.values["a"] != 0


def test_a_function_of_the_state_is_a_candidate():
    a, b, c = sympy.symbols("a b c")
    assert pfqn.verify(RING, lambda n: c ** n["s1"] * a ** n[1] * b ** n[2]).holds
    with pytest.raises(pfqn.ModelError, match="not exact"):
        pfqn.verify(RING, lambda n: 0.5 ** n[0])


def test_roots_are_not_rounded():
    network = pfqn.cyclic([1, 2], None, 3).with_values({"stations.s1.rate_factors": "sqrt(n)"})
    assert pfqn.verify(network, {"s1": "1 / sqrt(factorial(n))", "s2": "2**-n"}).holds


def test_a_state_with_more_than_counts_is_extended_or_aggregated():
    assert "extended" in pfqn.verify(pfqn.Network.from_arrays(MESH, RATES, 2, 3, "BAS")).scope
    erlang = {"stations.s1.service": {"distribution": "erlang", "mean": "a", "phases": 2}}
    verdict = pfqn.verify(pfqn.cyclic([1, "b"], None, 2).with_values(erlang))
    assert (verdict.holds, "aggregated" in verdict.scope) == (False, True)


def complete(size, blocking, weights=lambda i, j: i + j + 1):
    rows = [[weights(i, j) * (i != j) for j in range(size)] for i in range(size)]
    routing = [[Fraction(w, sum(row)) for w in row] for row in rows]
    return pfqn.Network.from_arrays(routing, [f"m{i}" for i in range(size)], 2, 3, blocking)


def skewed(i, j):
    return 1 + (2 * i + j) % 3


@pytest.mark.parametrize(
    ("network", "options", "words"),
    [
        (pfqn.cyclic(["a", "b"], 2, 3, ["BBS-SO", "RS-FD"]), {}, "PF1"),
        (pfqn.cyclic(["a", "b"], 2, 3, "BAS"), {}, "one more place"),
        (RING, {"factors": HOLES, "assume": "holes <= min(capacities)"}, "given holes"),
        (
            complete(5, "RS-RD", skewed).with_values({"population": 9}),
            {"assume": ["H <= B_min"]},
            "PF2",
        ),
        (complete(5, "RS-RD"), {}, "any rate factors f and acceptances b"),
        (complete(4, "Stop"), {}, "PF5"),
        (controlled("Stop", 5), {}, "PF8"),
        (controlled("Recirculate"), {}, "PF8"),
        (complete(4, "BBS-O", skewed), {"assume": "N < 2 * B_min"}, "PF9"),
    ],
)
def test_a_general_proof(network, options, words):
    verdict = pfqn.verify(network, general=True, **options)
    assert (verdict.holds, verdict.general) == (True, True)
    assert words in verdict.scope


@pytest.mark.parametrize("assume", [None, "H <= B_min + 1"])
def test_pf2_is_refuted_past_its_condition_by_a_real_instance(assume):
    wrong = pfqn.verify(RING, general=True, assume=assume).counterexample
    assert not pfqn.verify(RING.with_values(wrong.sizes), HOLES).holds


def test_a_finite_check_is_never_passed_off_as_general():
    network = complete(3, "BAS")
    assert pfqn.verify(network).holds
    wrong = pfqn.verify(network, general=True).counterexample
    assert not pfqn.verify(network.with_values(wrong.sizes)).holds
    erlang = {"stations.s1.service": {"distribution": "erlang", "mean": 1, "phases": 2}}
    shared = pfqn.cyclic([1, 2], None, 2).with_values(erlang | {"stations.s1.discipline": "PS"})
    with pytest.raises(pfqn.NotApplicableError, match=r"undecided.*exponential"):
        pfqn.verify(shared, general=True)


def test_an_assumed_equation_is_used():
    equal = {"s1": "1", "s2": "1", "s3": "1"}
    assert not pfqn.verify(RING, equal).holds
    assert pfqn.verify(RING, equal, assume="a == b and b == c").holds


def test_discovery_finds_reversibility_again():
    found = pfqn.discover(pfqn.Network.from_arrays(MESH, [1, 2, 3], 3, 4, "RS-RD"))
    p, q, r = sympy.symbols("p q r", positive=True)
    kolmogorov = sympy.expand(p * (1 - q) * r - (1 - p) * (1 - r) * q)
    assert not found.exists
    assert {kolmogorov, -kolmogorov} & {sympy.expand(c.lhs) for c in found.conditions}


def test_discovered_factors_give_the_distribution():
    network = pfqn.cyclic([1, 2, 3], 4, 8, "RS-RD")
    found, chain = pfqn.discover(network), Chain(network)
    ratios = {
        p / sympy.prod(found.factors[f"s{i + 1}"][n] for i, n in enumerate(counts))
        for counts, p in chain.counts.items()
    }
    assert (found.exists, found.trivial, len(ratios)) == (True, False, 1)
    assert pfqn.discover(pfqn.cyclic([1, 2, 3], 1, 2, "RS-RD")).trivial


@pytest.mark.parametrize("factors", ["sqrt(n)", "log(n + 1)", "exp(n / 2)"])
def test_discovery_knows_the_identities_of_irrational_rates(factors):
    """Gordon and Newell's form holds for any rate factors; rejection on a cycle has none here."""
    changes = {f"stations.s{i}.rate_factors": factors for i in (1, 2)}
    assert pfqn.discover(pfqn.cyclic([1, 2, 3], None, 4).with_values(changes)).exists
    refuted = pfqn.discover(pfqn.cyclic([1, 2, 3], 3, 4, "RS-RD").with_values(changes))
    assert (refuted.exists, refuted.conditions) == (False, [])


def test_pf9_needs_every_station_to_send_to_each_finite_one():
    full = complete(4, "BBS-O", skewed).with_values(
        {f"m{i}": i + 1 for i in range(4)}
        | {f"stations.s{i}.capacity": 3 for i in range(1, 5)}
        | {"population": 5}
    )
    assert pfqn.solve(full).product_form == "PF9"
    assert_equals_chain(pfqn.solve(full), full)
    found = pfqn.discover(full.with_values({"stations.s1.routing": {"s2": 0.5, "s3": 0.5}}))
    assert not found.exists
    assert sum(power for _, power in found.witness) == 0


def test_closed_forms():
    a, b = sympy.symbols("a b", positive=True)
    found = pfqn.closed_form(pfqn.cyclic(["a", "b"], None, 2))
    assert found.normalizing_constant == 1 / a**2 + 1 / (a * b) + 1 / b**2
    line = pfqn.closed_form(pfqn.tandem(["a", "a", "a"], 1, blocking="BAS"))
    assert line.stations["s3"]["throughput"] == 22 * a / 39


def test_the_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pfqn.save(RING, "ring.toml")
    (tmp_path / "guess.json").write_text(json.dumps({"factors": HOLES}))
    assert main(["verify", "ring.toml", "--candidate", "guess.json", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["holds"] is True
    wrong = ["verify", "ring.toml", "--candidate", "guess.json", "--factor"]
    assert main([*wrong, "s1=1", "--format", "latex"]) == 1
    assert r"\item[{Residual}] $" in capsys.readouterr().out
    assert [main([*wrong, text]) for text in ("s1=(a", "s9=1", "s1=z**n", "s1")] == [2] * 4
    assert main(["discover", "ring.toml"]) == 0
    assert main(["discover", "ring.toml", "--time-limit", "1e-9"]) == 3
    assert "undecided" in capsys.readouterr().err


@pytest.mark.parametrize("blocking", ["Skip", "BBS-O", "RS-RD", "BAS"])
def test_a_closed_form_counts_the_jobs_that_go_to_each_destination(blocking):
    routing = [[0, 0.7, 0.3], [0.1, 0, 0.9], [0.6, 0.4, 0]]
    mesh = pfqn.Network.from_arrays(routing, [1, 2, 3], 2, 3, blocking)
    chain = pfqn.solve(mesh, "markov").stations
    for name, formulas in pfqn.closed_form(mesh).stations.items():
        for measure, formula in formulas.items():
            assert float(formula) == pytest.approx(getattr(chain[name], measure))
