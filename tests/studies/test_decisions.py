"""Places and servers, the model as given, and the gain."""

import json
import math
import random
from itertools import product
from pathlib import Path

import pytest

import pfqn
from benchmarks.line_families import network_of
from pfqn.cli import main
from pfqn.errors import TimeLimitError
from pfqn.numerics.budget import Budget
from pfqn.structure.view import View
from pfqn.studies.decisions import Places, Servers
from pfqn.studies.fluid_lines import FluidDesigns
from pfqn.studies.pairing import finite_line, ratio_of, side_by_side, throughput_ratios

SHARED = Path(__file__).parents[3] / "shared" / "lines"
FAILING = network_of(
    [
        {"rate": 1.1, "mtbf": 50, "mttr": 5},
        {"rate": 0.5, "servers": 2, "waiting_room": 0},
        {"rate": 1.2, "mtbf": 30, "mttr": 4, "waiting_room": 4},
    ]
)


def machine(cycle, places=3, **keys):
    return {
        "service": {"distribution": "deterministic", "mean": cycle},
        "waiting_room": places,
    } | keys


PLANT = network_of(
    [machine(0.7), machine(1, mtbf=60, mttr=6), machine(1, mtbf=60, mttr=6), machine(0.7)]
)


def erlang_b(servers, load):
    return (
        load**servers
        / math.factorial(servers)
        / sum(load**k / math.factorial(k) for k in range(servers + 1))
    )


def erlang_c(servers, load):
    lost = erlang_b(servers, load)
    return lost / (1 - load / servers * (1 - lost))


def stay(servers, arrivals, rate):
    """The mean response time of M/M/c."""
    if servers * rate <= arrivals:
        return math.inf
    return 1 / rate + erlang_c(servers, arrivals / rate) / (servers * rate - arrivals)


def queue(**keys):
    return pfqn.Network.from_dict({"stations": {"desk": {"mean": 1, "routing": "exit"} | keys}})


def test_places_leave_out_the_servers_and_are_shared_as_by_enumeration():
    def throughput(first):
        rooms = {"stations.m2.capacity": 2 + first, "stations.m3.capacity": 5 - first}
        return pfqn.solve(FAILING.with_values(rooms)).stations["m3"].throughput

    best = max(range(5), key=throughput)
    found = pfqn.allocate(FAILING, places=4)
    assert (found.places, found.total, found.optimal) == ({"m2": best, "m3": 4 - best}, 4, True)
    assert found.capacities == {"m2": 2 + best, "m3": 5 - best}
    assert (found.before.places, found.before.network) == ({"m2": 0, "m3": 4}, FAILING)
    assert found.before.throughput == pytest.approx(throughput(0))
    assert found.gain == pytest.approx(throughput(best) / throughput(0) - 1)
    assert (found.gain_measure, found.gain_interval) == ("throughput", None)
    assert pfqn.allocate(FAILING, places=True).places == found.places
    assert pfqn.allocate(FAILING, places=0).throughput < found.before.throughput


@pytest.mark.parametrize("seed", range(6))
def test_servers_of_a_network_that_loses_nothing_minimize_its_response_time(seed):
    rng = random.Random(seed)
    rates = [round(rng.uniform(0.6, 3), 2) for _ in range(3)]
    fewest = [int(2 / rate) + 1 for rate in rates]
    times = {
        split: sum(stay(own, 2, rate) for own, rate in zip(split, rates, strict=True))
        for split in product(range(1, 10), repeat=3)
    }
    best = {
        total: min(own for split, own in times.items() if sum(split) == total)
        for total in range(sum(fewest), sum(fewest) + 5)
    }
    network, total = pfqn.tandem(rates, arrival_rate=2, servers=fewest), sum(fewest) + 3
    found = pfqn.allocate(network, servers=total)
    assert (sum(found.servers.values()), found.optimal) == (total, True)
    assert found.response_time == pytest.approx(best[total])
    assert found.gain_measure == "response_time"
    assert found.gain == pytest.approx(1 - best[total] / best[sum(fewest)])
    least = pfqn.allocate(network, servers=True, response_time=1.0001 * best[total])
    assert (least.total, least.met, least.optimal) == (total, True, True)


def test_the_fewest_lines_for_a_loss_are_those_of_erlang_b():
    found = pfqn.allocate(queue(arrival_rate=30, waiting_room=0), servers=True, loss=0.01)
    assert found.servers == {"desk": next(c for c in range(1, 99) if erlang_b(c, 30) <= 0.01)}
    assert found.loss == pytest.approx(erlang_b(found.total, 30))


def test_jobs_that_abandon_are_lost():
    """With a patience like the service, the jobs present are Poisson."""

    def lost(servers):
        return (
            sum((n - servers) * math.exp(-8) * 8**n / math.factorial(n) for n in range(servers, 80))
            / 8
        )

    found = pfqn.allocate(queue(arrival_rate=8, patience=1), servers=True, loss=0.02)
    assert found.total == next(c for c in range(1, 99) if lost(c) <= 0.02)
    assert found.loss == pytest.approx(lost(found.total))


def test_a_model_that_is_overloaded_as_given_still_gets_its_servers():
    found = pfqn.allocate(queue(arrival_rate=4), servers=True, response_time=1.2)
    assert found.total == next(c for c in range(1, 99) if stay(c, 4, 1) <= 1.2)
    assert (found.before.throughput, found.gain) == (None, None)
    assert "unstable" in found.before.reason


def test_a_throughput_is_sought_within_a_response_time():
    line = pfqn.tandem([1, 1, 1], 1, blocking="BAS")

    def meets(first, second):
        rooms = {"stations.s2.waiting_room": first, "stations.s3.waiting_room": second}
        system = pfqn.solve(line.with_values(rooms)).system
        return system.throughput >= 0.7 and system.response_time <= 5.9

    found = pfqn.allocate(line, places=True, throughput=0.7, response_time=5.9)
    least = min(sum(own) for own in product(range(6), repeat=2) if meets(*own))
    assert (found.total, found.met) == (least, True)
    assert meets(*found.places.values())


@pytest.mark.parametrize(
    ("network", "options", "limit"),
    [
        (PLANT, {"places": True, "throughput": 0.92}, "above 0.909091"),
        (queue(arrival_rate=4), {"servers": True, "throughput": 5}, "above 4"),
        (
            queue(arrival_rate=4),
            {"servers": True, "response_time": 0.9},
            "below 1, the time in service",
        ),
    ],
)
def test_a_target_beyond_the_machines_is_missed_with_its_limit(network, options, limit):
    found = pfqn.allocate(network, **options)
    assert (found.met, found.steps[1][-len(limit) :]) == (False, limit)


@pytest.mark.parametrize(
    ("network", "options", "words"),
    [
        (FAILING, {"places": -1}, "places: -1 is not allowed"),
        (FAILING, {"places": 3, "servers": 4}, "together with `places`"),
        (FAILING, {"places": 3, "stations": ["m1"]}, "no job ever waits before m1"),
        (FAILING, {"servers": 2}, "from 3"),
        (FAILING, {"servers": True, "response_time": 0}, "positive number"),
        (queue(arrival_rate=4), {"servers": 4}, "at least 5"),
        (queue(arrival_rate=0.5), {"places": True}, "desk has no limit"),
        (pfqn.cyclic([1, 2], None, 2), {"population": [1, 2], "response_time": 3}, "throughput"),
    ],
)
def test_a_bad_request_names_its_argument(network, options, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.allocate(network, **options)


def test_designs_without_a_model_of_their_own_are_decomposed_as_their_models_are():
    rng, view = random.Random(0), View(PLANT)
    for kind, low in ((Places, 0), (Servers, 1)):
        decision = kind.among(view, None)
        designs = FluidDesigns.of(decision, view)
        for _ in range(8):
            split = tuple(rng.randint(low, 9) for _ in decision.chosen)
            system = pfqn.solve(PLANT.with_values(decision.point(split)), "decomposition").system
            found = designs.outcome(split).figures()
            assert found["m4.throughput"] == pytest.approx(system.throughput, rel=1e-4)
            assert found["response_time"] == pytest.approx(system.response_time, rel=1e-3)


@pytest.mark.parametrize("measure", ["throughput", "response_time"])
def test_the_interval_of_a_paired_ratio_covers_that_of_the_chains(measure):
    other = FAILING.with_values({"stations.m2.waiting_room": 1, "stations.m3.waiting_room": 3})
    exact = [getattr(pfqn.solve(own).system, measure) for own in (other, FAILING)]
    plans, errors = [finite_line(own, Budget.of(1)) for own in (other, FAILING)], []
    for seed in range(40):
        ratio = ratio_of(*next(side_by_side(plans, seed, 0.01)), measure)
        errors.append(abs(ratio.value - exact[0] / exact[1]) / ratio.half_width)
    assert sum(own <= 1 for own in errors) >= 35
    assert max(errors) > 0.5


def test_the_places_of_a_plant_go_between_its_two_slow_machines():
    found = pfqn.allocate(PLANT, places=True, precision=0.03, workers=1)
    assert (found.total, found.method, found.optimal) == (9, "simulation", False)
    assert found.places["m3"] >= 8
    assert "common random numbers" in found.steps[1]
    before, after = (
        pfqn.solve(own, "simulation", seed=5, precision=0.004).system.throughput
        for own in (PLANT, found.network)
    )
    low, high = found.gain_interval
    assert low - 0.001 < after / before - 1 < high + 0.001
    assert high - low < found.intervals["throughput"][1] / found.intervals["throughput"][0] - 1


def test_a_target_for_a_plant_is_cleared_by_the_interval_that_is_shown():
    found = pfqn.allocate(PLANT, places=True, throughput=0.88, precision=0.03, workers=1)
    assert (found.met, found.verified) == (True, True)
    assert 0.88 <= found.intervals["throughput"][0] < 0.886


def test_a_line_with_scrap_is_compared_by_the_general_simulator():
    line = FAILING.with_values({"stations.m1.routing": {"m2": 0.9, "exit": 0.1}})
    found = pfqn.allocate(line, places=1, method="simulation", precision=0.1, workers=1)
    exact = [pfqn.solve(own).system.throughput for own in (found.network, line)]
    assert found.gain_interval[0] < exact[0] / exact[1] - 1 < found.gain_interval[1]


def test_the_command_shows_the_model_beside_the_proposal(tmp_path, capsys):
    source = tmp_path / "line.csv"
    source.write_text("machine,mean [s],buffer after\na,1,0\nb,1,4\nc,1,\n")
    assert main(["allocate", str(source)]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "station as given places b 0 2 c 4 2 Time unit: s" in text
    assert main(["allocate", str(source), "--servers", "4", "--format", "json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (sum(found["servers"].values()), found["before"]["total"]) == (4, 3)
    assert main(["allocate", str(source), "--places", "2", "--format", "csv"]) == 0
    header, row, _ = (own.split(",") for own in capsys.readouterr().out.splitlines())
    cells = dict(zip(header, row, strict=True))
    assert [cells[key] for key in ("station", "capacity", "places", "places_before")] == [*"b210"]


def test_the_command_compares_with_the_population_of_the_file(tmp_path, capsys):
    source = str(tmp_path / "loop.toml")
    pfqn.save(pfqn.cyclic([1, 1, 1], 4, 2, "BBS-SO"), source)
    assert main(["allocate", source, "--population", "--format", "json"]) == 0
    before = json.loads(capsys.readouterr().out)["before"]
    assert (before["population"], before["throughput"]) == (2, pytest.approx(2 / 4))


@pytest.mark.skipif(not SHARED.exists(), reason="the published lines are absent")
def test_a_published_line_gains_from_moving_its_places():
    line = pfqn.load(SHARED / "line-a.csv")
    found = pfqn.allocate(line, places=True, precision=0.03, workers=1)
    assert (found.total, found.before.throughput) == (285, pytest.approx(1.687, rel=0.005))
    assert found.gain_interval[0] > 0.003


def in_time(servers, load, within):
    """In M/M/c with a mean service of 1."""
    if servers <= load:
        return 0
    return 1 - erlang_c(servers, load) * math.exp((load - servers) * within)


@pytest.mark.parametrize(
    ("load", "share", "within"), [(3, 0.8, 0.1), (20, 0.95, 0), (100, 0.8, 0.05)]
)
def test_the_fewest_servers_for_a_service_level_are_those_of_erlang_c(load, share, within):
    found = pfqn.allocate(queue(arrival_rate=load), service_level=share, within=within)
    least = next(c for c in range(1, 140) if in_time(c, load, within) >= share)
    assert (found.servers, found.met, found.optimal) == ({"desk": least}, True, True)
    assert found.service_level == pytest.approx(in_time(least, load, within))


def test_a_service_level_holds_at_each_station():
    network = pfqn.tandem([1, 0.25], arrival_rate=3, servers=[4, 13])
    found = pfqn.allocate(network, servers=True, service_level=0.9, within=0.5)
    cases = {"s1": (3, 0.5), "s2": (12, 0.125)}
    assert found.servers == {
        name: next(c for c in range(1, 99) if in_time(c, *own) >= 0.9)
        for name, own in cases.items()
    }
    assert found.before.service_level == pytest.approx(in_time(13, 12, 0.125))


def test_a_job_that_abandons_is_not_served_in_time():
    """With a patience like the service, the jobs that an arrival finds are Poisson."""
    found = pfqn.allocate(queue(arrival_rate=8, patience=1), service_level=0.7, within=0)
    at_once = [sum(math.exp(-8) * 8**n / math.factorial(n) for n in range(c)) for c in range(30)]
    assert found.total == next(c for c, own in enumerate(at_once) if own >= 0.7)
    assert found.service_level == pytest.approx(at_once[found.total])


def test_a_simulated_service_level_is_cleared_by_its_interval():
    """The service is all but exponential, and has no chain."""
    service = {"distribution": "gamma", "mean": 1, "shape": 1.001}
    network = queue(arrival_rate=3).with_values({"stations.desk.service": service})
    found = pfqn.allocate(network, service_level=0.75, within=0.1, precision=0.03, workers=1)
    low, high = found.intervals["service_level"]
    assert (found.total, found.met, found.optimal) == (5, True, False)
    assert 0.75 < low < in_time(5, 3, 0.1) < high


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"service_level": 0.8}, "within: a service level is a share and a time"),
        ({"within": 3, "servers": 5}, "service_level: a service level"),
        ({"service_level": 80, "within": 1}, "0.8 for 80%"),
        ({"service_level": 0.8, "within": -1}, "within: -1 is not allowed"),
    ],
)
def test_a_bad_service_level_names_its_argument(options, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.allocate(queue(arrival_rate=3), **options)


def test_a_capacity_limits_the_servers_of_its_station():
    line = pfqn.tandem([5, 0.2, 1], [None, 2, 4], blocking="BAS")
    found = pfqn.allocate(line, servers=6, stations=["s2", "s3"])
    assert (found.servers, found.optimal) == ({"s2": 2, "s3": 4}, True)
    assert not pfqn.allocate(line, servers=True, stations=["s2", "s3"], throughput=0.5).met
    with pytest.raises(pfqn.ModelError, match="room for the jobs on only 6"):
        pfqn.allocate(line, servers=7, stations=["s2", "s3"])


def test_the_gain_of_a_line_with_planned_stops_allows_for_the_cycle_that_a_run_cuts_short():
    """The second machine is quicker and never fails, so no buffer changes the throughput."""
    up, down = ({"distribution": "deterministic", "mean": own} for own in (1000, 500))
    line = network_of([machine(1, failures=[{"up": up, "down": down}]), machine(0.5)])
    found = pfqn.allocate(line, places=1, precision=0.1, workers=1)
    assert found.gain_interval[0] < 0 < found.gain_interval[1]
    assert found.intervals["throughput"][0] < 2 / 3 < found.intervals["throughput"][1]


def long_line(size):
    rng = random.Random(0)
    return network_of([machine(rng.uniform(0.8, 1.2), 6, mtbf=100, mttr=8) for _ in range(size)])


def test_a_long_line_gains_from_few_decompositions():
    given = long_line(70)
    found = pfqn.allocate(given, places=True, method="decomposition")
    assert found.total == 69 * 6
    assert int(found.steps[0].split()[0]) < 20
    plans = [finite_line(own, Budget.of()) for own in (given, found.network)]
    _, ratio = throughput_ratios(plans, 1, 5e7, 2)
    assert ratio.value - ratio.half_width > 1.005


def test_with_no_time_for_any_design_the_model_stays_as_given(monkeypatch):
    def too_slow(*_):
        raise TimeLimitError("Too slow.")

    monkeypatch.setattr(FluidDesigns, "outcome", too_slow)
    given = long_line(70)
    with pytest.warns(pfqn.PfqnWarning, match="stays as given"):
        found = pfqn.allocate(given, places=True, time_limit=1e-6)
    assert set(found.places.values()) == {6}
    assert (found.throughput, found.gain, found.optimal) == (None, None, False)
    assert "ran out of time" in str(found)
    assert "None" not in str(found)
    assert json.dumps(found.to_dict())
