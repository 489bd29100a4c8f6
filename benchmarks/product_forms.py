"""Product forms with one class: pfqn's call at any size, the peer's, and a check of both."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

import pfqn
from benchmarks.measure import Call, Comparison, Growth, best_time, require, verdict

Floats = NDArray[np.float64]

SERVERS = 8


class Case(NamedTuple):
    """`check` raises unless our answer is right, and says how the peer's compares."""

    name: str
    stations: int
    population: int
    target: float
    peer_name: str
    ours: Callable[[int, int], Call]
    peer: Callable[[int, int], Call]
    check: Callable[[Any, Any], str]

    def compare(self) -> Comparison:
        size = self.stations, self.population
        ours = best_time(partial(self.ours, *size))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a peer may overflow; its answer is checked below
            theirs = best_time(partial(self.peer, *size))
            remark = f"the peer's {self.check(ours.answer, theirs.answer)}"
        return Comparison(ours.seconds, self.peer_name, theirs.seconds, self.target, remark)

    def growths(self) -> list[Growth]:
        m, n = self.stations, self.population
        # A blocking network with more stations needs more jobs to stay half full.
        sizes = {
            "stations": (10 * m, n * (10 if self.name == "blocking" else 1)),
            "jobs": (m, 10 * n),
        }
        given = partial(self.ours, m, n)
        return [Growth(self.name, k, given, partial(self.ours, *size)) for k, size in sizes.items()]


def demands(stations: int) -> Floats:
    return np.linspace(0.5, 1.5, stations)


def line() -> Any:
    from line_solver.api import pfqn as api

    return api


def check_plain(ours: pfqn.ArrayResult) -> None:
    require([ours.queue_length[-1], ours.log_g], [9330.1594386305, 4190.5747865781])


def check_mva(ours: pfqn.ArrayResult, theirs: Any) -> str:
    check_plain(ours)
    return f"answer {verdict(theirs[2].ravel(), ours.queue_length)}"


def check_convolution(ours: pfqn.ArrayResult, theirs: Any) -> str:
    check_plain(ours)
    return f"log G {verdict(theirs[1], ours.log_g)}"


def check_servers(ours: pfqn.ArrayResult, theirs: Any) -> str:
    found = [ours.throughput, ours.queue_length[-1], ours.log_g]
    require(found, [5.3333075661, 541.4985416707, -1395.7583397895])
    return f"log G {verdict(theirs.lG, ours.log_g)}"


def on_arrays(solve: Callable[..., Any], stations: int, population: int) -> Call:
    return partial(solve, demands(stations), population)


def line_plain(function: str, stations: int, population: int) -> Call:
    arguments = demands(stations)[:, None], np.array([population]), np.zeros(1)
    return partial(getattr(line(), function), *arguments)


def line_servers(stations: int, population: int) -> Call:
    speeds = np.tile(np.minimum(np.arange(1.0, population + 1), SERVERS), (stations, 1))
    return partial(line().pfqn_gld, demands(stations)[:, None], np.array([population]), speeds)


def loads(stations: int) -> Floats:
    return np.linspace(0.95, 1.05, stations)


def capacity(stations: int, population: int) -> int:
    """The network is half full at every size."""
    return 2 * population // stations


def solve_blocking(stations: int, population: int) -> Call:
    visits = np.append(1, np.full(stations - 1, 1 / (stations - 1)))
    room = capacity(stations, population)
    network = pfqn.central_server(visits / loads(stations), room, population, "RS-RD")
    return partial(pfqn.solve, network)


def numpy_blocking(stations: int, population: int) -> Call:
    """Every marginal, from a forward and a backward pass of `numpy.convolve`."""
    counts = np.arange(capacity(stations, population) + 1)

    def extend(totals: Floats, factor: Floats) -> Floats:
        longer = np.convolve(totals, factor)[: population + 1]
        scaled: Floats = longer / longer.max()
        return scaled

    def queue_lengths() -> Floats:
        factors = loads(stations)[:, None] ** counts
        forward = [np.ones(1)]
        for factor in factors[:-1]:
            forward.append(extend(forward[-1], factor))
        backward, means = np.ones(1), np.empty(stations)
        for i in reversed(range(stations)):
            before = forward.pop()
            after = np.zeros(population + 1 + len(counts))
            after[population + 1 - len(backward) : population + 1] = backward[::-1]
            weights = factors[i] * np.correlate(after[: len(before) + counts[-1]], before)
            means[i] = weights @ counts / weights.sum()
            backward = extend(backward, factors[i])
        return means

    return queue_lengths


def check_blocking(ours: pfqn.Result, theirs: Floats) -> str:
    queues = ours.stations.columns["queue_length"]
    require(queues, theirs)
    return f"answer {verdict(theirs, queues)}"


_CASES = (
    Case(
        "mva", 100, 10_000, 80, "LINE pfqn_mva",
        partial(on_arrays, pfqn.mva),
        partial(line_plain, "pfqn_mva"),
        check_mva,
    ),
    Case(
        "convolution", 100, 10_000, 2000, "LINE pfqn_ca",
        partial(on_arrays, pfqn.convolution),
        partial(line_plain, "pfqn_ca"),
        check_convolution,
    ),
    Case(
        "servers", 50, 1000, 50, "LINE pfqn_gld",
        partial(on_arrays, partial(pfqn.convolution, servers=SERVERS)),
        line_servers,
        check_servers,
    ),
    Case(
        "blocking", 1000, 50_000, 100, "numpy.convolve",
        solve_blocking,
        numpy_blocking,
        check_blocking,
    ),
)  # fmt: skip
CASES = {case.name: case.compare for case in _CASES}
GROWTHS = [growth for case in _CASES for growth in case.growths()]
