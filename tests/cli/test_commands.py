import csv
import io
import json
import subprocess
import sys

import pytest

import pfqn
from pfqn import examples
from pfqn.cli import main
from tests.oracles import assert_equals_chain
from tests.samples import LOOP


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pfqn.save(pfqn.Network.from_dict(LOOP), "loop.toml")

    def run(command):
        status = main(command.split())
        return status, *capsys.readouterr()

    return run


def test_the_table_names_the_method_the_form_and_the_bottleneck(run):
    status, out, err = run("solve loop.toml")
    # `a` holds 1, 2 or 3 jobs with odds 1 : 2 : 4, and is refused while it holds 1.
    assert (status, err) == (0, "")
    assert all(part in out for part in ("convolution (exact)", "PF1", "a (85.7% utilized)"))


def test_json_and_csv_carry_the_same_figures(run):
    data = json.loads(run("solve loop.toml --format json --distributions")[1])
    assert data["stations"]["a"]["distribution"] == pytest.approx([0, 1 / 7, 2 / 7, 4 / 7])
    rows = list(csv.DictReader(io.StringIO(run("solve loop.toml --format CSV --distributions")[1])))
    assert float(rows[0]["throughput"]) == data["stations"]["a"]["throughput"]
    assert (float(rows[0]["p3"]), rows[0]["p4"]) == (pytest.approx(4 / 7), "0")


def test_digits_are_printed_in_full(run):
    data = json.loads(run("solve loop.toml --digits 30 --format json")[1])
    assert data["stations"]["a"]["throughput"] == "0." + "857142" * 4 + "857143"


def test_set_changes_parameters_and_keys(run):
    settings = "--set population=1 --set stations.a.mean=t --set t=1/4 --set stations.b.rate=4"
    data = json.loads(run(f"solve loop.toml --format json {settings}")[1])
    assert data["stations"]["a"]["throughput"] == pytest.approx(2)


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("solve none.toml", 2, "none.toml: the file cannot be read"),
        (
            "solve loop.toml --set population=7",
            2,
            "loop.toml: population: the network can deadlock",
        ),
        ("solve loop.toml --set mu=1", 2, "no parameter or key 'mu'"),
        ("solve loop.toml --set population", 2, "NAME=VALUE"),
        ("solve loop.toml --format xml", 2, "invalid choice"),
        ("solve loop.toml -o no/folder.txt", 2, "cannot be written"),
        ("solve loop.toml --max-memory 10", 3, "max_memory"),
        (
            "solve loop.toml --set stations.a.service.mean=1 --set stations.a.service.scv=2"
            " --method mva",
            3,
            "not exponential",
        ),
        ("convert loop.toml out.txt", 2, "names no format"),
        ("example pallet", 2, "Did you mean 'pallet-loop'"),
    ],
)
def test_a_failure_has_its_exit_status_and_a_message(run, command, status, message):
    found, out, err = run(command)
    assert (found, out) == (status, "")
    assert message in err


def test_classify_shows_how_near_a_miss_is(run):
    run("example pallet-loop --set population=18 -o pallets.yaml")
    status, out, _ = run("classify pallets.yaml")
    assert status == 0
    assert "6 holes, but the smallest capacity is 5; it would hold with 19 jobs" in out
    assert json.loads(run("classify pallets.yaml --format json")[1])["forms"] == []
    assert (
        "PF2,no more holes than the smallest capacity,false"
        in run("classify pallets.yaml --format csv")[1]
    )


def test_convert_goes_round_all_formats(run):
    run("convert loop.toml loop.yaml")
    run("convert loop.yaml -o loop.json")
    assert run("convert loop.json")[1] == pfqn.dumps(pfqn.Network.from_dict(LOOP))


@pytest.mark.parametrize(
    ("name", "form"), [("cpu-disks", "PF4"), ("pallet-loop", "PF2"), ("window-link", "PF7")]
)
def test_an_example_is_listed_and_solved_rightly(run, name, form):
    assert name in run("example")[1]
    network = pfqn.loads(run(f"example {name}")[1])
    assert pfqn.solve(network).product_form == form
    assert_equals_chain(pfqn.solve(network), network)


def test_names_stay_text(run):
    pfqn.save(pfqn.cyclic([1, 2], population=1, names=["=1+1", "\x1b[2J\u202e"]), "odd.toml")
    table, sheet = run("solve odd.toml")[1], run("solve odd.toml --format csv")[1]
    assert [row[0] for row in csv.reader(io.StringIO(sheet))][1:] == ["'=1+1", "\\x1b[2J\\u202e"]
    assert table.isascii()
    assert "\x1b" not in table + run("classify odd.toml")[1]


def test_a_model_is_read_from_a_pipe_and_warnings_go_to_standard_error():
    text = examples.text("qrf-table3").replace('"1/15"', "0.0667")
    command = [sys.executable, "-m", "pfqn", "solve", "-", "--format", "json"]
    done = subprocess.run(command, input=text.encode("utf-16"), capture_output=True, check=True)
    assert 0.6935 <= json.loads(done.stdout)["stations"]["queue4"]["occupancy"] <= 0.6957
    assert done.stderr.startswith(b"warning: standard input: stations.hub.routing")
