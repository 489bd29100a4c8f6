"""Reading, solving and sweeping processes."""

import json
import math
import pickle
import random
import re
from fractions import Fraction

import numpy as np
import pytest

import pfqn
from pfqn import examples
from pfqn.cli import main
from tests.processes import birth_death, drawn, law_of, link


def solved_by(seed):
    """The methods that solve this process, each of which must give its law."""
    data = drawn(random.Random(seed))
    process, expected = pfqn.Process.from_dict(data), law_of(data)
    if expected is None:
        with pytest.raises(pfqn.NotApplicableError, match="closed sets"):
            pfqn.solve(process)
        return []
    (law, flows), results = expected, [pfqn.solve(process, own) for own in ("auto", "markov")]
    for result in results:
        assert result.exact
        assert {state: result.probability(state) for state in law} == pytest.approx(law, 1e-8)
        assert {k: own.rate for k, own in result.transitions.items()} == pytest.approx(flows, 1e-8)
        for i, own in enumerate(result.counts.values()):
            marginal = np.bincount([state[i] for state in law], list(law.values()))
            assert np.trim_zeros(own.distribution, "b") == pytest.approx(marginal, 1e-8)
            assert own.mean == pytest.approx(marginal @ np.arange(len(marginal)), 1e-8)
    return [own.method for own in results]


def test_both_methods_give_the_law_of_random_processes():
    assert 4 < [own for seed in range(6, 20) for own in solved_by(seed)].count("convolution") < 14


def test_a_large_ring_is_solved_by_the_form_that_was_proved():
    """With equal rates, a server is busy N / (N + M - 1) of the time."""
    moves = {
        a: {"rate": 2, "change": {a: -1, b: 1}} for a, b in zip("abcdef", "bcdefa", strict=True)
    }
    counts = {name: {"start": 500} for name in moves}
    result = pfqn.solve(pfqn.Process.from_dict({"counts": counts, "transitions": moves}))
    result = pickle.loads(pickle.dumps(result))
    assert result.product_form == "1, where a + b + c + d + e + f == 3000"
    assert result.transitions["c"].rate == pytest.approx(2 * 3000 / 3005, 1e-12)
    assert result.probability({"a": 0}) == pytest.approx(5 / 3005, 1e-12)


@pytest.mark.parametrize("gap", [Fraction(9, 10), Fraction(1, 10), Fraction(1, 10**12)])
def test_an_endless_queue_has_its_geometric_law(gap):
    result = pfqn.solve(birth_death(str(1 - gap), 1))
    assert result.counts["n"].mean == pytest.approx(float(1 / gap - 1), 1e-12)
    for n in (0, 7, 64, *[65, 66, 500] * (gap < 0.5)):
        assert result.probability([n]) == pytest.approx(float(gap * (1 - gap) ** n), 1e-10, 0)
    if gap > 1e-9:
        found = result.counts["n"].distribution
        assert found == pytest.approx(
            float(gap) * float(1 - gap) ** np.arange(len(found)), 1e-10, 0
        )
        assert found.sum() == pytest.approx(1, 1e-14)


def test_a_tail_that_turns_round_late_is_not_cut_early():
    hump = birth_death("1 if n < 100 or n > 600 else 4", 2)
    assert pfqn.solve(hump).counts["n"].mean == pytest.approx(601)
    with pytest.raises(pfqn.UnstableError):
        pfqn.solve(birth_death("1 if n < 1000 else 4", 2))


def test_endless_states_with_no_bound_on_the_tail_are_refused_and_a_max_cures_that():
    slow = birth_death("n + 1", "n + 3")
    with pytest.raises(pfqn.TooLargeError, match="`max`"):
        pfqn.solve(slow, max_memory="2MB")
    assert pfqn.solve(slow.with_values({"counts.n.max": 1})).counts["n"].mean == pytest.approx(0.2)
    with pytest.raises(pfqn.TooLargeError, match="endless"):
        pfqn.solve(pfqn.Process.from_function(0, lambda n: [(1, n + 1)]), max_memory="2MB")


def test_a_tail_is_cut_where_a_growing_rate_is_negligible_too():
    event = {"rate": "1.9**n", "change": {}}
    data = birth_death(1, 2).to_dict()
    data["transitions"]["event"] = event
    result = pfqn.solve(pfqn.Process.from_dict(data))
    assert result.transitions["event"].rate == pytest.approx(0.5 / (1 - 0.95))


@pytest.mark.parametrize(
    ("guard", "last"),
    [
        ("n**10 < 10**20 + 1", 101),
        ("1 - 0.5**n < 1", 120),
        ("2**n + 1 > 2**n", 120),
        ("(1 + 1e-20)**(n + 1) - 1", 120),
        ("n * (1 + 1e-25) <= 7", 7),
        ("sqrt(n) * sqrt(n) != 2", 2),
        ("sqrt(n)**2 <= n", 120),
        ("n / 49 * 49 == n", 120),
    ],
)
def test_no_guard_is_decided_by_rounding(guard, last):
    walk = birth_death(1, 1, 120).with_values({"transitions.up.when": guard})
    assert len(pfqn.generator(walk).states) == last + 1


def test_a_petri_net_is_summed_over_its_two_conserved_totals():
    net = pfqn.loads(examples.text("petri-net"))
    summed, chain = (pfqn.solve(net, own).transitions for own in ("convolution", "markov"))
    assert summed["join"].rate == pytest.approx(chain["join"].rate, 1e-9)


def test_a_rate_that_reads_two_counts_is_summed_by_their_conserved_total():
    moves = {}
    for name, room, rate in (("a", 4, 1), ("b", 3, 2)):
        share = f"({room} - {name}) / (7 - a - b)"
        moves[f"to_{name}"] = {"rate": f"3 * {share}", "when": 1, "change": {"hub": -1, name: 1}}
        moves[f"from_{name}"] = {"rate": rate, "when": 1, "change": {"hub": 1, name: -1}}
    counts = {"hub": {"start": 5}, "a": {"max": 4}, "b": {"max": 3}}
    data = {"parameters": {}, "counts": counts, "transitions": moves}
    found = pfqn.solve(pfqn.Process.from_dict(data), "convolution").transitions
    assert {name: own.rate for name, own in found.items()} == pytest.approx(law_of(data)[1])


def test_several_closed_sets_are_named():
    ruin = birth_death("n * (4 - n)", "n * (4 - n)", 4).with_values({"counts.n.start": 2})
    with pytest.raises(pfqn.NotApplicableError, match=r"2 closed sets.*n = 0.*n = 4"):
        pfqn.solve(ruin)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("transitions.up.change", {"m": 1}),
        ("transitions.up.change.n", 0.5),
        ("transitions.up.rate", -1),
        ("transitions.up.rate", "2.5 - n"),
        ("transitions.up.rate", "m"),
        ("transitions.up.when", "m < 3"),
        ("counts.n", {"start": 6, "max": 5}),
    ],
)
def test_bad_input_names_its_key(key, value):
    with pytest.raises(pfqn.ModelError, match=re.escape(key)):
        pfqn.solve(birth_death(1, 2, 5).with_values({key: value}))


@pytest.mark.parametrize("suffix", ["toml", "yaml", "json"])
def test_a_saved_process_opens_whole(suffix, tmp_path):
    batches = pfqn.loads(examples.text("geometric-batches"))
    for process in (link(), batches, birth_death("a", "min(n, c)", "K", K=4)):
        pfqn.save(process, path := tmp_path / f"process.{suffix}")
        assert pfqn.load(path) == process


def test_a_function_of_sequences_has_the_law_of_its_length():
    def moves(queue):
        yield from ((1, (*queue, job), "arrival") for job in "ab" if len(queue) < 3)
        yield from [(4, queue[1:], "service")] if queue else []

    process = pfqn.Process.from_function((), moves, {"jobs": len})
    for result in (pfqn.solve(process), pfqn.solve(process, digits=30)):
        found = [float(own) for own in result.counts["jobs"].distribution]
        assert found == pytest.approx(np.array([8, 4, 2, 1]) / 15)
        assert float(result.probability(("a", "b"))) == pytest.approx(1 / 30)
        assert float(result.transitions["arrival"].rate) == pytest.approx(2 * 14 / 15)
    assert pfqn.generator(process).matrix.shape == (15, 15)


def erlang_b(load, lines):
    terms = [load**n / math.factorial(n) for n in range(lines + 1)]
    return terms[-1] / sum(terms)


def test_a_sweep_gives_erlangs_loss_formula_and_marks_invalid_points():
    rows = pfqn.sweep(birth_death("a", "n", "K", K=1), {"a": [2, 5], "K": [3, 9, -1]}, workers=1)
    assert rows.column("status") == ["ok", "ok", "invalid"] * 2
    for row in (row for row in rows if row["K"] > 0):
        carried = row["a"] * (1 - erlang_b(row["a"], row["K"]))
        assert (row["n.mean"], row["up.rate"]) == pytest.approx((carried, carried))


def test_the_commands_take_a_process(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pfqn.save(birth_death(2, "n", "K", K=3), "lines.toml")

    def run(command):
        status = main([*command.split(), "lines.toml", "--format", "json"])
        return status, json.loads(capsys.readouterr().out or "null")

    carried = pytest.approx(2 * (1 - erlang_b(2, 3)))
    assert run("solve")[1]["counts"]["n"]["mean"] == carried
    assert run("sweep --vary K=1:3")[1][-1]["down.rate"] == carried
    for flags in ("", " --resume"):
        assert run(f"sweep --vary K=1:3 -o rows.json{flags}") == (0, None)
        assert json.loads((tmp_path / "rows.json").read_text())[-1]["n.mean"] == carried
    assert run("discover")[1]["formulas"] == {"n": "2**n/factorial(n)"}
    assert run("verify --general --weight 2**n/factorial(n)")[0] == 0
    assert run("verify --general --weight 2**n")[0] == 1
    assert run("classify")[0] == 3
