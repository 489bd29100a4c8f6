"""PF3 with routing that reads the state."""

import random

import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.productform.single_chain.solver import METHODS
from tests.oracles import assert_close, assert_equals_chain

PRODUCTS = [
    {"a": "(4 - jobs[a]) / (7 - jobs[a] - jobs[b])", "b": "(3 - jobs[b]) / (7 - (N - n))"},
    {"a": "(1 + jobs[a]) / (3 + N - jobs[hub])", "b": "(4 + 2*jobs[b]) / (6 + 2*(N - n))"},
]
OTHERS = [
    {"a": "(1 + jobs[a]) / (3 + N - n)", "b": "1 - (1 + jobs[a]) / (3 + N - n)"},
    {"a": "0.5/(1 + jobs[a])", "b": 0.3, "hub": "0.7 - 0.5/(1 + jobs[a])"},
    {"a": "0.5 * (N - n < 3)", "b": "0.25 * (N - n < 3)", "hub": "1 - 0.75 * (N - n < 3)"},
    {"a": "0.5 * (jobs[a] < 2)", "b": 0.25, "hub": "0.75 - 0.5 * (jobs[a] < 2)"},
]


def network(routing, population=5, blocking="RS-RD", hub=(), a=(), b=()):
    stations = {
        "a": {"rate": 1, "routing": "hub", **dict(a)},
        "hub": {"rate": 2.5, "routing": routing, **dict(hub)},
        "b": {"rate": 1.5, "routing": "hub", **dict(b)},
    }
    data = {"population": "N", "parameters": {"N": population}, "blocking": blocking}
    return pfqn.Network.from_dict(data | {"stations": stations})


@pytest.mark.parametrize("routing", PRODUCTS + OTHERS)
@pytest.mark.parametrize("seed", range(12))
def test_separable_routing_gives_the_measures_of_the_chain(routing, seed):
    rng = random.Random(seed)
    extras = {"servers": 2, "rate_factors": [1, 1.7], "acceptance": [0.9, 0.6]}

    def station(capacity, **more):
        chosen = {key: value for key, value in extras.items() if rng.random() < 0.3}
        return chosen | more | ({"capacity": capacity} if rng.random() < 0.6 else {})

    rim = rng.choice(["RS-RD", "BBS-SO", "BBS-O", "RS-FD", "Stop"])
    parts = station(4, blocking="RS-RD"), station(3), station(2)
    model = network(routing, rng.randint(1, 6), rim, *parts)
    chain = Chain(model, float)
    for method in METHODS:
        result = pfqn.solve(model, method, digits=25 if seed % 4 == 0 else None)
        assert result.product_form == "PF3"
        assert_equals_chain(result, model, chain)


def test_a_visible_product_is_solved_at_any_size():
    routing = {
        "a": "(4000 - jobs[a]) / (7000 - jobs[a] - jobs[b])",
        "b": "(3000 - jobs[b]) / (7000 - jobs[a] - jobs[b])",
    }
    stations = pfqn.solve(network(routing, 6000)).stations
    assert_close(stations["a"].throughput + stations["b"].throughput, stations["hub"].throughput)
    assert_close(sum(s.queue_length for s in stations.values()), 6000)


def test_both_proofs_give_the_same_constant():
    constants = [pfqn.solve(network(r)).log_normalizing_constant for r in (PRODUCTS[1], OTHERS[0])]
    assert_close(*constants)


def test_joining_the_shorter_queue_has_no_product_form():
    shorter = {"a": "1 if jobs[a] <= jobs[b] else 0", "b": "1 if jobs[a] > jobs[b] else 0"}
    with pytest.raises(pfqn.NotApplicableError, match="does not factor"):
        pfqn.solve(network(shorter), "convolution")


def test_a_hub_that_draws_before_service_is_declined():
    with pytest.raises(pfqn.NotApplicableError, match="when service starts"):
        pfqn.solve(network(PRODUCTS[0], blocking="BBS-SO"), "convolution")


def test_probabilities_must_sum_to_one_in_every_state():
    with pytest.raises(pfqn.ModelError, match=r"in the state .* sum to 0.75"):
        pfqn.solve(network({"a": "0.5/(1 + jobs[a])", "b": 0.5}))
