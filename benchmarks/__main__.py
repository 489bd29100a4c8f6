"""Run the benchmarks, and print them as the tables of docs/performance.md."""

from __future__ import annotations

import argparse
import platform
import statistics
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import pfqn
from benchmarks.cases import CASES, Case
from benchmarks.measure import best_time, duration, peak_megabytes
from pfqn._kernels.runtime import instruction_set
from pfqn.model.budget import Budget

START_UP_TARGET = 3
START_UP_PAIRS = 21


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def compare(case: Case) -> None:
    size = case.stations, case.population
    ours = best_time(partial(case.ours, *size))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a peer may overflow; its answer is checked below
        theirs = best_time(partial(case.peer, *size))
        agreement = case.check(ours.answer, theirs.answer)
    ratio = theirs.seconds / ours.seconds
    target = f"{case.target:,}×{'' if ratio >= case.target else ', MISSED'}"
    times = duration(ours.seconds), case.peer_name, duration(theirs.seconds)
    row(f"`{case.name}`", *times, f"{ratio:,.0f}×", target, agreement)


def grow(case: Case) -> None:
    m, n = case.stations, case.population
    # A blocking network with more stations needs more jobs to stay half full.
    sizes = [(m, n), (10 * m, n * (10 if case.name == "blocking" else 1)), (m, 10 * n)]
    calls = [partial(case.ours, *size) for size in sizes]
    cells = (f"{duration(best_time(c).seconds)}, {peak_megabytes(c):.2g} MB" for c in calls)
    row(f"`{case.name}`", *cells)


def start_up() -> None:
    model = Path(pfqn.__file__).parent / "examples" / "cpu-disks.toml"
    commands = (
        [str(Path(sys.executable).with_name("pfqn")), "solve", str(model)],
        [sys.executable, "-c", "import numpy"],
    )

    def seconds(command: list[str]) -> float:
        start = time.perf_counter()
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - start

    pairs = [[seconds(command) for command in commands] for _ in range(START_UP_PAIRS)]
    ratio = statistics.median(ours / bare for ours, bare in pairs)
    header("`pfqn solve`, small file", "`import numpy`", "ratio", "target")
    medians = (duration(statistics.median(times)) for times in zip(*pairs, strict=True))
    missed = "" if ratio <= START_UP_TARGET else ", MISSED"
    row(*medians, f"{ratio:.1f}×", f"at most {START_UP_TARGET}×{missed}")


def main() -> None:
    names = [case.name for case in CASES] + ["start-up", "growth"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; by default, all")
    wanted = parser.parse_args().names or names
    if unknown := set(wanted) - set(names):
        parser.error(f"there is no benchmark {min(unknown)}")
    print(
        f"{platform.machine()}, {Budget.of().threads} cores, {instruction_set()}, "
        f"Python {platform.python_version()}, numpy {np.__version__}"
    )
    if cases := [case for case in CASES if case.name in wanted]:
        header("case", "pfqn", "peer", "peer's time", "ratio", "target", "peer's answer")
        for case in cases:
            compare(case)
    if "start-up" in wanted:
        start_up()
    if "growth" in wanted:
        header("case", "as above", "10 × stations", "10 × jobs")
        for case in CASES:
            grow(case)


if __name__ == "__main__":
    main()
