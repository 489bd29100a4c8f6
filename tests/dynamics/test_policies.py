"""The compiled chain and the simulator against the readable dynamics, feature by feature."""

import re
import warnings
from contextlib import suppress

import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.markov.readable import ReadableSolution
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.results.building import stations_of
from pfqn.results.measures import ALL_MEASURES, SYSTEM_MEASURES
from pfqn.results.system import system_of
from pfqn.structure.view import View
from tests.networks import valid
from tests.policies import FEATURES, with_policies


def figures(stations, system):
    """Each with its interval, if it has one."""
    found = {("", m): (getattr(system, m), system.intervals.get(m)) for m in SYSTEM_MEASURES}
    for name, station in stations.items():
        for job_class, part in [(None, station), *station.classes.items()]:
            for measure in (m for m in ALL_MEASURES if hasattr(part, m)):
                found[name, job_class, measure] = (
                    getattr(part, measure),
                    part.intervals.get(measure),
                )
    return found


def has_one_long_run(network, most_states):
    """Whether it has a small chain, whose figures do not depend on the start."""
    with warnings.catch_warnings(), suppress(pfqn.PfqnError, pfqn.PfqnWarning):
        warnings.simplefilter("error")
        if max(View(network).most_at) < 100 and Chain(network, float, None, most_states).recurrent:
            return not re.search("start|order", " ".join(pfqn.solve(network, "markov").steps))
    return False


def disagreements(network, seed):
    view = View(network)
    readable = ReadableSolution(view, Arithmetic())
    stations = stations_of(view, readable.tallies, readable.law, Arithmetic())
    exact = figures(stations, system_of(stations, Arithmetic()))
    chain = pfqn.solve(network, "markov")
    wrong = [
        ("markov", key, value, exact[key][0])
        for key, (value, _) in figures(chain.stations, chain.system).items()
        if value != pytest.approx(exact[key][0], rel=1e-8, abs=1e-14)
    ]
    run = pfqn.solve(network, "simulation", precision=0.05, threads=1, seed=seed, time_limit=2)
    for key, (value, ends) in figures(run.stations, run.system).items():
        if ends and abs(value - exact[key][0]) > 2 * (ends[1] - ends[0]) + 1e-9:
            wrong.append(("simulation", key, value, exact[key][0]))
    return wrong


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
