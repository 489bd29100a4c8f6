"""Timing and memory, measured the same way for both sides."""

from __future__ import annotations

import gc
import time
import tracemalloc
from collections.abc import Callable
from typing import Any, NamedTuple

# Gives a fresh call to time, so that set-up is not counted and nothing is cached between runs.
Prepare = Callable[[], Callable[[], Any]]


class Timing(NamedTuple):
    seconds: float
    answer: Any


def best_time(prepare: Prepare, patience: float = 1.0) -> Timing:
    """The best of at least three calls, and of as many more as fit into `patience` seconds."""
    times: list[float] = []
    deadline = time.perf_counter() + patience
    gc.collect()
    while len(times) < 3 or time.perf_counter() < deadline:
        call = prepare()
        start = time.perf_counter()
        answer = call()
        times.append(time.perf_counter() - start)
    return Timing(min(times), answer)


def peak_megabytes(prepare: Prepare) -> float:
    """The most memory that one call holds, as Python and numpy allocate it."""
    call = prepare()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{seconds * 1e3:.3g} ms"
