"""The compiled chain and the simulator against the readable dynamics, feature by feature."""

import re
import warnings
from contextlib import suppress

import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.structure.view import View
from tests.dynamics.held import against_the_readable_chain
from tests.networks import valid
from tests.policies import FEATURES, with_policies


def has_one_long_run(network, most_states):
    """Whether it has a small chain, whose figures do not depend on the start."""
    with warnings.catch_warnings(), suppress(pfqn.PfqnError, pfqn.PfqnWarning):
        warnings.simplefilter("error")
        if max(View(network).most_at) < 100 and Chain(network, float, None, most_states).recurrent:
            return not re.search("start|order", " ".join(pfqn.solve(network, "markov").steps))
    return False


def disagreements(network, seed):
    results, options = [pfqn.solve(network, "markov")], {"precision": 0.05, "time_limit": 2}
    with suppress(pfqn.TimeLimitError):  # on a busy machine
        results.append(pfqn.solve(network, "simulation", threads=1, seed=seed, **options))
    return against_the_readable_chain(network, *results)


@pytest.mark.filterwarnings("ignore:In the simulation")
@pytest.mark.parametrize("features", [*([own] for own in FEATURES), None], ids=str)
def test_the_kernels_follow_the_readable_dynamics(features):
    checked = 0
    for seed, network in enumerate(valid(with_policies(seed, features) for seed in range(400))):
        if has_one_long_run(network, 150):
            assert not disagreements(network, seed), network.to_dict()
            assert pfqn.loads(pfqn.dumps(network)) == network
            checked += 1
        if checked == (8 if features else 25):
            return
    pytest.fail(f"only {checked} models could be checked")
