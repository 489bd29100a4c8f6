import random
import re
from collections import Counter

import pytest
from wcwidth import wcswidth

import pfqn
from pfqn import examples
from pfqn.cli import main
from pfqn.display.text import aligned

NAMES = [
    "the five-axis milling centre at the north end of hall B, behind the wash",
    "a_name_with_no_space_in_it_" * 4,
    "組立ステーション" * 6,
]
LOOP = pfqn.cyclic([1, 2, 3], 2, 4, "BAS", names=NAMES)
COMMANDS = [
    "solve M --explain --distributions",
    "solve M --digits 60",
    "solve M --method simulation --precision 0.2",
    "classify M",
    "rewrite M",
    "compare M M",
    "compare M --mechanisms",
    "bounds M --metrics throughput",
    "sweep M --vary population=5:6 --vary blocking=BAS,RS-RD",
    "sensitivity M",
    "sensitivity M --by all",
    "allocate M --total 7",
    "times M --cycle " + NAMES[1],
    "discover M",
    "transient M --times 1,2",
    "example",
]


def figures(text):
    return set(re.findall(r"\d+\.\d{3,8}(?:e-\d+)?\b", text))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_table_fits_and_keeps_its_figures(command, tmp_path, monkeypatch, capsys):
    pfqn.save(LOOP, path := str(tmp_path / "loop.toml"))
    printed = {}
    for width in (10_000, 80, 44):
        monkeypatch.setenv("COLUMNS", str(width))
        assert main([path if word == "M" else word for word in command.split()]) == 0
        printed[width] = capsys.readouterr().out
        assert max(map(wcswidth, printed[width].splitlines())) <= width
    assert figures(printed[10_000]) <= figures(printed[80])


def test_random_tables_fit_and_lose_no_character(monkeypatch):
    for seed in range(300):
        chance = random.Random(seed)
        monkeypatch.setenv("COLUMNS", str(width := chance.randint(20, 120)))
        sizes = [chance.choice([3, 9, 30, 150]) for _ in range(chance.randint(1, 9))]
        rows = [
            ["".join(chance.choices("ab. 1語", k=chance.randint(0, size))) for size in sizes]
            for _ in range(3)
        ]
        lines = aligned(rows, chance.randint(0, len(sizes)), keys=chance.randint(1, 3))
        assert max(map(wcswidth, lines)) <= width, rows
        given = Counter("".join(map("".join, rows)).replace(" ", ""))
        assert given <= Counter("".join(lines))


def test_a_pipe_gets_one_line_for_each_row(monkeypatch, capsys):
    monkeypatch.delenv("COLUMNS", raising=False)
    monkeypatch.setattr("sys.__stdout__", None)
    assert len(aligned([[name, "1.5"] for name in NAMES])) == 3


def test_an_ordinary_result_is_one_table_in_80_columns(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    lines = str(pfqn.solve(pfqn.loads(examples.text("cpu-disks")))).splitlines()
    assert [len(line.split()) for line in lines if line.startswith("disk1")] == [8]
