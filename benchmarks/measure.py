"""Timing and memory, measured the same way for both sides."""

from __future__ import annotations

import gc
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Call = Callable[[], Any]
# Gives a fresh call to time, so that set-up is not counted and nothing is cached between runs.
Prepare = Callable[[], Call]


class Timing(NamedTuple):
    seconds: float
    answer: Any
    memory: str = ""


class Comparison(NamedTuple):
    """Our time and a peer's, and the least that their ratio should be."""

    ours: float
    peer: str = ""
    theirs: float = 0
    target: float = 0
    remark: str = ""


class Growth(NamedTuple):
    name: str
    what: str
    small: Prepare
    large: Prepare

    def measured(self) -> list[str]:
        timings = (in_own_process(prepare, patience=1) for prepare in (self.small, self.large))
        return [f"{duration(timing.seconds)}, {timing.memory}" for timing in timings]


def best_time(prepare: Prepare, calls: int = 3, patience: float = 1.0) -> Timing:
    """The best of at least so many calls, and of as many more as fit into `patience` seconds."""
    times: list[float] = []
    deadline = time.perf_counter() + patience
    gc.collect()
    while len(times) < calls or time.perf_counter() < deadline:
        call = prepare()
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return Timing(min(times), answer)


def in_own_process(prepare: Prepare, calls: int = 1, patience: float = 0) -> Timing:
    """`best_time` in a fresh process, with the most memory that this whole process held."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_memory, prepare, calls, patience).result()


def _with_memory(prepare: Prepare, calls: int, patience: float) -> Timing:
    timing = best_time(prepare, calls, patience)
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    return timing._replace(memory=f"{int(peak) * 1024 / 1e6:,.0f} MB")


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms" if seconds else ""


def require(found: Any, expected: Any, within: float = 1e-10) -> None:
    np.testing.assert_allclose(found, expected, rtol=within, atol=0)


def verdict(theirs: Any, ours: Any) -> str:
    error = float(np.max(np.abs(np.asarray(theirs) / ours - 1)))
    return f"{'agrees to' if error < 1e-5 else 'is wrong by'} {error:.0e}"
