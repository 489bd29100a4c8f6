"""Rate factors with a sharp step give weights with two peaks, which no tilt brings into range."""

import pickle
import random
from fractions import Fraction
from math import comb, prod

import numpy as np
import pytest

import pfqn
from pfqn.catalog.forms import form_of
from pfqn.numerics.budget import Budget
from pfqn.productform.lattice.solver import solve_on_lattice
from pfqn.productform.lattice.widths import LONG_DOUBLE
from pfqn.productform.multichain.law import TotalsLaw
from pfqn.structure.view import View
from tests.networks import balanced, valid
from tests.oracles import assert_close, assert_equals_chain


def step(power, length):
    """Fast up to so many jobs, and slow beyond."""
    return [10.0**power] * length + [10.0**-power]


def pair(populations, first, second, means=((1, 1), (1, 1))):
    stations = {
        name: {
            "visits": 1,
            "discipline": "PS",
            "rate_factors": factors,
            "classes": {r: {"mean": mean} for r, mean in zip("xy", own, strict=True)},
        }
        for name, factors, own in zip("ab", (first, second), means, strict=True)
    }
    classes = {r: {"population": n} for r, n in zip("xy", populations, strict=True)}
    return pfqn.Network.from_dict({"classes": classes, "stations": stations})


def weights(factors, jobs):
    found = [Fraction(1)]
    for n in range(jobs):
        found.append(found[-1] / Fraction(str(factors[min(n, len(factors) - 1)])))
    return found


def chances(jobs, first, second):
    """Of the jobs at the first station. With equal demands, the classes make no difference."""
    terms = list(map(prod, zip(weights(first, jobs), weights(second, jobs)[::-1], strict=True)))
    total = sum(terms)
    return np.array([float(own / total) for own in terms])


def assert_has(result, expected):
    result = pickle.loads(pickle.dumps(result))
    station, shown = result.stations["a"], expected > 1e-250
    assert result.exact
    assert_close(station.queue_length, expected @ np.arange(len(expected)))
    assert_close(station.distribution[shown], expected[shown])
    assert (station.distribution[~shown] < 2e-250).all()
    rarest = int(np.where(shown, expected, 1).argmin())
    assert_close(result.probability({"a": rarest}), expected[rarest])
    if shown[-1]:
        assert_close(result.stations["b"].starved, expected[-1])


@pytest.mark.parametrize("method", ["auto", "convolution", "recal"])
@pytest.mark.parametrize(
    ("jobs", "first", "second"), [(25, step(6, 22), step(6, 22)), (30, step(6, 42), [1])]
)
def test_small_probabilities_keep_their_digits(jobs, first, second, method):
    result = pfqn.solve(pair([jobs, jobs], first, second), method)
    assert_has(result, chances(2 * jobs, first, second))


@pytest.mark.parametrize("seed", range(25))
def test_drawn_steps_have_the_exact_fractions(seed):
    rng = random.Random(seed)
    populations = rng.randint(5, 30), rng.randint(5, 30)
    jobs = sum(populations)
    curves = [step(rng.choice([-6, 0, 3, 6, 8, 12]), rng.randint(1, jobs)) for _ in "ab"]
    for method in ("auto", "convolution"):
        assert_has(pfqn.solve(pair(populations, *curves), method), chances(jobs, *curves))


def test_a_starved_share_of_1e_206_is_right_where_the_classes_differ():
    factors = step(6, 29)
    own, slow, fast = weights(factors, 49), Fraction(1, 10**6), Fraction(1, 10**12)

    def weight(x, y):
        return comb(x + y, x) * slow**x * own[x + y] * comb(49 - x - y, 38 - x) * fast ** (11 - y)

    starved = weight(38, 11) / sum(weight(x, y) for x in range(39) for y in range(12))
    result = pfqn.solve(pair([38, 11], factors, [1], [(1e-6, 1), (1, 1e-12)]))
    assert_close(result.stations["b"].starved, float(starved))


def test_weights_beyond_long_doubles_are_solved_in_mpmath():
    factors = [1e300] * 18 + [1e-300]
    assert_has(pfqn.solve(pair([35, 1], factors, [1])), chances(36, factors, [1]))


def test_where_doubles_fail_on_the_lattice_a_cheaper_algorithm_comes_before_wider_numbers():
    factors = step(3, 100)
    result = pfqn.solve(pair([100, 100], factors, [1]))
    assert result.method == "recal"
    assert_has(result, chances(200, factors, [1]))


def test_a_distribution_that_the_lattice_would_need_wider_numbers_for_comes_from_recal():
    factors = step(2, 100)
    result = pfqn.solve(pair([100, 100], factors, [1]))
    assert_has(result, chances(200, factors, [1]))
    assert (result.method, type(result.stations.law)) == ("convolution", TotalsLaw)


def test_open_classes_beside_two_peaks_keep_their_small_probabilities():
    """The open class has a station of its own, which sends the whole model to the lattice."""
    data = pair([30, 30], step(6, 42), [1]).to_dict()
    data["classes"]["z"] = {}
    for own in data["stations"].values():
        own["classes"]["z"] = {"mean": 1, "visits": 0}
    data["stations"]["c"] = {"mean": 1, "classes": {"z": {"visits": 1, "arrival_rate": 0.5}}}
    assert_has(pfqn.solve(pfqn.Network.from_dict(data)), chances(60, step(6, 42), [1]))


@pytest.mark.parametrize("form", ["BCMP", "PF1", "PF3", "PF4", "PF5", "PF7", "PF8"])
def test_long_doubles_give_the_figures_of_the_chain(form):
    checked = 0
    for seed in range(40):
        for network in valid([balanced(seed, form, classes=2)]):
            view = View(network, Budget.of())
            is_finite = view.is_closed or form == "PF8"
            if checked < 2 and is_finite and (own := form_of(view)) and not view.may_keep_order:
                assert_equals_chain(
                    solve_on_lattice(view, own, "convolution", [LONG_DOUBLE]), network
                )
                checked += 1
        if checked == 2:
            break
    assert checked == 2
