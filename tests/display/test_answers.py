"""What a result and a sweep show of themselves."""

import sys
from dataclasses import replace

import pytest

import pfqn
from pfqn import examples
from pfqn.cli import main

QUEUE = pfqn.tandem([2], capacities=3, arrival_rate=1)  # M/M/1/3 has the weights 8, 4, 2, 1
CYCLE = pfqn.cyclic([1, 1], population=1, names=["$x^$", "_y"])


@pytest.mark.parametrize("name", ["line", "web-service", "call-centre", "new-form"])
def test_print_shows_what_the_command_does(name, tmp_path, capsys):
    (path := tmp_path / "model.toml").write_text(examples.text(name))
    assert main(["solve", str(path)]) == 0
    assert capsys.readouterr().out.endswith(f"{pfqn.solve(pfqn.load(path))}\n")


def test_the_system_comes_first_in_the_unit_of_the_model():
    text = str(pfqn.solve(replace(QUEUE, time_unit="h")))
    assert text.index("all jobs") < text.index("\nstation")
    assert text.count("throughput (1/h)") == text.count("response time (h)") == 2


def test_a_data_frame_has_a_row_for_each_station():
    frame = pfqn.solve(QUEUE).to_pandas()
    assert list(frame.index) == ["s1"]
    expected = {"throughput": 14, "starved": 8, "queue_length": 11, "loss_rate": 1}
    assert {m: 15 * frame.loc["s1", m] for m in expected} == pytest.approx(expected)
    assert frame.loc["s1", "waiting_time"] == pytest.approx(11 / 14 - 1 / 2)
    assert frame.attrs["exact"]
    row = pfqn.solve(QUEUE, "simulation", precision=0.1).to_pandas().loc["s1"]
    assert row["throughput_low"] < row["throughput"] < row["throughput_high"]


def test_a_data_frame_can_have_a_row_for_each_class():
    classes = {"a": {"arrival_rate": 1}, "b": {"arrival_rate": 2}}
    stations = {"q": {"rate": 4, "routing": "exit", "classes": classes}}
    result = pfqn.solve(
        pfqn.Network.from_dict({"classes": {"a": {}, "b": {}}, "stations": stations})
    )
    assert list(result.to_pandas()["queue_length"]) == pytest.approx([3])
    lengths = dict(result.to_pandas(classes=True)["queue_length"])
    assert lengths == pytest.approx({("q", "a"): 1, ("q", "b"): 2})


def test_a_missing_pandas_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    for answer in (pfqn.solve(QUEUE), pfqn.sweep(CYCLE, {"population": [1]})):
        with pytest.raises(pfqn.NotApplicableError, match="pip install pandas"):
            answer.to_pandas()


def test_a_result_draws_its_shares_and_its_distribution():
    shares, chances = pfqn.solve(QUEUE).plot().axes
    assert [15 * bar.get_width() for bar in shares.patches] == pytest.approx([7, 0, 0, 8])
    assert list(15 * chances.lines[0].get_ydata()) == pytest.approx([8, 4, 2, 1])


def test_a_sweep_prints_and_draws_its_figures():
    rows = pfqn.sweep(CYCLE, {"population": [1, 3]})
    assert "0.750000" in str(rows)
    figure = rows.plot(measures="throughput")
    (axes,) = figure.axes
    assert axes.lines[0].get_xydata().ravel().tolist() == pytest.approx([1, 1 / 2, 3, 3 / 4])
    assert len(axes.get_legend().get_texts()) == 2
    assert figure._repr_png_().startswith(b"\x89PNG")  # as mathematics, the name would not parse
    with pytest.raises(pfqn.ModelError, match="Did you mean 'throughput'"):
        rows.plot(measures="thruput")


def test_a_process_has_a_data_frame_and_a_figure():
    moves = {"in": {"rate": 1, "change": {"x": 1}}, "out": {"rate": 2, "change": {"x": -1}}}
    result = pfqn.solve(pfqn.Process.from_dict({"counts": {"x": {"max": 3}}, "transitions": moves}))
    frame = result.to_pandas()
    assert [frame.loc["x", "mean"], frame.loc["out", "rate"]] == pytest.approx([11 / 15, 14 / 15])
    assert list(15 * result.plot().axes[0].lines[0].get_ydata()) == pytest.approx([8, 4, 2, 1])
