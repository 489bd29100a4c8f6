"""Formulas that are false, or no distribution, are never proved."""

import random

import pytest

import pfqn

PAIR = pfqn.cyclic(["a", "b"], 3, 3, "RS-RD")
TRUE = {"s1": "(1/a)**n", "s2": "(1/b)**n"}
SCALED = pfqn.cyclic(["a*c", "b*c"], 3, 3, "RS-RD")
FLAT = {"s1": "1", "s2": "1"}
STAR = pfqn.central_server(["a", "b", 2], [None, 2, 2], 2, "RS-RD", ["p", "1 - p"])
ON_THE_STAR = {"s1": "(1/a)**n", "s2": "(p/b)**n", "s3": "((1 - p)/2)**n"}
OPEN = pfqn.tandem(["a", "b"], None, "r")
FORMS = [(PAIR, TRUE), (STAR, ON_THE_STAR), (OPEN, {"s1": "(r/a)**n", "s2": "(r/b)**n"})]


def is_proved(*arguments, **options):
    try:
        return pfqn.verify(*arguments, **options).holds
    except (pfqn.ModelError, pfqn.NotApplicableError):
        return False


@pytest.mark.parametrize(("network", "factors"), FORMS)
def test_the_true_forms_are_proved(network, factors):
    verdict = pfqn.verify(network, factors, general=True)
    assert (verdict.holds, verdict.general) == (True, True)


@pytest.mark.parametrize("seed", range(24))
def test_a_form_that_is_spoilt_at_one_count_or_under_one_condition_is_never_proved(seed):
    rng = random.Random(seed)
    (network, factors), k = rng.choice(FORMS), rng.choice([2, 5, 9, 31, 1000, 10**7])
    spoilers = [
        *(f"(1 if n - {k} else 2)", f"(2 if n == {k} else 1)", f"(1 if n < {k} else 3)"),
        *(f"(n - {k} and 1)", f"(2 - (n - {k} or 0))**0 * (1 + max(0, n - {k}))"),
        *(
            f"((n - {k}) / (n - {k}))",
            f"(1 + 0**((n - {k})**2))",
            f"binomial({k}, min(n, {k + 1}))**0 * min(1, {k}/(n + 0.5))",
        ),
        *(f"(1 if a - {k} else 2**n)", f"(2**n if a > {k} else 1)", f"(1 + n * max(0, a - {k}))"),
        *(
            f"((a - {k}) / (a - {k}))",
            f"(a - {k})**2",
            f"(factorial({k % 900} - n) / factorial({k % 900} - n))",
        ),
    ]
    name, spoiler = rng.choice(list(factors)), spoilers[seed % len(spoilers)]
    assert not is_proved(network, factors | {name: f"{factors[name]} * {spoiler}"}, general=True)


def test_a_symbolic_condition_is_refuted_where_it_fails():
    verdict = pfqn.verify(PAIR, TRUE | {"s1": "(1/a)**n * (1 if n-7 else 2)"}, general=True)
    assert (verdict.holds, verdict.counterexample.sizes["population"]) == (False, 7)


def test_a_model_that_branches_on_a_symbol_is_undecided():
    with pytest.raises(pfqn.NotApplicableError, match="undecided"):
        pfqn.verify(pfqn.cyclic(["1 if a - 2 else 5", 1], 3, 3, "RS-RD"), FLAT)


@pytest.mark.parametrize("general", [False, True])
def test_zero_or_a_negative_weight_is_no_distribution(general):
    with pytest.raises(pfqn.ModelError, match="0 in every state"):
        pfqn.verify(PAIR, TRUE, "0", general)
    for total in ("-1", "a - b"):
        assert pfqn.verify(PAIR, TRUE, total, general).counterexample.value <= 0
    assert pfqn.verify(PAIR, TRUE, "a - b", general, "a > b").holds


@pytest.mark.parametrize("assume", ["(a/b)**(c-1)==1", "min(a,b)==a", "(a - b) * (c - 1) == 0"])
def test_solving_an_assumption_loses_no_root(assume):
    values = pfqn.verify(SCALED, FLAT, assume=assume).counterexample.values
    assert values["a"] != values["b"]
    assert values["a"] < values["b"] if "min" in assume else values["c"] == 1


@pytest.mark.parametrize("assume", ["a*c == b*c", "a**2 == b**2", ["a == b", "c > 1000"]])
def test_an_assumption_with_one_root_is_used(assume):
    assert pfqn.verify(SCALED, FLAT, assume=assume).holds


@pytest.mark.parametrize("assume", [["a==b", "a>b"], ["a>b", "b>c", "c>a"], "a == -b", "a*a < 0"])
def test_assumptions_that_nothing_meets_are_an_error(assume):
    with pytest.raises(pfqn.ModelError, match="nothing meets"):
        pfqn.verify(SCALED, FLAT, assume=assume)


def test_an_assumption_cannot_leave_the_range_of_a_probability():
    with pytest.raises(pfqn.ModelError, match="nothing meets"):
        pfqn.verify(STAR, ON_THE_STAR, assume="p == 2")


def test_a_parameter_that_is_the_population_varies_with_it():
    network = pfqn.cyclic(["a", "b"], 9, "K", "RS-RD", parameters={"K": 3})
    assert not is_proved(network, TRUE | {"s1": "(K/3/a)**n"}, general=True)
    assert is_proved(network, TRUE | {"s1": "a**(K - n)"}, general=True)


def test_a_claim_names_only_the_curves_that_were_free_in_its_proof():
    """With any d(n) it would be false: a recirculated job can be refused."""
    queue = pfqn.tandem([1], None, 1, blocking="Recirculate")
    limited = queue.with_values({"population_limits.max": 2})
    assert "d(n)" not in pfqn.verify(limited, general=True).scope
    held = {"population_limits.departure_factors": [1, 0.5], "stations.s1.acceptance": [0.5]}
    assert not pfqn.verify(limited.with_values(held)).holds


def sized_loop(population, **first):
    stations = {"a": {"rate": 1, "routing": "b"} | first, "b": {"rate": 2, "routing": "a"}}
    data = {"parameters": {"P": 3, "Q": "P"}, "population": population, "stations": stations}
    return pfqn.Network.from_dict(data)


@pytest.mark.parametrize(
    ("population", "first"),
    [
        ("2 * P", {"rate": "P / 3"}),
        ("Q", {"rate": "P / 3"}),
        ("P", {"rate": "1 if Q < 20 else 2"}),
        ("P", {"routing": {"a": "max(P - 20, 0) / P", "b": "min(20 / P, 1)"}}),
    ],
)
def test_a_size_is_never_frozen_where_else_it_is_used(population, first):
    loop, factors = sized_loop(population, **first), {"a": 1, "b": "2**-n"}
    assert pfqn.verify(loop, factors).holds
    with pytest.raises(pfqn.NotApplicableError, match="undecided"):
        pfqn.verify(loop, factors, general=True)


def test_the_servers_vary_with_a_size():
    factors = {"a": 1, "b": "2**-n"}
    late = pfqn.verify(sized_loop("P", servers="1 + P // 20"), factors, general=True)
    assert late.counterexample.sizes == {"population": 20}
    delay = factors | {"a": "1 / factorial(n)"}
    assert pfqn.verify(sized_loop("P", servers="P"), delay, general=True).holds
