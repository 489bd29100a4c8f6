"""PF9 for any population, PF10 for Skip, PF11 for region sizes and PF12, against the chain."""

import math
import pickle
import random
import warnings
from fractions import Fraction

import numpy as np
import pytest

import pfqn
from pfqn.results import MEASURES


def shares(rng, targets):
    weights = {target: rng.randint(1, 9) for target in targets}
    return {target: f"{w}/{sum(weights.values())}" for target, w in weights.items()}


def overall(rng):
    names = list("abcd"[: rng.randint(3, 4)])
    stations = {}
    for name in names:
        capacity = rng.choice([1, 2, 3, 3, 4, None])
        stations[name] = {
            "rate": rng.randint(1, 9),
            "capacity": capacity,
            "servers": min(rng.randint(1, 2), capacity or 2),
            "rate_factors": rng.choice([None, None, "1 + n / 2"]),
            "routing": shares(rng, [k for k in names if k != name or rng.random() < 0.2]),
        }
        if capacity == 1:
            stations[name]["blocking"] = rng.choice(["BAS", "RS-RD", "BBS-SO"])
            stations[name]["routing"] = shares(rng, rng.sample(names, 2))
    return {"population": rng.randint(3, 8), "blocking": "BBS-O", "stations": stations}


def skipping(rng):
    names, is_open, has_classes = list("abc"), rng.random() < 0.5, rng.random() < 0.4
    stations = {}
    for name, following in zip(names, "bca", strict=True):
        targets = {following, rng.choice(names), *["exit"] * is_open}
        stations[name] = {
            "rate": rng.randint(2, 9),
            "capacity": rng.randint(1, 2 if has_classes else 3),
            "routing": shares(rng, sorted(targets)),
            "discipline": rng.choice(["FCFS", "PS"]),
            "acceptance": rng.choice([None, None, [1, 0.5], [0.75]]),
            "rate_factors": rng.choice([None, None, "n"]),
            "arrival_rate": rng.randint(1, 3) if is_open and name != "c" else None,
        }
    data = {"blocking": "Skip", "stations": stations}
    if has_classes:
        data["classes"] = {k: {} if is_open else {"population": rng.randint(1, 2)} for k in "uv"}
        stations["a"]["classes"] = {"u": {"capacity": 1}}
        stations["c"] |= {} if is_open else {"capacity": None, "acceptance": None}
    elif not is_open:
        data["population"] = rng.randint(2, 5)
    if rng.random() < 0.4:
        sizes = rng.choice([{}, {"a": 2}, {"u": 2} if has_classes else {"b": 3}])
        data["regions"] = {"r": {"stations": ["a", "b"], "max": rng.randint(3, 4), "sizes": sizes}}
    return data


def multirate(rng):
    """A hub that sends to two stations, of which a region holds both."""
    is_open, classes = rng.random() < 0.5, "uv"[: rng.randint(1, 2)]
    back = "exit" if is_open else "hub"
    stations = {} if is_open else {"hub": {"rate": 2, "routing": shares(rng, "ab")}}
    for name in "ab":
        discipline = rng.choice(["FCFS", "PS"])
        stations[name] = {
            "rate": rng.randint(1, 4),
            "servers": rng.choice([1, 2, "inf"]),
            "capacity": rng.choice([None, None, 2]),
            "discipline": discipline,
            "routing": back,
            "arrival_rate": rng.randint(1, 3) if is_open else None,
            "acceptance": rng.choice([None, None, [1, 0.5]]),
            "rate_factors": rng.choice([None, None, "1 + n"]),
            "classes": {"u": {"rate": 5, "capacity": 2}} if discipline == "PS" else {},
        }
    sizes = {rng.choice(["u", "a", "b:u"]): rng.randint(2, 3)}
    regions = {"r": {"stations": ["a", "b"], "max": rng.randint(3, 5), "sizes": sizes}}
    if rng.random() < 0.3:
        regions["s"] = {"stations": ["b"], "max": 4, "sizes": {"b": 2}}
    return {
        "blocking": "RS-RD",
        "classes": {k: {} if is_open else {"population": rng.randint(1, 3)} for k in classes},
        "regions": regions,
        "stations": stations,
    }


def mixed(rng):
    """One job too many for station a, which sends only to b."""
    room = rng.randint(1, 3)
    routes = {"a": ["b"], "b": rng.sample("acd", 3), "c": ["a", "d"], "d": ["a", rng.choice("bcd")]}
    stations = {
        name: {
            "rate": rng.randint(1, 9),
            "capacity": rng.choice([room, room + 1, room + 1, None]),
            "rate_factors": rng.choice([None, "1 + n"]),
            "routing": shares(rng, targets),
        }
        for name, targets in routes.items()
    }
    stations["a"] |= {"capacity": room, "servers": min(room, rng.randint(1, 2))}
    stations["b"] |= {"blocking": "RS-RD", "capacity": room + 1}
    stations["c"]["capacity"] = stations["d"]["capacity"] and room + 1
    return {"population": room + 1, "blocking": "BAS", "stations": stations}


def assert_same(found, chain):
    for name, theirs in chain.stations.items():
        ours = found.stations[name]
        for a, b in [
            (ours, theirs),
            *((ours.classes[k], own) for k, own in theirs.classes.items()),
        ]:
            for measure in MEASURES:
                assert getattr(a, measure) == pytest.approx(getattr(b, measure), 1e-8, 1e-12), (
                    measure
                )
        first, second = (np.trim_zeros(own.distribution, "b") for own in (ours, theirs))
        assert first == pytest.approx(second, 1e-8)
    state = dict.fromkeys(list(chain.stations)[:2], 1)
    assert found.probability(state) == pytest.approx(chain.probability(state), 1e-8)


def compared(draw, seeds, form):
    """How many of the networks had this form."""
    count = 0
    for seed in seeds:
        try:
            network = pfqn.Network.from_dict(draw(random.Random(seed)))
            if form not in pfqn.classify(network).forms:
                continue
        except pfqn.ModelError:
            continue
        with warnings.catch_warnings(action="ignore"):
            found = pickle.loads(pickle.dumps(pfqn.solve(network, "convolution")))
            assert_same(found, pfqn.solve(network, "markov"))
        count += 1
    return count


@pytest.mark.parametrize(
    ("draw", "form"), [(overall, "PF9"), (skipping, "PF10"), (multirate, "PF11"), (mixed, "PF12")]
)
def test_the_form_gives_the_figures_of_the_chain(draw, form):
    assert compared(draw, range(16), form) >= 8


RATES = ["a", "b", "c"]
MESH = [[0, 0.7, 0.3], [0.1, 0, 0.9], [0.6, 0.4, 0]]


def test_pf9_holds_until_two_stations_must_be_full():
    network = pfqn.Network.from_arrays(MESH, [1, 2, 3], [3, 4, 3], 8, "BBS-O")
    for method, digits in [("convolution", None), ("mva", None), ("auto", 25)]:
        found = pfqn.solve(network, method, digits)
        # The full station moves round as one job does, so its chances are those of that job.
        lone = pfqn.solve(pfqn.Network.from_arrays(MESH, [1, 2, 3], None, 1))
        assert found.product_form == "PF9"
        assert float(found.probability({"s1": 3})) == pytest.approx(lone.probability({"s1": 1}))
    assert not pfqn.classify(network.with_values({"population": 9})).forms


def test_a_sweep_of_the_population_crosses_the_edge_of_two_full_stations():
    network = pfqn.Network.from_arrays(MESH, [1, 2, 3], [5, 5, 9], 1, "BBS-O")
    for row in pfqn.sweep(network, {"population": range(1, 18)}, workers=1):
        chain = pfqn.solve(network.with_values({"population": row["population"]}), "markov")
        assert row["s1.throughput"] == pytest.approx(chain.stations["s1"].throughput)


def link(circuits, loads, sizes):
    classes = {f"c{k}": {"arrival_rate": load} for k, load in enumerate(loads)}
    station = {"servers": "inf", "rate": 1, "routing": "exit", "classes": classes}
    region = {
        "stations": ["link"],
        "max": circuits,
        "sizes": dict(zip(classes, sizes, strict=True)),
    }
    return pfqn.Network.from_dict(
        {
            "classes": {k: {} for k in classes},
            "stations": {"link": station},
            "regions": {"r": region},
        }
    )


@pytest.mark.parametrize(("circuits", "loads"), [(5000, [2000, 400, 140]), (400, [3, 1, 1])])
def test_the_loss_of_each_class_is_that_of_the_recursion_in_whole_numbers(circuits, loads):
    """q(c) times c! is a whole number. The second link loses less than 1e-40 of its calls."""
    sizes, scaled = [1, 4, 10], [1]
    for c in range(1, circuits + 1):
        pairs = ((a, b) for a, b in zip(loads, sizes, strict=True) if b <= c)
        scaled.append(sum(a * b * scaled[c - b] * math.perm(c - 1, b - 1) for a, b in pairs))
    total = 0
    for c, own in enumerate(scaled):
        total = total * c + own
    result = pfqn.solve(link(circuits, loads, sizes))
    assert (result.product_form, result.exact) == ("PF11", True)
    for k, size in enumerate(sizes):
        full = sum(scaled[circuits - j] * math.perm(circuits, j) for j in range(size))
        loss = result.stations["link"].classes[f"c{k}"].loss_rate / loads[k]
        assert loss == pytest.approx(float(Fraction(full, total)), rel=1e-10, abs=0)


def test_jobs_that_keep_their_places_need_no_reversible_routing():
    stations = {
        "a": {"rate": 2, "discipline": "PS", "routing": "b", "arrival_rate": 1},
        "b": {"rate": 3, "routing": "exit"},
    }
    region = {"stations": ["a", "b"], "max": 4, "sizes": {"u": 2}}
    data = {"classes": {"u": {}, "v": {}}, "blocking": "RS-RD", "stations": stations}
    network = pfqn.Network.from_dict(data | {"regions": {"r": region}})
    assert_same(pfqn.solve(network, "convolution"), pfqn.solve(network, "markov"))
    assert not pfqn.classify(network.with_values({"regions.r.sizes": {"b": 2}})).forms


HELD = [[0, 1, 0], [0.25, 0, 0.75], [0.5, 0.5, 0]]


def test_pf12_needs_the_repeated_jobs_to_come_from_where_the_station_sends():
    network = pfqn.Network.from_arrays(HELD, RATES, [2, None, None], 3, ["BAS", "RS-RD", "BAS"])
    assert pfqn.classify(network.with_values(dict.fromkeys(RATES, 1))).forms == ["PF12"]
    assert pfqn.verify(network, general=True, assume="N <= B_min + 1").holds
    assert not pfqn.verify(network.with_values({"population": 4}), "PF12").holds
    turned = network.with_values({"stations.s2.blocking": "BAS", "stations.s3.blocking": "RS-RD"})
    assert not pfqn.classify(turned.with_values(dict.fromkeys(RATES, 1))).forms
    assert not pfqn.verify(turned, "PF12").holds


def test_skip_at_only_some_stations_is_no_product_form():
    network = pfqn.Network.from_arrays(MESH, [1, 2, 3], 2, 4, ["Skip", "Skip", "RS-RD"])
    assert not pfqn.classify(network).forms
    assert not pfqn.verify(network, "PF10").holds


def test_the_forms_are_proved_for_every_size():
    for network, name in [
        (pfqn.Network.from_arrays(MESH, ["a", "b", "c"], 2, 4, "Skip"), "PF10"),
        (link(30, ["a", "b"], [1, 4]), "PF11"),
        (pfqn.Network.from_arrays(MESH, ["a", "b", "c"], 3, 7, "BBS-O"), "PF9"),
    ]:
        verdict = pfqn.verify(network, general=True)
        assert (verdict.holds, verdict.scope.split()[0]) == (True, name)
