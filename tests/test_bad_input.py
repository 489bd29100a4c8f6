"""Damaged input, and each stated limit in a process with little memory and time."""

import re
import subprocess
import sys

import pytest

from tests.fuzz import samples, survives

CAPPED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (3 << 29, 3 << 29))
resource.setrlimit(resource.RLIMIT_CPU, (15, 15))
from pfqn.cli import main
sys.exit(main(sys.argv[1:]))
"""
STATION = 'population = 1\n[stations.a]\nrouting = "a"\nrate = '
LAUGHS = "".join(f"a{k + 1}: &a{k + 1} [{', '.join([f'*a{k}'] * 9)}]\n" for k in range(12))
ENTITIES = "".join(f'<!ENTITY a{k + 1} "{f"&a{k};" * 9}">' for k in range(12))


@pytest.mark.parametrize(
    "kind", ["expression", "toml", "yaml", "json", "jmva", "jsimg", "csv", "xlsx", "process"]
)
def test_damaged_input_gives_a_model_or_a_pfqn_error(kind):
    texts = samples()[kind]
    assert 0 < sum(survives(kind, texts, seed) for seed in range(250)) < 250


def line_of(size):
    return "name,rate,capacity\n" + "".join(f"s{i},1,3\n" for i in range(size))


LIMITS = {
    "size.toml": (lambda: "#" * (65 << 20), 2, "64 MiB"),
    "nesting.json": (lambda: '{"a":' * 10**6, 2, "deep"),
    "nesting.yaml": (lambda: "[" * 10**6, 2, "depth|deep"),
    "nesting.toml": (lambda: "a = " + "[" * 10**6, 2, "deep"),
    "nesting.jmva": (lambda: "<model>" * 10**6, 2, "deep"),
    "aliases.yaml": (lambda: "a0: &a0 1\n" + LAUGHS, 2, "alias"),
    "entities.jmva": (
        lambda: f'<!DOCTYPE m [<!ENTITY a0 "a">{ENTITIES}]><m>&a12;</m>',
        2,
        "entities",
    ),
    "stations.csv": (lambda: line_of(100_001), 2, "100,000"),
    "jobs.toml": (lambda: STATION.replace("= 1", "= 1000000001") + "1", 2, "1,000,000,000"),
    "length.toml": (lambda: STATION + '"' + "1+" * 5001 + '1"', 2, "10,000"),
    "power.toml": (lambda: STATION + '"9**9**9**9"', 2, "stations.a.rate"),
    "factorial.toml": (lambda: STATION + '"factorial(10**9)"', 2, "stations.a.rate"),
    "chain.csv": (lambda: line_of(21), 3, "states"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="it needs resource limits")
@pytest.mark.parametrize("name", LIMITS)
def test_each_limit_is_refused_under_a_cap_on_memory_and_time(name, tmp_path, monkeypatch):
    make, status, words = LIMITS[name]
    (tmp_path / name).write_text(make())
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    options = ["--exact", "--set", "blocking=BAS", "--threads", "2"]
    command = [sys.executable, "-c", CAPPED, "solve", str(tmp_path / name), *options]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, "")
    assert re.search(words, done.stderr)
