import itertools
import random

import numpy as np
import pytest

import pfqn
from pfqn.dynamics.chain import Chain
from pfqn.numerics.graph import closed_components, lightest_cycle, reachable
from pfqn.structure.deadlock import certain_deadlock, may_deadlock
from tests.networks import model


def test_structure_never_contradicts_the_chain():
    certain = safe = 0
    for seed in range(500):
        spare = seed % 4
        data = model(seed, population=lambda c, spare=spare: max(1, sum(c) - spare), finite=1)
        try:
            chain = Chain(pfqn.Network.from_dict(data), float, most_states=600)
        except (pfqn.ModelError, pfqn.TooLargeError):
            continue
        if certain_deadlock(chain.view):
            assert chain.deadlock, data
            certain += 1
        elif not may_deadlock(chain.view):
            assert not chain.deadlock, data
            safe += 1
    assert min(certain, safe) > 80


def test_the_error_names_the_lightest_cycle_and_the_ways_out():
    with pytest.raises(pfqn.DeadlockError) as caught:
        pfqn.solve(pfqn.central_server([1, 1, 1], [2, 5, 3], 6, "BAS"))
    assert all(part in str(caught.value) for part in ("s1, s3", "4 or less", "swap"))


def test_a_full_network_cannot_move_even_if_some_stations_swap():
    routing = [[0, 1], [0.5, 0.5]]
    network = pfqn.Network.from_arrays(routing, 1, [1, 3], 4, ["BBS-SO", "BAS"], deadlock="swap")
    with pytest.raises(pfqn.DeadlockError):
        pfqn.solve(network)


def test_an_open_network_with_a_finite_cycle_can_deadlock():
    network = pfqn.Network.from_arrays([[0, 1], [0.5, 0]], 1, 2, None, "BAS", arrival_rates=[1, 0])
    with pytest.raises(pfqn.DeadlockError):
        pfqn.solve(network)


def test_bbs_o_can_keep_a_cycle_from_filling():
    network = pfqn.Network.from_arrays((1 - np.eye(3)) / 2, 1, 2, 4, "BBS-O")
    assert pfqn.solve(network).probability([2, 2, 0]) == 0


@pytest.mark.parametrize("blocking", ["BAS", "BBS-O", "RS-RD"])
def test_an_empty_station_under_bbs_sno_can_shut_all_jobs_in(blocking):
    network = pfqn.Network.from_arrays([[0.5, 0.5], [1, 0]], 1, [2, 1], 2, [blocking, "BBS-SNO"])
    assert Chain(network).deadlock
    assert not pfqn.classify(network).forms
    with pytest.raises(pfqn.DeadlockError):
        pfqn.solve(network)


def test_one_more_place_brings_no_deadlock():
    routing = [[0, 1, 0, 0], [0, 0, 1, 0], [0, 0.5, 0, 0.5], [1, 0, 0, 0]]
    mechanisms = ["RS-RD", "BAS", "BBS-SO", "BAS"]
    network = pfqn.Network.from_arrays(routing, [1, 2, 3, 4], [1, 1, 2, 2], 2, mechanisms)
    (rewrite,) = (own for own in pfqn.equivalents(network) if own.rules == ("one-more-place",))
    found, exact = (pfqn.solve(own, "markov").stations["s1"] for own in (rewrite.network, network))
    assert found.throughput == pytest.approx(exact.throughput, 1e-10)


def in_every_order(population, *rows):
    """Each row has a station's capacity, mechanism and equally likely destinations."""
    stations = {
        f"s{i}": {
            "rate": f"1 + {i}/3",
            "capacity": capacity,
            "blocking": blocking,
            "routing": {f"s{j}": f"1/{len(targets)}" for j in targets},
        }
        for i, (capacity, blocking, targets) in enumerate(rows)
    }
    for order in itertools.permutations(stations.items()):
        yield pfqn.Network.from_dict({"population": population, "stations": dict(order)})


def test_a_start_that_the_running_network_never_reaches_is_no_deadlock():
    rows = [(1, "BBS-O", [0, 1]), (1, "BAS", [2, 4]), (2, "BBS-O", [3])]
    rows += [(2, "BBS-O", [0, 1, 4]), (1, "BBS-O", [0, 1])]
    networks = list(in_every_order(4, *rows))
    exact = pfqn.solve(networks[0], "markov", digits=20).stations["s0"].throughput
    for network in networks:
        assert pfqn.solve(network).stations["s0"].throughput == pytest.approx(float(exact), 1e-9)


def test_other_starts_do_not_hide_a_deadlock_that_all_of_them_reach():
    rows = [(1, "BBS-O", [1, 2]), (1, "BBS-O", [2, 3]), (2, "BBS-O", [0, 3]), (1, "BBS-O", [0])]
    for network in in_every_order(3, *rows):
        with pytest.raises(pfqn.DeadlockError):
            pfqn.solve(network)


@pytest.mark.parametrize("seed", range(60))
def test_graph_searches_agree_with_enumeration(seed):
    rng = random.Random(seed)
    nodes = range(6)
    arcs = [[j for j in nodes if j != i and rng.random() < 0.25] for i in nodes]
    weights = [rng.randint(1, 9) for _ in nodes]
    cycles = [
        list(path)
        for length in range(2, 7)
        for path in itertools.permutations(nodes, length)
        if all(path[k] in arcs[path[k - 1]] for k in range(length))
    ]

    def weight(cycle):
        return sum(weights[i] for i in cycle)

    light = [cycle for cycle in cycles if weight(cycle) <= 20]
    found = lightest_cycle(arcs, weights, 20)
    assert found in light and weight(found) == min(map(weight, light)) if light else found is None
    reach = [set(reachable(arcs, [i])) for i in nodes]
    closed = {tuple(sorted(reach[i])) for i in nodes if all(i in reach[j] for j in reach[i])}
    assert closed_components(arcs) == sorted(map(list, closed))
