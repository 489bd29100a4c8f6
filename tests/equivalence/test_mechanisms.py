"""The ranking of the mechanisms, and the command `compare`."""

import json

import pytest

import pfqn
from pfqn.cli import main


def by_name(groups):
    return {name: group for group in groups for name in group.mechanisms}


def test_a_cycle_is_ranked_by_the_published_throughputs():
    loop = pfqn.cyclic([1, 1.2, 0.9, 1.1, 1.3], 6, 15, "RS-RD")
    groups = by_name(pfqn.compare_mechanisms(loop))
    assert groups["RS-RD"].mechanisms == ("BBS-SO", "BBS-O", "RS-RD", "RS-FD", "Stop")
    assert groups["BAS"].throughput == pytest.approx(0.8051404442)
    assert groups["RS-RD"].throughput == pytest.approx(0.7856629677)
    assert groups["BAS"].rank < groups["RS-RD"].rank < groups["BBS-SNO"].rank
    assert (groups["Loss"].status, groups["Loss"].rank) == ("undefined", None)


def test_mechanisms_that_deadlock_are_marked():
    groups = by_name(pfqn.compare_mechanisms(pfqn.central_server([3, 1, 2], 2, 4, "RS-RD")))
    assert [groups[name].status for name in ("RS-RD", "BAS", "RS-FD", "BBS-SNO")] == [
        "solved",
        "deadlocks",
        "deadlocks",
        "undefined",
    ]


def test_the_chains_group_what_no_identity_does():
    """The saturated station has no sender, so BBS-SNO takes no place that matters."""
    groups = by_name(pfqn.compare_mechanisms(pfqn.tandem([1, 2], 2, blocking="BAS")))
    assert groups["BBS-SNO"] is groups["RS-RD"]


def test_simulated_figures_are_ranked_only_where_their_intervals_part():
    loop = pfqn.cyclic([1, 1, 1], 9, 18, "BAS")
    groups = by_name(pfqn.compare_mechanisms(loop, "simulation", threads=1, precision=0.2))
    ranked = {group for group in groups.values() if group.rank}
    assert not any(group.exact for group in ranked)
    assert any(group.worst_rank > group.rank for group in ranked)
    for group in ranked:
        assert group.rank == 1 + sum(other.interval[0] > group.interval[1] for other in ranked)


def test_a_figure_with_no_interval_has_no_rank():
    group = by_name(
        pfqn.compare_mechanisms(pfqn.tandem([1] * 4, 2, blocking="BAS"), "decomposition")
    )
    assert (group["BAS"].rank, group["BAS"].exact) == (None, False)
    assert group["BAS"].throughput > 0


def test_the_command_answers_by_its_exit_status(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pfqn.save(pfqn.cyclic([1, 2, 3], 2, 4, "BAS"), "a.toml")
    pfqn.save(pfqn.cyclic([2, 3, 1], 3, 4, "RS-RD"), "b.yaml")
    pfqn.save(pfqn.cyclic([1, 2, 4], 2, 4, "BAS"), "c.json")
    assert main(["compare", "a.toml", "b.yaml", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["stations"]["s1"] == "s3"
    assert main(["compare", "a.toml", "c.json"]) == 1
    assert "Witness" in capsys.readouterr().out
    assert main(["compare", "a.toml", "c.json", "--by", "rules", "--format", "csv"]) == 3
    assert "Equivalent,undecided" in capsys.readouterr().out
    assert main(["compare", "a.toml"]) == main(["compare", "a.toml", "b.yaml", "--mechanisms"]) == 2
    main(["rewrite", "a.toml", "--compare", "b.yaml", "--format", "json"])
    assert json.loads(capsys.readouterr().out)["linked"]


def test_a_model_that_names_no_mechanism_can_be_ranked(tmp_path, capsys):
    text = pfqn.dumps(pfqn.cyclic([1, 2, 3], 2, 4, "BAS")).replace('blocking = "BAS"', "")
    (path := tmp_path / "a.toml").write_text(text)
    for layout in ("table", "csv", "json"):
        capsys.readouterr()
        assert main(["compare", str(path), "--mechanisms", "--format", layout]) == 0
    assert ["BAS"] in [row["mechanisms"] for row in json.loads(capsys.readouterr().out)]


def test_skip_is_ranked_with_the_others():
    """A job that skips the one other station is back at its own, and its service counts."""
    groups = by_name(pfqn.compare_mechanisms(pfqn.cyclic([1, 2], [2, 1], 2, "RS-RD")))
    # The first station never rests, and under RS-RD it works in vain a third of the time.
    assert groups["Skip"].throughput == pytest.approx(1)
    assert groups["RS-RD"].throughput == pytest.approx(2 / 3)
    assert groups["Skip"].rank == 1
