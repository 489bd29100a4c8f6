"""The compiled builder against `dynamics/`."""

import numpy as np
import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.markov.generator import label_of
from tests.networks import symmetric, valid, varied
from tests.oracles import assert_close, assert_equals_chain

pytestmark = pytest.mark.filterwarnings("ignore:Jobs cannot overtake")


def agrees(network):
    """Whether the network has a small chain; then everything about it is compared."""
    try:
        chain = Chain(network, float, most_states=200)
        rows = chain.rates()
    except pfqn.TooLargeError:
        return False
    except pfqn.PfqnError as error:
        with pytest.raises(type(error)):
            pfqn.solve(network, "markov")
        return False
    assert_equals_chain(pfqn.solve(network, "markov"), network, chain)
    if any(s.discipline == "LCFS-PR" and s.servers == 2 for s in network.stations.values()):
        return True
    matrix, states = pfqn.generator(network)
    number = {label: k for k, label in enumerate(states)}
    order = [number[label_of(chain.view, state)] for state in chain.recurrent]
    expected = np.zeros((len(rows), len(rows)))
    for i, row in enumerate(rows):
        expected[order[i], [order[j] for j in row]] = list(row.values())
    assert_close(matrix.toarray(), expected - np.diag(expected.sum(axis=1)), 1e-12)
    return True


@pytest.mark.parametrize("classes", [1, 2])
@pytest.mark.parametrize("closed", [True, False])
def test_the_generator_and_the_measures_are_those_of_the_dynamics(classes, closed):
    networks = valid(varied(seed, classes, closed) for seed in range(70))
    assert sum(map(agrees, networks)) > 20


def test_lumping_recovers_each_station_and_each_joint_probability():
    networks = [n for n in valid(map(symmetric, range(70))) if agrees(n)]
    lumped = [n for n in networks if pfqn.solve(n, "markov").steps[0].startswith("symmetry")]
    assert len(lumped) > 30


def test_the_reduction_is_shown_and_can_be_turned_off():
    ring = pfqn.cyclic([1, 1, 1], 2, 4, "BAS")
    result = pfqn.solve(ring, "markov")
    assert "lump 12 states into 4" in result.steps[0]
    assert (result.states, pfqn.solve(ring, "markov", symmetry=False).states) == (4, 12)


def test_labels_name_the_blocked_jobs():
    matrix, states = pfqn.generator(pfqn.tandem([2, 3], 1, blocking="BAS"))
    assert [(label.jobs, label.blocked) for label in states] == [
        ((1, 0), ()),
        ((1, 1), ()),
        ((1, 1), (("s1", "s2"),)),
    ]
    assert_close(matrix.toarray(), [[-2, 2, 0], [3, -5, 2], [0, 3, -3]])
    assert states.jobs.tolist() == [[1, 0], [1, 1], [1, 1]]


@pytest.mark.parametrize(
    "network",
    [pfqn.cyclic(np.linspace(1, 2, 13), 9, 60, "BAS"), pfqn.tandem([1] * 100, 5, blocking="BAS")],
)
def test_a_huge_chain_is_refused_with_its_size_and_other_methods(network):
    with pytest.raises(pfqn.TooLargeError, match=r"(?s)about \d\.\de\+\d\d states.*simulation"):
        pfqn.solve(network, "markov")


def test_a_deadlock_that_only_the_search_finds_names_its_state():
    network = pfqn.Network.from_arrays((1 - np.eye(3)) / 2, 1, 2, 5, "BBS-O")
    with pytest.raises(
        pfqn.DeadlockError, match=r"(?s)state \(s1 = \d, s2 = \d, s3 = \d\).*3 or less"
    ):
        pfqn.solve(network)


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("rate_factors", "1 / (300 - n)", "divides by zero"),
        ("acceptance", "1 if n < 290 else 0.5", "no meaning under BAS"),
    ],
)
def test_a_value_is_checked_in_the_state_that_meets_it(key, value, words):
    network = pfqn.tandem([2, 1], [1, 400], blocking="BAS").with_values(
        {f"stations.s2.{key}": value}
    )
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.solve(network, "markov")


def test_a_tie_in_a_comparison_is_decided_exactly():
    tied = {"stations.s1.rate_factors": "2 if n * 0.1 >= 0.3 + (n - 3) / 10 else 1"}
    network = pfqn.tandem([1], 40, arrival_rate=1).with_values(tied)
    assert_close(pfqn.solve(network, "markov").stations["s1"].distribution[0], 1 / (2 - 0.5**40))


def test_service_that_has_no_phases_is_declined():
    steady = {"stations.s1.service": {"distribution": "deterministic", "mean": 1}}
    with pytest.raises(pfqn.NotApplicableError, match="s1 is not Markovian"):
        pfqn.solve(pfqn.cyclic([1, 2], population=2).with_values(steady), "markov")


def test_a_fixed_order_of_classes_is_pointed_out():
    data = pfqn.cyclic([1, 2], population=1).to_dict() | {"population": None}
    data["classes"] = {"a": {"population": 2}, "b": {"population": 2}}
    with pytest.warns(pfqn.PfqnWarning, match="cannot overtake"):
        pfqn.solve(pfqn.Network.from_dict(data), "markov")
