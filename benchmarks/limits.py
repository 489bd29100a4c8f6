"""How soon each method stops, at its time limit and at Ctrl-C: `python -m benchmarks.limits`."""

from __future__ import annotations

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress

import pfqn

LIMIT = 2


def loop(size: int, capacity: int | None, jobs: int) -> pfqn.Network:
    return pfqn.cyclic([1 + i % 3 / 10 for i in range(size)], capacity, jobs, "BAS")


def mesh(size: int, capacity: int, jobs: int) -> pfqn.Network:
    routing = [
        [(i != j) * (1 + (j == (i + 1) % size)) / size for j in range(size)] for i in range(size)
    ]
    rates = [1 + i / 10 for i in range(size)]
    return pfqn.Network.from_arrays(routing, rates, capacity, jobs, "RS-RD")


def line(size: int) -> pfqn.Network:
    return pfqn.tandem([1] * size, 5, blocking="BAS")


CASES: dict[str, Callable[[float], object]] = {
    "simulation": lambda t: pfqn.solve(loop(9, None, 10**6), "simulation", time_limit=t),
    "decomposition": lambda t: pfqn.solve(line(12_000), "decomposition", time_limit=t),
    "digits": lambda t: pfqn.solve(loop(50, None, 20_000), digits=50, time_limit=t),
    "chain with digits": lambda t: pfqn.solve(loop(6, 5, 14), "markov", digits=50, time_limit=t),
    "mva": lambda t: pfqn.solve(loop(50, None, 10**8), "mva", time_limit=t),
    "chain": lambda t: pfqn.solve(loop(7, 8, 27), "markov", time_limit=t),
    "bounds": lambda t: pfqn.bounds(mesh(10, 25, 120), time_limit=t),
    "mem": lambda t: pfqn.solve(mesh(10, 30, 150), "mem", time_limit=t),
    "mmi": lambda t: pfqn.solve(mesh(5, 12, 30), "mmi", time_limit=t),
    "times": lambda t: pfqn.cycle_time(loop(6, 8, 23), "s1", exact=True, time_limit=t),
    "allocation": lambda t: pfqn.allocate(line(9), throughput=0.85, time_limit=t),
    "proof": lambda t: pfqn.discover(pfqn.cyclic(list("abcde"), 3, 8, "BAS"), time_limit=t),
}


@contextmanager
def interrupted(seconds: float) -> Iterator[None]:
    """As by Ctrl-C after so long."""
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)


def overrun(name: str, by_interrupt: bool) -> float:
    began = time.monotonic()
    with (
        suppress(KeyboardInterrupt, pfqn.PfqnError),
        interrupted(LIMIT) if by_interrupt else nullcontext(),
    ):
        CASES[name](100 if by_interrupt else LIMIT)
    return max(time.monotonic() - began - LIMIT, 0)


if __name__ == "__main__":
    print(f"| method | past a limit of {LIMIT} s | after Ctrl-C |\n| --- | --- | --- |")
    for case in CASES:
        print(
            f"| {case} | {overrun(case, False):.2f} s | {overrun(case, True):.2f} s |", flush=True
        )
