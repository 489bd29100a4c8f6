"""The kernels against plain rounds of splitting, and the compiled chain against the readable."""

import random
from contextlib import suppress
from fractions import Fraction

import numpy as np
import pytest

import pfqn
from pfqn.dynamics.labelled import Arcs
from pfqn.dynamics.quantities import Quantities
from pfqn.equivalence.lumping import lumped
from pfqn.markov.labelled import compiled_chain, labelled_chain, readable_chain
from pfqn.model.expressions.evaluation import EXACT
from pfqn.numerics.budget import Budget
from pfqn.numerics.rates import Rates
from pfqn.structure.view import View
from tests.equivalence.naive import blocks_of
from tests.networks import valid, varied
from tests.policies import with_policies


def arcs_of(rows, rates):
    return Arcs.of([(to, label or 0, rates.number(r)) for label, to, r in row] for row in rows)


def lumpable(chance):
    """Copies of the states of a small chain, with each rate shared out among them at random."""
    size, copies = chance.randint(1, 6), chance.randint(1, 7)
    rows = [[] for _ in range(size * copies)]
    for _ in range(2 * size):
        i, j, label = chance.randrange(size), chance.randrange(size), chance.choice([None, 1, 2])
        for k in range(copies):
            for _ in range(2):
                target = j * copies + chance.randrange(copies)
                rows[i * copies + k].append((label, target, Fraction(1, 3)))
    for _ in range(chance.choice([0, 0, 1])):
        chance.choice(rows).append((1, 0, Fraction(1, 10**20)))
    return rows


def test_refinement_finds_the_coarsest_lumping():
    for seed in range(300):
        rows, rates = lumpable(random.Random(seed)), Rates()
        expected = blocks_of(dict(enumerate(rows)))
        assert lumped(arcs_of(rows, rates), rates).blocks.tolist() == list(expected.values())


def test_rates_that_agree_modulo_the_first_prime_are_still_told_apart():
    prime, rates = next(Rates().residues()).prime, Rates()
    arcs = arcs_of([[(1, 1, Fraction(1))], [(1, 0, Fraction(1 + prime))]], rates)
    assert lumped(arcs, rates).arcs.size == 2


@pytest.mark.filterwarnings("ignore::pfqn.PfqnWarning")
def test_the_compiled_chain_has_the_labels_and_the_exact_rates_of_the_readable_one():
    count = 0
    failing = [with_policies(seed, ["failures"]) for seed in range(30)]
    for network in valid([*map(varied, range(70)), *failing]):
        view, rates = View(network), Rates()
        with suppress(pfqn.PfqnError):
            exact = Quantities(view, digits=EXACT)
            ours = compiled_chain(exact, exact.services, rates).arcs
            if ours.size < 300:
                theirs = readable_chain(view, rates).arcs
                blocks = lumped(ours.beside(theirs), rates).blocks.tolist()
                assert set(blocks[: ours.size]) == set(blocks[ours.size :]), network.to_dict()
                count += 1
    assert count > 20


def flows_of(chain, rates):
    """The stationary rate of each station's label."""
    arcs, size = chain.arcs, chain.arcs.size
    values = np.array([float(value) for value in rates.values])[arcs.rates]
    balance = np.zeros((size, size))
    np.add.at(balance, (arcs.targets, arcs.sources), values)
    np.add.at(balance, (arcs.sources, arcs.sources), -values)
    balance[0] = 1
    chances = np.linalg.solve(balance, np.eye(size)[0])
    flows = np.bincount(arcs.labels, chances[arcs.sources] * values, 2 * len(chain.stations) + 1)
    return flows[1::2]


@pytest.mark.filterwarnings("ignore::pfqn.PfqnWarning")
def test_each_label_happens_as_often_as_its_station_finishes_a_job():
    count = 0
    for network in valid(map(with_policies, range(50))):
        rates = Rates()
        with suppress(pfqn.PfqnError):
            chain = labelled_chain(View(network, Budget.of(1, "3MB")), rates)
            if chain.arcs.size < 300:
                expected = pfqn.solve(network, "markov").stations.columns["throughput"]
                assert flows_of(chain, rates) == pytest.approx(expected), network.to_dict()
                count += 1
    assert count > 15
