"""Run the benchmarks, and print them as the tables of docs/performance.md."""

from __future__ import annotations

import argparse
import platform

import numpy as np

from benchmarks import (
    approximations,
    census,
    chains,
    classes,
    equivalence,
    lines,
    many_classes,
    processes,
    product_forms,
    start_up,
    studies,
    theorems,
    times,
    transients,
)
from benchmarks.measure import Comparison, Growth, duration
from pfqn._kernels.common.runtime import instruction_set
from pfqn.numerics.budget import Budget

SUITES = (
    product_forms,
    start_up,
    classes,
    many_classes,
    chains,
    theorems,
    processes,
    census,
    equivalence,
    times,
    transients,
    approximations,
    lines,
    studies,
)
CASES = {name: case for suite in SUITES for name, case in suite.CASES.items()}


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def header(*names: str) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def show(name: str, found: Comparison) -> None:
    ratio = found.theirs / found.ours
    target = f"{found.target:,.4g}×{'' if ratio >= found.target else ', MISSED'}"
    times = duration(found.ours), found.peer, duration(found.theirs)
    spelt = f"{ratio:,.0f}×" if ratio >= 20 else f"{ratio:.2g}×"
    row(f"`{name}`", *times, spelt if ratio else "", target if found.target else "", found.remark)


def main() -> None:
    names = [*CASES, "growth"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; by default, all")
    wanted = parser.parse_args().names or names
    if unknown := set(wanted) - set(names):
        parser.error(f"there is no benchmark {min(unknown)}")
    print(
        f"{platform.machine()}, {Budget.of().threads} cores, {instruction_set()}, "
        f"Python {platform.python_version()}, numpy {np.__version__}"
    )
    if cases := [name for name in CASES if name in wanted]:
        header("case", "pfqn", "peer", "peer's time", "ratio", "target", "checks and memory")
        for name in cases:
            show(name, CASES[name]())
    if "growth" in wanted:
        header("case", "what grows", "before", "ten times")
        growths: list[Growth] = [growth for suite in SUITES for growth in suite.GROWTHS]
        for growth in growths:
            row(f"`{growth.name}`", growth.what, *growth.measured())


if __name__ == "__main__":
    main()
