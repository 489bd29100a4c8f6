import copy
import dataclasses
import pickle
import random
import warnings
from fractions import Fraction

import pytest

import pfqn
from pfqn.model.overrides import overridden
from tests.samples import EVERYTHING, LOOP


def read(**changes):
    values = {key.replace("__", "."): value for key, value in changes.items()}
    return pfqn.Network.from_dict(overridden(LOOP, values))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stations__a__rate": -1}, "stations.a.rate: -1 is not allowed"),
        ({"stations__a__rate": 0}, "positive number"),
        ({"stations__a__rate": float("nan")}, "not a finite number"),
        ({"stations__a__rate": "inf"}, "not a finite number"),
        ({"stations__a__rate": "1,5"}, "decimal point"),
        ({"stations__a__rate": True}, "not a number"),
        ({"stations__a__rate": "n + 1"}, "cannot depend on the state"),
        ({"stations__a__rate": None}, "no service time"),
        ({"stations__a__capacty": 1}, "Did you mean 'capacity'"),
        ({"stations__a__capacity": 2.5}, "whole number"),
        ({"stations__a__capacity": 0}, "1 or more"),
        ({"stations__a__servers": 4}, "waiting_room = 3"),
        ({"stations__a__routing": "B"}, "Did you mean 'b'"),
        ({"stations__a__routing": None}, "no routing"),
        ({"stations__a__routing": ["b"]}, "how likely"),
        ({"stations__a__routing": {"b": 0.9}}, "Add `exit = 0.1`"),
        ({"stations__a__routing": {"b": 0.997}}, "sum to 0.997"),
        ({"stations__a__routing": {"b": 1, "a": -1e-4}}, "probability"),
        ({"stations__a__routing": "exit"}, "cannot leave"),
        ({"stations__a__routing": "a"}, "no job reaches b"),
        ({"stations__a__routing": "b:batch"}, "no class 'batch'"),
        ({"stations__a__routing": {"b": "jobs[c]"}}, "no station 'c'"),
        ({"stations__a__arrival_rate": 1}, "join a closed population"),
        ({"stations__a__acceptance": [1, 1.5]}, "stations.a.acceptance"),
        ({"stations__a__acceptance": [0, 1]}, "starts at n = 0"),
        ({"stations__a__acceptance": "1 - 0.7 * n"}, "at n = 2 the value is -0.4"),
        ({"stations__a__acceptance": 0.5, "blocking": "BAS"}, "no meaning under BAS"),
        ({"stations__a__rate_factors": "2 - n"}, "at n = 2"),
        ({"stations__a__rate_factors": []}, "0 entries"),
        ({"stations__a__service": {"mean": 1}}, "mean and scv"),
        ({"stations__a__service": {"distribution": "erlnag"}}, "Did you mean 'erlang'"),
        ({"stations__a__service": {"D0": [[-2]], "D1": [[1]]}}, "sum to 0"),
        ({"stations__a__service": {"alpha": [1, 0], "T": [[-1, 1], [1, -1]]}}, "never ends"),
        ({"stations__a__service": {"alpha": [1], "T": [[-1, 1]]}}, "square"),
        ({"blocking": None}, "no mechanism says"),
        ({"blocking": "RS-DR"}, "Did you mean"),
        ({"blocking": "Loss"}, "needs an open network"),
        ({"population": 8}, "total capacity of 7"),
        ({"population": 10**9 + 1}, "1,000,000,000"),
        ({"population": None}, "no population"),
        ({"population_limits__max": 3}, "cannot vary"),
        ({"parameters__p": "q", "parameters__q": "p"}, "defined by each other"),
        ({"parameters__n": 1}, "cannot name a parameter"),
        ({"regions": {"r": {"stations": ["a", "b"], "max": 4}}}, "no placement"),
        ({"stations__c__rate": 1}, "no 'c' under stations"),
        ({"populaton": 1}, "Did you mean 'population'"),
    ],
)
def test_a_fault_is_named_with_its_fix(changes, message):
    with pytest.raises(pfqn.ModelError) as caught:
        read(**changes)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("head", "rest", "message"),
    [
        ({"acceptance": [1, 0]}, {}, "can refuse none"),
        ({"classes": {"a": {"capacity": 1}}}, {"classes": {"a": {}}}, "can refuse none"),
        ({"classes": {"a": {"arrival_rate": 1}}}, {"classes": {"a": {}}}, "makes its own jobs"),
        ({}, {"regions": {"r": {"stations": ["head", "tail"], "max": 3}}}, "Leave head out"),
    ],
)
def test_no_limit_is_ignored_at_a_saturated_station(head, rest, message):
    stations = {
        "head": {"rate": 1, "servers": 2, "saturated": True, "routing": "tail", **head},
        "tail": {"rate": 1, "capacity": 3, "routing": "exit"},
    }
    with pytest.raises(pfqn.ModelError, match=message):
        pfqn.Network.from_dict({"blocking": "BAS", "stations": stations, **rest})


def test_all_faults_are_listed_at_once():
    with pytest.raises(pfqn.ModelError) as caught:
        read(population=-1, stations__a__rate="1 +", stations__b__routing="c")
    keys = [fault.key for fault in caught.value.faults]
    assert keys == ["population", "stations.a.rate", "stations.b.routing"]
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_later_format_is_refused():
    with pytest.raises(pfqn.ModelError, match="Upgrade"):
        pfqn.Network.from_dict(LOOP | {"version": 2, "unheard_of": 1})


def test_bbs_sno_is_an_error_only_where_it_is_undefined_and_bites():
    pfqn.central_server([1, 1, 1], 3, 4, "BBS-SNO")
    with pytest.raises(pfqn.ModelError, match="not defined here"):
        pfqn.central_server([1, 1, 1], 3, 5, "BBS-SNO")


def test_values_are_read_as_people_write_them():
    loose = read(population="5.0", blocking=" rs_rd", stations__a__rate=" 1e0 ")
    assert loose == read(stations__b__capacity=4.0, stations__a__routing={"b": "1"}) == read()


def test_nearly_one_is_rescaled_with_a_warning():
    with pytest.warns(pfqn.PfqnWarning, match="0.999"):
        network = pfqn.central_server([1] * 4, population=1, probabilities=0.333)
    assert network.stations["s1"].routing["s2"] == 1 / 3
    pfqn.central_server([1] * 4, population=1, probabilities=0.3333333333)  # no warning


def test_waiting_room_leaves_out_the_servers():
    roomy = read(stations__a__waiting_room=1, stations__a__servers=2)
    assert pfqn.solve(roomy).to_dict() == pfqn.solve(read(stations__a__servers=2)).to_dict()


def test_a_zero_acceptance_is_a_capacity():
    closed = read(stations__a__capacity="inf", stations__a__acceptance="1 if n < 3 else 0")
    assert pfqn.solve(closed).to_dict(True) == pfqn.solve(read()).to_dict(True)


def test_a_fault_far_along_a_curve_is_found_by_solving():
    network = read(population=900, stations__a__capacity="inf", stations__a__rate_factors="800 - n")
    with pytest.raises(pfqn.ModelError, match=r"stations\.a\.rate_factors: at n = 800"):
        pfqn.solve(network)


@pytest.mark.parametrize(
    ("service", "mean"),
    [
        ({"alpha": [0.5, 0.5], "T": [[-2, 1], [0, -4]]}, Fraction(7, 16)),
        ({"alpha": [0, 1], "T": [[-2, 1], [0, -4]]}, Fraction(1, 4)),
        ({"D0": [[-2, 0], [0, -4]], "D1": [[0, 2], [4, 0]]}, Fraction(3, 8)),
        ({"distribution": "hyperexponential", "probabilities": [0.25, 0.75], "rates": [1, 3]}, 0.5),
        ({"distribution": "uniform", "low": 0, "high": 3}, 1.5),
        ({"distribution": "Erlang", "mean": 2, "k": 3}, 2),
    ],
)
def test_service_has_its_textbook_mean(service, mean):
    network = read(stations__a__service=service)
    assert network.stations["a"].service.mean(network.scope) == mean


def test_a_network_is_immutable_hashable_and_picklable():
    data = copy.deepcopy(EVERYTHING)
    network = pfqn.Network.from_dict(data)
    data["stations"].clear()
    network.to_dict()["stations"].clear()
    assert {network, pickle.loads(pickle.dumps(network))} == {pfqn.Network.from_dict(EVERYTHING)}
    with pytest.raises(dataclasses.FrozenInstanceError):
        network.population = 3
    with pytest.raises(TypeError):
        network.stations.pop("cpu")


JUNK = [
    None,
    True,
    -1,
    0,
    1,
    2.5,
    10**400,
    "",
    "x",
    "n",
    "1/0",
    "inf",
    "exit",
    "cpu",
    [],
    [[1]],
    {},
]
JUNK += [{"a": 1}, {1: 2}, [1, "n"], "a", "b:batch", "1e300*1e300", b"1", 1e-320, {"mean": "x"}]


def slots(part):
    for key in part if isinstance(part, dict) else range(len(part)):
        yield part, key
        if isinstance(part[key], dict | list):
            yield from slots(part[key])


@pytest.mark.parametrize("sample", [LOOP, EVERYTHING])
def test_a_damaged_model_is_read_or_gets_a_pfqn_error(sample):
    rng, survivors = random.Random(0), 0
    keys = [key for _, key in slots(EVERYTHING) if isinstance(key, str)]
    for _ in range(1500):
        data = copy.deepcopy(sample)
        part, key = rng.choice(list(slots(data)))
        key = rng.choice(keys) if isinstance(part, dict) and rng.random() < 0.4 else key
        part[key] = copy.deepcopy(rng.choice(JUNK))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pfqn.PfqnWarning)
            try:
                network = pfqn.Network.from_dict(data)
                assert pfqn.loads(pfqn.dumps(network)) == network
                survivors += 1
                pfqn.classify(network)
                pfqn.solve(network)
            except pfqn.PfqnError:
                continue
    assert survivors > 50


def test_loss_may_drop_the_open_class_of_a_mixed_network_but_never_the_closed_one():
    own = {"open": {"routing": "b", "arrival_rate": 1}, "closed": {"routing": "b"}}
    back = {"open": {"routing": "exit", "capacity": 1}, "closed": {"routing": "a"}}
    data = {
        "blocking": "Loss",
        "classes": {"open": {"max": 3}, "closed": {"population": 2}},
        "stations": {"a": {"rate": 2, "classes": own}, "b": {"rate": 1, "classes": back}},
    }
    network = pfqn.Network.from_dict(data)
    stations = pfqn.solve(network).stations
    assert sum(s.classes["closed"].queue_length for s in stations.values()) == pytest.approx(2)
    assert stations["b"].loss_rate > 0
    with pytest.raises(pfqn.ModelError, match="drop jobs of the closed class"):
        network.with_values({"stations.b.capacity": 2})
