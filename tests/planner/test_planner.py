import json
import pickle
import subprocess
import sys

import pytest

import pfqn
from pfqn.results import ALL_MEASURES, MEASURES
from tests.networks import model
from tests.oracles import assert_close

STAR = pfqn.central_server([3, 1, 2], [3, 2, 3], 4, "RS-RD")


def test_auto_takes_mva_only_where_one_pass_is_enough():
    assert pfqn.solve(pfqn.cyclic([1, 2], population=3)).method == "mva"
    assert pfqn.solve(STAR).method == "convolution"
    assert pfqn.solve(STAR, "MVA").method == "mva"


@pytest.mark.parametrize(
    "arguments",
    [{"method": "mvaa"}, {"digits": 0}, {"threads": 0}, {"max_memory": "lots"}, {"seed": -1}],
)
def test_a_bad_argument_is_named(arguments):
    with pytest.raises(pfqn.ModelError, match=next(iter(arguments))):
        pfqn.solve(STAR, **arguments)


def test_a_path_is_not_a_network():
    with pytest.raises(pfqn.ModelError, match=r"pfqn\.load"):
        pfqn.solve("model.toml")


def test_memory_is_estimated_before_it_is_taken():
    network = pfqn.central_server([2, 1, 1], 5 * 10**8, 7 * 10**8, "RS-RD")
    with pytest.raises(pfqn.TooLargeError, match="GB, and max_memory is 1 GB"):
        pfqn.solve(network, max_memory="1GB")


def test_every_parameter_with_no_value_is_named():
    network = pfqn.cyclic(["mu", "2 * speed"], population="jobs_in", parameters={"sped": 1})
    with pytest.raises(pfqn.ModelError) as caught:
        pfqn.solve(network)
    keys = [fault.key for fault in caught.value.faults]
    assert keys == ["population", "stations.s1.rate", "stations.s2.rate"]
    assert "Did you mean 'sped'?" in str(caught.value)


def test_visits_stand_for_routing():
    stations = {
        "a": {"mean": 2, "visits": 1},
        "b": {"rate": 3, "visits": 3},
        "unused": {"rate": 1, "visits": 0},
    }
    result = pfqn.solve(pfqn.Network.from_dict({"population": 2, "stations": stations}))
    assert_close([s.throughput for s in result.stations.values()], [3 / 7, 9 / 7, 0])
    assert result.stations["unused"].distribution.tolist() == [1, 0, 0]


def test_one_named_class_is_solved_with_its_own_settings():
    data = STAR.to_dict() | {"population": None, "classes": {"web": {"population": 4}}}
    data["stations"]["s2"] = {"rate": 9, "classes": {"web": data["stations"]["s2"]}}
    station = pfqn.solve(pfqn.Network.from_dict(data)).stations["s2"]
    assert station.classes["web"].blocked == pfqn.solve(STAR).stations["s2"].blocked


@pytest.mark.parametrize("digits", [None, 20])
@pytest.mark.parametrize("method", ["mva", "convolution"])
def test_no_jobs_and_one_station(method, digits):
    empty = pfqn.solve(pfqn.cyclic([1, 2], population=0), method, digits)
    assert [getattr(empty.stations["s1"], measure) for measure in MEASURES] == [0] * 7
    assert empty.bottleneck is None
    alone = pfqn.solve(pfqn.cyclic([2], 3, 3, servers=2), method, digits).stations["s1"]
    assert (alone.throughput, alone.queue_length, list(alone.distribution)) == (4, 3, [0, 0, 0, 1])


def test_order_and_time_unit_change_only_what_they_should():
    for seed in range(25):
        data = model(seed, "reversible", ["RS-RD"], lambda capacities: sum(capacities) // 2)
        first = pfqn.solve(pfqn.Network.from_dict(data))
        stations = reversed(data["stations"].items())
        data["stations"] = {name: own | {"rate": own["rate"] * 1e9} for name, own in stations}
        for name, station in pfqn.solve(pfqn.Network.from_dict(data)).stations.items():
            assert_close(station.throughput, first.stations[name].throughput * 1e9)
            assert_close(station.blocked, first.stations[name].blocked)


def test_a_result_is_plain_data_and_can_be_pickled():
    result = pickle.loads(pickle.dumps(pfqn.solve(STAR)))
    data = json.loads(json.dumps(result.to_dict(distributions=True)))
    assert (data["exact"], data["product_form"], data["states"]) == (True, "PF4", None)
    assert data["stations"]["s2"].keys() == {*ALL_MEASURES, "waiting_time", "distribution"}
    assert result.probability({"s1": 4}) == result.probability({"s1": 0, "s2": 0}) == 0
    assert result.probability({}) == 1
    with pytest.raises(pfqn.ModelError, match="Did you mean 's1'"):
        result.probability({"S1": 1})


def test_importing_and_solving_load_no_heavy_library():
    script = (
        "import sys, pfqn; pfqn.solve(pfqn.cyclic([1, 2], 2, 3, 'BAS'));"
        "print(*{'scipy', 'sympy', 'mpmath', 'yaml', 'rtoml'} & sys.modules.keys())"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "\n"
