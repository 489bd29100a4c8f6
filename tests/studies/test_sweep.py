import csv
import json
import logging
import os
import signal
import subprocess
import sys
import threading
import time
from collections import Counter

import numpy as np
import pytest

import pfqn
from pfqn.cli import main
from pfqn.planner.solving import Solver
from pfqn.results import MEASURES
from pfqn.studies import workers
from tests.networks import model, valid, varied

pytestmark = pytest.mark.filterwarnings("ignore::pfqn.PfqnWarning")
LOOP = pfqn.cyclic(["mu", 1.2, 0.9, 1.1], 4, 9, "BAS", parameters={"mu": 1})
RATES = {"mu": np.linspace(0.5, 2, 120)}


def agrees(row, result, within=1e-9):
    found = [row[f"{name}.{measure}"] for name in result.stations for measure in MEASURES]
    exact = [getattr(own, measure) for own in result.stations.values() for measure in MEASURES]
    return found == pytest.approx(exact, rel=within, abs=1e-15)


def test_one_convolution_gives_what_the_chain_gives_at_each_population(monkeypatch):
    monkeypatch.setattr(workers.Workers, "solve", lambda *_: iter(()))
    forms = Counter()
    for network in valid(map(model, range(150))):
        for row in pfqn.sweep(network, {"population": range(1, 11)}):
            own = network.with_values({"population": row["population"]})
            assert agrees(row, pfqn.solve(own, "markov"), 1e-8), own.to_dict()
            forms[pfqn.solve(own).product_form] += 1
    assert forms.keys() >= {"BCMP", "PF1", "PF3", "PF4", "PF5"}


@pytest.mark.parametrize(
    ("network", "populations"),
    [
        (pfqn.cyclic([1e-3, 2, 1.5], None, 5, servers=["inf", 4, 1]), range(1, 2001)),
        (pfqn.central_server([1e6, 1e-6, 1, 2], [50, 300, 700, 9], 5, "RS-RD"), range(1, 1059)),
        (pfqn.cyclic([1, 2, 3], 40, 5, "BBS-SO"), range(80, 120)),
    ],
)
def test_far_apart_populations_keep_their_accuracy(network, populations):
    rows = pfqn.sweep(network, {"population": populations}, method="convolution")
    for row in rows[:: len(rows) // 9]:
        exact = pfqn.solve(network.with_values({"population": row["population"]}), "mva")
        assert agrees(row, exact, 1e-10)


def test_a_parameter_that_is_more_than_the_population_is_not_taken_for_it():
    network = pfqn.cyclic(["k", 1], None, "k", parameters={"k": 1})
    found = pfqn.sweep(network, {"k": range(1, 9)}).column("s2.utilization")
    assert found == pytest.approx([1 - 1 / sum(k**n for n in range(k + 1)) for k in range(1, 9)])


def test_a_chain_that_is_made_from_two_others_is_the_same_chain():
    reused = 0
    for network in valid(varied(seed, classes=1) for seed in range(70)):
        solver, key = Solver(), f"stations.{next(iter(network.stations))}.rate"
        for rate in (0.7, 1.1, 0.3, 4):
            own = network.with_values({key: rate})
            try:
                exact = pfqn.solve(own, "markov", max_memory="1MB").stations.columns
            except pfqn.PfqnError:
                break
            for measure, found in solver(own, method="markov").stations.columns.items():
                assert found == pytest.approx(exact[measure], rel=1e-8, abs=1e-13)
        reused += solver.chain_cache.reused
    assert reused > 50


def test_a_parameter_in_the_routing_makes_a_new_chain():
    routing = [[0, "p / 4", "1 - p / 4"], [0, 0, 1], [1, 0, 0]]
    network = pfqn.Network.from_arrays(routing, ["p", 1, 2], 2, 3, "BBS-SO", parameters={"p": 1})
    for row in pfqn.sweep(network, {"p": [1, 2, 3]}, method="markov"):
        assert agrees(row, pfqn.solve(network.with_values({"p": row["p"]}), "markov"))


def test_a_point_that_fails_is_a_row_with_its_reason():
    rows = pfqn.sweep(LOOP, {"population": [15, 16, 17], "mu": [1, 2]})
    assert rows.column("status") == ["ok"] * 2 + ["deadlock"] * 2 + ["invalid"] * 2
    assert "do not fit" in rows[-1]["reason"]
    assert rows[-1]["s1.throughput"] is None
    assert rows.to_pandas().shape == (6, 6 + 4 * len(MEASURES))
    rows = pfqn.sweep(pfqn.tandem([1], None, 0.5), {"stations.s1.arrival_rate": [0.75, 1.5]})
    assert (rows[0]["s1.queue_length"], rows[1]["status"]) == (pytest.approx(3), "unstable")


@pytest.mark.parametrize(
    ("vary", "options", "words"),
    [
        ({"nu": [1]}, {}, "no parameter"),
        ({"stations.s1.capacty": [1, 2]}, {}, "Did you mean 'capacity'"),
        ({"mu": []}, {}, "no values"),
        ({"mu": range(2000), "population": range(2000)}, {}, "more than 1,000,000"),
        ({"mu": [1]}, {"method": "markow"}, "Did you mean"),
        ({"mu": [1]}, {"resume": True}, "no output"),
    ],
)
def test_a_bad_sweep_is_an_error(vary, options, words):
    with pytest.raises(pfqn.ModelError, match=words):
        pfqn.sweep(LOOP, vary, **options)


def test_bounds_are_swept():
    network = pfqn.cyclic(["mu", 1, 2], 2, 4, "RS-RD", parameters={"mu": 1})
    rows = pfqn.sweep(network, {"mu": [1, 2, 3]}, method="bounds", metrics=["throughput"])
    for row, exact in zip(rows, pfqn.sweep(network, {"mu": [1, 2, 3]}), strict=True):
        assert row["s1.throughput_low"] <= exact["s1.throughput"] <= row["s1.throughput_high"]


def test_local_processes_give_the_same_rows(monkeypatch):
    alone = pfqn.sweep(LOOP, RATES, workers=1).column("s2.queue_length")
    monkeypatch.setattr(workers, "_WORTH_PROCESSES", -1)
    monkeypatch.setattr(workers, "solve_point", None)  # this process solves none
    assert pfqn.sweep(LOOP, RATES, workers=2).column("s2.queue_length") == pytest.approx(alone)


@pytest.mark.filterwarnings("ignore")
def test_a_cluster_finishes_the_sweep_though_a_worker_dies(tmp_path):
    from distributed import Client, LocalCluster

    settings = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    path, vary, killed = tmp_path / "rows.csv", {"mu": np.linspace(0.5, 2, 600)}, []
    with LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster:
        with Client(cluster) as client:
            victim = min(client.run(os.getpid).values())

            def kill():
                deadline = time.monotonic() + 60
                while not path.exists() and time.monotonic() < deadline:
                    time.sleep(0.01)
                os.kill(victim, signal.SIGKILL)
                killed.append(len(path.read_text().splitlines()))

            killer = threading.Thread(target=kill)
            killer.start()
            rows = pfqn.sweep(LOOP, vary, client=client, output=path)
            killer.join()
        found = pfqn.allocate(LOOP, 12, ["s1", "s2"], scheduler=cluster.scheduler_address)
    assert killed[0] < 600
    assert rows.column("mu") == vary["mu"].tolist()
    assert all(agrees(row, pfqn.solve(LOOP.with_values({"mu": row["mu"]}))) for row in rows[::20])
    assert found.capacities == pfqn.allocate(LOOP, 12, ["s1", "s2"]).capacities


def test_a_killed_sweep_goes_on_with_nothing_lost_or_repeated(tmp_path, capsys):
    source, path = str(tmp_path / "loop.toml"), tmp_path / "rows.csv"
    journal = tmp_path / "rows.csv.journal"
    pfqn.save(LOOP, source)
    command = ["sweep", source, "--vary", "mu=0.01:3:0.01", "-o", str(path), "--workers", "1"]
    with subprocess.Popen([sys.executable, "-m", "pfqn", *command]) as process:
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 5):
            time.sleep(0.01)
        process.kill()
    before = journal.read_text().split("\n")[:-1]
    assert 5 < len(before) < 300
    with journal.open("a") as stream:
        stream.write('["half a li')
    assert main(command) == 2
    assert main([*command, "--resume", "--set", "population=8"]) == 2
    assert "unfinished" in capsys.readouterr().err
    assert main([*command, "--resume"]) == 0
    after = journal.read_text().splitlines()
    assert (after[: len(before)], len(after)) == (before, 302)
    rows = list(csv.DictReader(path.read_text().splitlines()))
    assert [float(row["mu"]) for row in rows] == [k / 100 for k in range(1, 301)]
    exact = pfqn.solve(LOOP.with_values({"mu": 0.02})).stations["s3"].throughput
    assert float(rows[1]["s3.throughput"]) == pytest.approx(exact)


def test_the_command_gives_a_table_json_and_a_plot(tmp_path, capsys):
    source, plot = str(tmp_path / "loop.toml"), tmp_path / "curves.svg"
    pfqn.save(LOOP, source)
    command = ["sweep", source, "--vary", "population=14:16", "--vary", "blocking=BAS,RS-RD"]
    assert main([*command, "--plot", str(plot)]) == 0
    assert capsys.readouterr().out.splitlines()[-2].split()[:3] == ["16", "BAS", "deadlock"]
    assert "blocking = RS-RD" in plot.read_text()
    assert main([*command, "--format", "json", "--stations", "s2", "--metrics", "blocked"]) == 0
    assert list(json.loads(capsys.readouterr().out)[0])[-2:] == ["exact", "s2.blocked"]
    assert main([*command, "--vary", "mu=3:1"]) == 2


def test_a_device_gets_the_rows_once_and_no_journal(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with subprocess.Popen(["cat", str(pipe)], stdout=subprocess.PIPE) as reader:
        pfqn.sweep(LOOP, {"mu": [1, 2, 3]}, output=pipe)
        assert len(reader.stdout.readlines()) == 4
    assert list(tmp_path.iterdir()) == [pipe]
