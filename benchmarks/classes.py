"""Product forms with several classes."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from math import factorial, prod
from typing import Any

import numpy as np

import pfqn
from benchmarks.measure import Call, Comparison, Growth, best_time, in_own_process, require, verdict
from benchmarks.product_forms import Floats, line

STATIONS, ROOM, CLASSES, JOBS = 20, 10, 3, 40


def demands(stations: int, classes: int) -> Floats:
    return np.random.default_rng(0).uniform(0.5, 1.5, (stations, classes))


@contextmanager
def one_core() -> Iterator[None]:
    """Both sides get the same core, and so does every thread and process that they start."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def mva(classes: int, jobs: int = 20, stations: int = 10) -> Call:
    return partial(pfqn.mva, demands(stations, classes), [jobs] * classes)


@one_core()
def four() -> Comparison:
    ours = best_time(partial(mva, 4), patience=3)
    arguments = demands(10, 4), np.full(4, 20), np.zeros(4)
    theirs = best_time(lambda: partial(line().pfqn_mva, *arguments), calls=1)
    require(ours.answer.throughput[0], 0.1951787914, 1e-9)
    remark = f"one core; the peer's answer {verdict(theirs.answer[2], ours.answer.queue_length)}"
    return Comparison(ours.seconds, "LINE pfqn_mva", theirs.seconds, 3000, remark)


def six() -> Comparison:
    found = in_own_process(partial(mva, 6))
    require(found.answer.queue_length.sum(axis=0), 20)
    return Comparison(found.seconds, remark=f"8.6e7 populations; {found.memory}")


def central_server(size: int, room: int, jobs: int) -> dict[str, Any]:
    """A central server under RS-RD, whose loads are `demands`."""
    names, loads = [f"s{i}" for i in range(size)], demands(size, CLASSES)
    stations = {
        name: {
            "capacity": room,
            "discipline": "PS",
            "routing": "s0" if i else dict.fromkeys(names[1:], f"1/{size - 1}"),
            "classes": {r: {"mean": x * (size - 1 if i else 1)} for r, x in enumerate(loads[i])},
        }
        for i, name in enumerate(names)
    }
    classes = {r: {"population": jobs} for r in range(CLASSES)}
    return {"blocking": "RS-RD", "classes": classes, "stations": stations}


def solve_blocking(size: int = STATIONS, room: int = ROOM, jobs: int = JOBS) -> Call:
    return partial(pfqn.solve, pfqn.Network.from_dict(central_server(size, room, jobs)))


def numpy_blocking() -> Floats:
    """The queue lengths alone, from a forward and a backward pass of shifted sums."""
    cells = [k for k in product(range(ROOM + 1), repeat=CLASSES) if sum(k) <= ROOM]
    orders = np.array([factorial(sum(k)) / prod(map(factorial, k)) for k in cells])
    factors = orders * np.prod(demands(STATIONS, CLASSES)[:, None] ** np.array(cells), axis=2)
    pairs = [
        (tuple(slice(n, None) for n in k), tuple(slice(JOBS + 1 - n) for n in k)) for k in cells
    ]

    def extend(totals: Floats, factor: Floats) -> Floats:
        longer = np.zeros_like(totals)
        for (later, earlier), weight in zip(pairs, factor, strict=True):
            longer[later] += weight * totals[earlier]
        scaled: Floats = longer / longer.max()
        return scaled

    backward = np.zeros((JOBS + 1,) * CLASSES)
    backward.flat[0] = 1
    forward, means = [backward], np.empty(STATIONS)
    for factor in factors[:-1]:
        forward.append(extend(forward[-1], factor))
    for i in reversed(range(STATIONS)):
        before, after = forward.pop(), np.flip(backward)
        weights = factors[i] * [(before[earlier] * after[later]).sum() for later, earlier in pairs]
        means[i] = weights @ np.sum(cells, axis=1) / weights.sum()
        backward = extend(backward, factors[i])
    return means


def blocking() -> Comparison:
    ours, theirs = best_time(solve_blocking), best_time(lambda: numpy_blocking)
    queues = ours.answer.stations.columns["queue_length"]
    require(queues, theirs.answer)
    remark = f"the peer's answer {verdict(theirs.answer, queues)}"
    return Comparison(ours.seconds, "numpy", theirs.seconds, 20, remark)


CASES = {"classes": four, "classes-six": six, "classes-blocking": blocking}
GROWTHS = [
    Growth("classes", "stations", partial(mva, 4), partial(mva, 4, 20, 100)),
    Growth("classes", "populations", partial(mva, 4), partial(mva, 4, 36)),
    Growth("classes-blocking", "stations", solve_blocking, partial(solve_blocking, 200)),
]
