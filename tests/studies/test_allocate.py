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
