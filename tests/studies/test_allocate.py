import json
from itertools import product

import pytest

import pfqn
from pfqn.cli import main

LINE = pfqn.tandem([1.1, 0.9, 1.3, 1], 2, blocking="BAS")
FED = pfqn.tandem([1, 0.6, 1.4], 2, 0.7, "BAS", servers=[1, 2, 1])
STAR = pfqn.central_server([4, 1, 1, 0.3], [None, 3, 3, 3], 5, "RS-RD")
LOOP = pfqn.cyclic([1, 2, 0.8], 3, 5, "BBS-SO")
CASES = [
    (LINE, ["s2", "s3", "s4"], "s4"),
    (FED, ["s1", "s2", "s3"], "s3"),
    (STAR, ["s2", "s3", "s4"], "s1"),
    (LOOP, ["s1", "s2", "s3"], "s1"),
]


def enumerated(network, names, reference, total, **values):
    best = 0
    for split in (own for own in product(range(1, total), repeat=len(names)) if sum(own) == total):
        rooms = {f"stations.{name}.capacity": room for name, room in zip(names, split, strict=True)}
        try:
            result = pfqn.solve(network.with_values(rooms | values), "markov")
        except pfqn.ModelError:
            continue
        best = max(best, result.stations[reference].throughput)
    return best


@pytest.mark.parametrize(("network", "names", "reference"), CASES)
def test_the_best_split_is_that_of_enumeration(network, names, reference):
    found = pfqn.allocate(network, 11)
    assert (list(found.capacities), found.total, found.optimal) == (names, 11, True)
    assert found.throughput == pytest.approx(enumerated(network, names, reference, 11), rel=1e-8)
    assert pfqn.solve(found.network).stations[reference].throughput == pytest.approx(
        found.throughput
    )


@pytest.mark.parametrize(("network", "names", "reference"), CASES)
def test_the_least_total_is_that_of_enumeration(network, names, reference):
    best = {total: enumerated(network, names, reference, total) for total in range(3, 10)}
    target = 0.999 * max(best.values())
    found = pfqn.allocate(network, throughput=target)
    assert (found.met, found.optimal) == (True, True)
    assert found.total == min(total for total, own in best.items() if own >= target)
    assert found.throughput == pytest.approx(best[found.total])


def test_bounds_and_symmetry_spare_solves():
    assert "ruled out by bounds" in pfqn.allocate(LINE, 15).steps[0]
    assert int(pfqn.allocate(STAR, 8).steps[0].split()[0]) == 12  # of 21, with s2 and s3 alike


def test_a_rare_loss_is_met_as_the_formula_of_one_queue_says():
    least = next(k for k in range(1, 999) if 0.2 * 0.8**k / (1 - 0.8 ** (k + 1)) <= 1e-20)
    found = pfqn.allocate(pfqn.tandem([1], 3, 0.8), loss=1e-20)
    assert (found.capacities, found.optimal) == ({"s1": least}, True)


def test_the_best_population_of_a_cycle_is_half_its_room():
    loop = pfqn.cyclic([1, 1, 1], 4, 1, "BBS-SO")
    found = pfqn.allocate(loop, population=True)
    assert (found.population, found.capacities, found.optimal) == (6, {}, True)
    both = pfqn.allocate(LOOP, 7, population=True)
    names = list(LOOP.stations)
    best = max(enumerated(LOOP, names, "s1", 7, population=n) for n in range(1, 7))
    assert both.throughput == pytest.approx(best)
    # With no blocking, the throughput is N / (N + 2).
    free = pfqn.cyclic([1, 1, 1], None, 1)
    assert pfqn.allocate(free, throughput=0.9, population=range(1, 99)).population == 18


def test_an_impossible_target_reports_the_best():
    found = pfqn.allocate(LINE, 7, throughput=0.8)
    assert (found.met, found.optimal) == (False, True)
    assert found.throughput == pytest.approx(enumerated(*CASES[0], 7))
    found = pfqn.allocate(pfqn.tandem([1, 2], 1, blocking="BAS"), throughput=1.5)
    assert (found.met, found.throughput) == (False, pytest.approx(1, abs=0.01))
    assert "no capacity gives a throughput above 1" in found.steps


def test_a_long_line_is_searched_and_said_not_to_be_proved():
    line = pfqn.tandem([1.5] * 10 + [1, 1] + [1.5] * 10, 3, blocking="BAS")
    found = pfqn.allocate(line, 63, time_limit=10, workers=1)
    assert (found.optimal, found.exact, found.total) == (False, False, 63)
    assert "not proved optimal" in found.steps[-1]
    assert found.capacities["s12"] > 3
    even, better = (pfqn.solve(own, "simulation", precision=0.2) for own in (line, found.network))
    assert better.stations["s1"].throughput > 1.03 * even.stations["s1"].throughput


@pytest.mark.parametrize(
    ("network", "options", "words"),
    [
        (LINE, {}, "nothing to decide"),
        (LINE, {"total": 2}, "from 3"),
        (LINE, {"total": 9, "stations": ["s22"]}, "Did you mean"),
        (LINE, {"population": True}, "closed network"),
        (LOOP, {"loss": 0.1}, "open network"),
        (LOOP, {"total": 5}, "deadlock"),
        (pfqn.cyclic([1, 2], None, 9), {"total": 6 + 6}, "no mechanism"),
    ],
)
def test_a_bad_request_is_an_error(network, options, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.allocate(network, **options)


def test_the_command_saves_the_answer_and_exits_with_one_if_the_target_is_missed(tmp_path, capsys):
    source, saved = str(tmp_path / "line.toml"), str(tmp_path / "best.toml")
    pfqn.save(LINE, source)
    assert main(["allocate", source, "--total", "9", "--format", "json", "--save", saved]) == 0
    rooms = json.loads(capsys.readouterr().out)["capacities"]
    assert {name: pfqn.load(saved).stations[name].capacity for name in rooms} == rooms
    assert main(["allocate", source, "--total", "5", "--throughput", "0.85"]) == 1
    assert "not met" in capsys.readouterr().out


FIXED = {"distribution": "deterministic", "mean": 1}


def link(rate, **keys):
    station = {"arrival_rate": rate, "service": FIXED, "capacity": 3, "routing": "exit"}
    return pfqn.Network.from_dict({"stations": {"link": station | keys}})


@pytest.mark.parametrize(
    ("rate", "loss", "least"), [(0.5, 1e-3, 6), (0.5, 1e-6, 12), (0.5, 1e-9, 17), (0.9, 1e-6, 57)]
)
def test_a_link_with_a_fixed_time_gets_the_capacity_of_its_embedded_chain(rate, loss, least):
    found = pfqn.allocate(link(rate), loss=loss)
    assert (found.total, found.met, found.optimal) == (least, True, True)


def test_a_design_that_decomposition_chose_is_checked_by_simulation():
    """With a capacity of 7 the loss is 1.8e-4, and with 8 it is 5e-5."""
    found = pfqn.allocate(link(0.5), loss=1e-4, method="decomposition", workers=1)
    assert (found.total, found.met) == (8, True)
    behind = {"link": link(0.5).to_dict()["stations"]["link"] | {"routing": "end"}}
    behind["end"] = {"rate": 100, "routing": "exit"}
    network = pfqn.Network.from_dict({"stations": behind})
    found = pfqn.allocate(network, loss=1e-4, workers=1)
    assert (found.total, found.met, found.method) == (8, True, "simulation")
    assert "the next smaller design misses it" in found.steps
    with pytest.warns(pfqn.PfqnWarning, match="not verified"):
        found = pfqn.allocate(network, loss=1e-12, time_limit=2, workers=1)
    assert (found.met, found.verified) == (False, False)


def test_the_first_population_does_not_fix_the_method():
    stations = {"robot": {"service": FIXED, "routing": "mill"}}
    stations["mill"] = {"mean": 1, "routing": "robot"}
    loop = pfqn.Network.from_dict({"population": 1, "stations": stations})
    found = pfqn.allocate(loop, throughput=0.7, population=range(1, 6), workers=1)
    assert (found.population, found.met) == (2, True)
    assert found.throughput == pytest.approx(0.7311, abs=0.02)


@pytest.mark.parametrize(
    ("network", "options", "limit"),
    [
        (pfqn.split([3, 1, 2], 2, blocking="BAS"), {"throughput": 2.1}, "above 2"),
        (pfqn.split([9, 1, 2], 2, blocking="RS-RD"), {"throughput": 3.1}, "above 3"),
        (pfqn.tandem([1.1] * 30, 2, 1, "Loss"), {"throughput": 1.05}, "above 1"),
        (pfqn.merge([1, 5, 5], 2, [1, 1], "BAS"), {"loss": 0.4}, "below 0.5"),
        (pfqn.central_server([4, 1, 2], 4, 5, "RS-FD"), {"throughput": 2.5}, "above 2"),
    ],
)
def test_an_impossible_target_is_refused_with_its_limit_after_one_solve(network, options, limit):
    found = pfqn.allocate(network, **options)
    assert not found.met
    assert found.steps[0] == "1 allocations solved"
    assert found.steps[1].endswith(limit)


def lossy(**keys):
    station = {"rate": 1, "capacity": 3, "routing": "exit"} | keys
    return pfqn.Network.from_dict({"blocking": "Loss", "stations": {"a": station}})


@pytest.mark.parametrize(
    ("network", "options"),
    [
        (lossy(arrival_rate=0.5), {"throughput": 0.5}),
        (pfqn.cyclic([1, 2], None, 3), {"throughput": 1, "population": range(1, 99)}),
    ],
)
def test_a_limit_that_is_only_approached_is_not_met(network, options):
    with pytest.warns(pfqn.PfqnWarning, match="not verified"):
        found = pfqn.allocate(network, **options)
    assert (found.met, found.optimal, found.verified) == (False, False, False)


def test_rates_that_change_with_the_queue_do_not_end_the_search():
    """M/M/1/5 at a load of 0.9 loses 0.126, and a sixth place only slows it."""
    found = pfqn.allocate(lossy(arrival_rate=0.9, rate_factors=[1, 1, 1, 1, 1, 0.1]), loss=0.13)
    assert (found.met, found.total) == (True, 5)
    found = pfqn.allocate(lossy(arrival_rate=2, rate_factors="1 if n < 100 else 5"), loss=0.01)
    # From 99 on the weights are 0.4 ** k, and the 99 below them sum to 1.
    losses = [0.4**k / (1 + sum(0.4**j for j in range(k + 1))) for k in range(9)]
    assert found.total == 99 + next(k for k, loss in enumerate(losses) if loss <= 0.01)
