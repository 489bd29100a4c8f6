"""Every public file of JMT in ../shared/jmt, at the default settings: `-m benchmarks.jmt_files`."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path

import pfqn
from benchmarks.measure import Call, duration, in_own_process

FOLDER = Path(__file__).parents[2] / "shared" / "jmt"
MOST_SECONDS, MOST_MEGABYTES = 10, 500


def answered(path: Path) -> Call:
    def run() -> str:
        with warnings.catch_warnings(action="ignore"):
            try:
                result = pfqn.solve(pfqn.load(path))
            except pfqn.ModelError as error:
                return f"refused: {error.faults[0].cause}"
        is_short = any("time limit came" in step for step in result.steps)
        return f"{result.method}, short of its precision" if is_short else str(result.method)

    return run


def main() -> None:
    print("| file | method | time | memory | |\n| --- | --- | --- | --- | --- |")
    for path in sorted((*FOLDER.glob("*.jsim?"), *FOLDER.glob("*.jmva"))):
        seconds, method, memory = in_own_process(partial(answered, path))
        megabytes = float(memory.removesuffix(" MB").replace(",", ""))
        verdict = "" if seconds < MOST_SECONDS and megabytes < MOST_MEGABYTES else "MISSED"
        print("|", " | ".join([path.name, method, duration(seconds), memory, verdict]), "|")


if __name__ == "__main__":
    main()
