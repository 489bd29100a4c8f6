"""Proofs for every size, and formulas, for processes and for the published forms."""

import math
import random
from fractions import Fraction

import pytest
import sympy

import pfqn
from pfqn import examples
from tests.processes import birth_death, drawn, law_of, link

POISSON = {"voice": "12**n/factorial(n)", "video": "3**n/factorial(n)"}


@pytest.mark.parametrize("name", examples.published())
def test_a_published_form_is_proved_and_its_spoilt_weight_refuted(name):
    verdict = examples.verdict(name)
    assert (verdict.holds, verdict.general) == (True, name not in examples.scripts())
    assert examples.verdict(name, spoilt=True).counterexample.value != 0


def test_the_proof_shows_which_flows_cancel_as_text_and_as_latex():
    proof = pfqn.verify(link(), POISSON, general=True).proof
    assert "If voice + 4*video + 4 <= C:\n     in:  3 by video_out\n     out: 3 by" in str(proof)
    assert r"\textit{voice} + 4 \cdot \textit{video} + 4 \le C" in proof.latex()


def test_a_networks_proof_has_its_rates_as_symbols_and_its_moves_by_cases():
    loop = pfqn.cyclic(["a", "b"], 2, 3, "RS-RD").with_values({"a": 1, "b": 1})
    verdict = pfqn.verify(loop, {"s1": "a**-n", "s2": "b**-n"}, general=True)
    assert "for all positive a, b" in verdict.scope
    assert "    a if n_s1 > 0 and n_s2 < B_s2\n" in str(verdict.proof)
    only_here = pfqn.verify(loop, {"s1": 1, "s2": 1}, general=True)
    assert only_here.holds
    assert "positive" not in only_here.scope


@pytest.mark.parametrize(
    ("spoiler", "least"), [("n > 50", 204), ("n == 7", 28), ("n % 9 == 8", 32)]
)
def test_a_formula_that_fails_only_at_large_counts_is_refuted_at_the_least_size(spoiler, least):
    factors = POISSON | {"video": f"{POISSON['video']} * (2 if {spoiler} else 1)"}
    assert pfqn.verify(link(20), factors).holds
    assert pfqn.verify(link(20), factors, general=True).counterexample.sizes == {"C": least}


def checked(seed):
    """Whether formulas were proved for every size. They must then be the law at other sizes."""
    rng = random.Random(seed)
    data = drawn(rng)
    if law_of(data) is None:
        return False
    found = pfqn.discover(pfqn.Process.from_dict(data))
    is_general = found.proved and "for all whole" in found.formulas_scope
    others = [{"C": rng.randint(1, 9), "K": rng.randint(1, 6)} for _ in range(3 * is_general)]
    for sizes in [data["parameters"], *others] if found.proved else ():
        if expected := law_of(data | {"parameters": sizes}):
            ratios = []
            for state, chance in expected[0].items():
                factors = (
                    own.subs({s: (sizes | {"n": n})[s.name] for s in own.free_symbols}).doit()
                    for own, n in zip(found.general_formulas.values(), state, strict=True)
                )
                ratios.append(chance / float(math.prod(factors)))
            assert ratios == pytest.approx([ratios[0]] * len(ratios), 1e-7)
    return is_general


def test_formulas_that_are_proved_are_the_law_at_other_sizes():
    assert sum(map(checked, range(14, 20))) >= 3


def test_the_formula_of_several_servers_is_found_with_its_rates_as_symbols():
    found = pfqn.discover(birth_death("a", "min(n, c)", "K", K=6, c=2))
    formula = found.formulas["n"]
    at = {own.name: own for own in formula.free_symbols}
    assert found.proved
    assert [formula.subs(at["n"], n) / at["a"] ** n for n in range(5)] == [
        sympy.Rational(1, own) for own in (1, 1, 2, 4, 8)
    ]


def test_a_form_that_needs_reversible_rates_gives_kolmogorovs_condition():
    rates = {"ab": "p", "bc": "q", "ca": "r", "ba": 1, "cb": 1, "ac": 1}
    moves = {k: {"rate": rate, "change": {k[0]: -1, k[1]: 1}} for k, rate in rates.items()}
    counts = {"a": {"start": "N"}, "b": {"max": "B"}, "c": {"max": "B"}}
    data = {"parameters": {"N": 4, "B": 3}, "counts": counts, "transitions": moves}
    found = pfqn.discover(pfqn.Process.from_dict(data))
    assert (found.exists, str(found.conditions)) == (False, "[Eq(p*q*r - 1, 0)]")
    assert (found.proved, found.formulas_conditions) == (True, found.conditions)


@pytest.mark.parametrize("weight", ["-(2**-n)", "2**-n * (K - 9) / (K - 9)"])
def test_a_weight_that_balances_but_is_not_always_positive_is_no_distribution(weight):
    assert not pfqn.verify(birth_death(1, 2, "K", K=3), weight=weight, general=True).holds


def test_a_weight_may_be_a_function_of_the_counts():
    def weight(state):
        voice, video = state["voice"], state[1]
        return Fraction(12**voice * 3**video, math.factorial(voice) * math.factorial(video))

    assert pfqn.verify(link(9), weight=weight).holds
    assert not pfqn.verify(link(9), weight=lambda state: weight(state) + 1).holds


def test_a_condition_of_a_high_degree_is_left_to_the_instances():
    queue = birth_death(1, 2, "K", K=5)
    verdict = pfqn.verify(queue, weight="2**-n * (1 + binomial(n, 81))", general=True)
    assert verdict.counterexample.sizes == {"K": 81}
