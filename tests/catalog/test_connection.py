import itertools
import random
import warnings
from contextlib import suppress

import pytest

import pfqn
from pfqn.catalog import connection
from pfqn.structure.placements import CountGraph
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from tests.networks import corridor, reordered, valid


def undirected(seed):
    """Classes on graphs of their own, with limits of every kind."""
    rng = random.Random(seed)
    names = [f"s{i}" for i in range(rng.randint(2, 5))]
    classes, stations = {}, {name: {"rate": 1, "classes": {}} for name in names}
    is_shared, order = rng.random() < 0.3, names
    for kind in "abc"[: rng.choice([1, 2, 2, 3])]:
        is_open = rng.random() < 0.25
        order = order if is_shared else rng.sample(names, rng.randint(2, len(names)))
        nodes = [*order, *["exit"] * is_open]
        links = {node: set() for node in nodes}
        for k, node in enumerate(nodes[1:], start=1):
            for other in (
                nodes[k - 1 : k] if is_shared else rng.choices(nodes[:k], k=rng.randint(1, 2))
            ):
                links[node].add(other)
                links[other].add(node)
        classes[kind] = {} if is_open else {"population": rng.randint(1, 4)}
        for name in order:
            own = {"routing": dict.fromkeys(sorted(links[name]), f"1/{len(links[name])}")}
            own |= {"arrival_rate": 0.1} if "exit" in links[name] else {}
            own |= {"capacity": rng.randint(1, 2)} if rng.random() < 0.1 else {}
            stations[name]["classes"][kind] = own
    for station in stations.values():
        station["capacity"] = rng.choice([1, 2, 2, 3, 4, None])
    regions = {
        f"r{k}": {
            "stations": rng.sample(names, 2),
            "min": rng.choice([0, 0, 1]),
            "max": rng.randint(1, 4),
        }
        for k in range(rng.choice([0, 0, 0, 1, 2]))
    }
    return {"blocking": "RS-RD", "classes": classes, "stations": stations, "regions": regions}


def test_no_proof_from_the_structure_contradicts_a_search():
    proofs, parted = set(), 0
    for network in valid(map(undirected, range(1500))):
        view = View(network)
        graph = max(view.most_in) < UNLIMITED and CountGraph.of(view, most_rows=20_000)
        if not graph:
            continue
        proof = connection._proof(view, {})
        assert not (proof and graph.components.any()), (proof, network.to_dict())
        proofs.add(proof)
        parted += graph.components.any()
    assert len(proofs) == 5
    assert parted > 20


def test_a_corridor_has_no_product_form_and_its_start_matters():
    network = pfqn.Network.from_dict(corridor(30, (21, 20, 20)))
    assert pfqn.classify(network).forms == []
    for order in (["a", "m", "n", "b"], ["b", "n", "a", "m"]):
        with pytest.warns(pfqn.PfqnWarning, match="the start matters"):
            result = pfqn.solve(reordered(network, order))
        lengths = [own.queue_length for own in result.stations["a"].classes.values()]
        # The last two classes are alike, so either may start nearer.
        assert [lengths[0], *sorted(lengths[1:])] == pytest.approx([20.77, 0, 8.90], abs=0.005)


def test_a_corridor_that_is_too_large_to_search_is_undecided():
    found = pfqn.classify(pfqn.Network.from_dict(corridor(3000, (2001, 2000, 2000))))
    assert [check.status for check in found.unmet("PF4")] == ["undecided"]
    assert not found.forms


@pytest.mark.parametrize("hub", [None, 12])
def test_a_large_star_with_disks_for_each_class_keeps_its_form(hub):
    disks = {"x": range(6), "y": range(4, 10)}
    own = {c: {"routing": {f"d{k}": "1/6" for k in ks}} for c, ks in disks.items()}
    stations = {"cpu": {"rate": 5, "capacity": hub, "classes": own}}
    stations |= {f"d{k}": {"rate": 1, "capacity": 10, "routing": "cpu"} for k in range(10)}
    classes = {name: {"population": 30} for name in disks}
    data = {"blocking": "RS-RD", "classes": classes, "stations": stations}
    assert "PF4" in pfqn.classify(pfqn.Network.from_dict(data)).forms


def test_a_large_network_with_a_region_keeps_its_form():
    data = pfqn.central_server([1] * 12, 40, 300, "RS-RD").to_dict()
    data["regions"] = {"r": {"stations": ["s2", "s3", "s4"], "min": 10, "max": 60}}
    assert "PF4" in pfqn.classify(pfqn.Network.from_dict(data)).forms


def test_stop_at_a_min_never_fills_the_only_entry():
    """With 2 jobs all is stopped, and an arrival could not enter a full station."""
    stations = {
        "a": {"rate": 1, "capacity": 2, "arrival_rate": 1, "routing": {"b": 0.5, "exit": 0.5}},
        "b": {"rate": 2, "capacity": 2, "routing": "a"},
    }
    data = {"blocking": "Stop", "population_limits": {"min": 2}, "stations": stations}
    assert not pfqn.classify(pfqn.Network.from_dict(data)).forms


def outcome(network):
    with warnings.catch_warnings(action="ignore"):
        try:
            result = pfqn.solve(network, "markov", max_memory="20MB")
        except pfqn.PfqnError as error:
            return type(error)
    return {name: round(own.queue_length, 8) for name, own in result.stations.items()}


def test_no_outcome_depends_on_the_order_of_the_stations():
    seen = set()
    for network in valid(undirected(seed) | {"blocking": "BBS-O"} for seed in range(50)):
        if network.is_closed:
            orders = itertools.islice(itertools.permutations(network.stations), 0, None, 7)
            first, *others = (
                outcome(reordered(network, order)) for order in itertools.islice(orders, 4)
            )
            assert all(own == first for own in others), network.to_dict()
            with suppress(TypeError):
                seen.add(first)
    assert pfqn.DeadlockError in seen
