"""The whole `pfqn solve` process on a small file, which may take three times as long as numpy's."""

from __future__ import annotations

import statistics
import subprocess
import sys
import time
from pathlib import Path

import pfqn
from benchmarks.measure import Comparison, Growth

PAIRS = 21


def start_up() -> Comparison:
    model = Path(pfqn.__file__).parent / "examples" / "cpu-disks.toml"
    commands = (
        [str(Path(sys.executable).with_name("pfqn")), "solve", str(model)],
        [sys.executable, "-c", "import numpy"],
    )

    def seconds(command: list[str]) -> float:
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start

    pairs = [[seconds(command) for command in commands] for _ in range(PAIRS)]
    ours, bare = (statistics.median(times) for times in zip(*pairs, strict=True))
    return Comparison(ours, "`import numpy`", bare, 1 / 3, f"medians of {PAIRS} pairs")


CASES = {"start-up": start_up}
GROWTHS: list[Growth] = []
