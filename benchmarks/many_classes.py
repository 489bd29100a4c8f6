"""Product forms whose lattice of populations is too large, or slow. Each side has one core."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import pfqn
from benchmarks.classes import central_server, demands, mva, one_core, solve_blocking
from benchmarks.measure import (
    Call,
    Comparison,
    Growth,
    Prepare,
    Timing,
    best_time,
    in_own_process,
    require,
    verdict,
)
from benchmarks.product_forms import Floats, line
from benchmarks.release import ROOT, in_release

WEB_TIERS = ROOT.parent / "shared" / "cases" / "web-tiers.toml"
SERVERS = 4


def neighbouring(stations: int, classes: int) -> Floats:
    """Each class visits three stations in a row, and the classes are spread round a ring."""
    first = np.arange(classes) * stations // classes
    return demands(stations, classes) * ((np.arange(stations)[:, None] - first) % stations < 3)


def solve(matrix: Floats, jobs: int, servers: int = 1) -> Call:
    return partial(pfqn.solve_demands, matrix, [jobs] * matrix.shape[1], servers=servers)


def dense(stations: int, classes: int, jobs: int, servers: int = 1) -> Prepare:
    return partial(solve, demands(stations, classes), jobs, servers)


def sparse(stations: int, classes: int, jobs: int) -> Prepare:
    return partial(solve, neighbouring(stations, classes), jobs)


def timed(prepare: Prepare) -> tuple[Timing, str]:
    """With the algorithm that was taken, and the memory."""
    ours = in_own_process(prepare, calls=3, patience=1)
    assert ours.answer.exact
    return ours, f"one core; {ours.answer.method}; {ours.memory}"


def require_mva_identity(matrix: Floats, jobs: int, found: Any) -> None:
    """Q_ir(N) = X_r(N) D_ir (1 + Q_i(N - e_r)), for the first class and the last."""
    populations = np.full(matrix.shape[1], jobs)
    require(found.queue_length.sum(axis=0), populations)
    for r in (0, len(populations) - 1):
        fewer = pfqn.solve_demands(matrix, populations - (np.arange(len(populations)) == r))
        seen = 1 + fewer.queue_length.sum(axis=1)
        require(found.queue_length[:, r], found.throughput[r] * matrix[:, r] * seen)


@one_core()
def beside_linearizer(
    stations: int, classes: int, jobs: int, target: float, queues: list[float] | None = None
) -> Comparison:
    matrix, (ours, remark) = demands(stations, classes), timed(dense(stations, classes, jobs))
    require_mva_identity(matrix, jobs, ours.answer)
    found = ours.answer.queue_length.sum(axis=1)
    if queues:
        require(found, queues)
    arguments = matrix, np.full(classes, jobs), np.zeros(classes), ["PS"] * stations
    theirs = best_time(lambda: partial(line().pfqn_linearizer, *arguments), calls=1)
    remark += f"; the peer's answer {verdict(theirs.answer[0].sum(axis=1), found)}"
    return Comparison(ours.seconds, "LINE pfqn_linearizer", theirs.seconds, target, remark)


@one_core()
def beside_classes(matrix: Floats, jobs: int, queues: list[float] | None = None) -> Comparison:
    ours, remark = timed(partial(solve, matrix, jobs))
    require_mva_identity(matrix, jobs, ours.answer)
    if queues:
        require(ours.answer.queue_length.sum(axis=1), queues)
    theirs = best_time(partial(mva, 4))
    return Comparison(ours.seconds, "the case `classes`", theirs.seconds, 1 / 20, remark)


def require_same(result: pfqn.Result, released: dict[str, Any]) -> None:
    for name, own in released["stations"].items():
        for measure in ("throughput", "utilization", "blocked", "queue_length"):
            require(getattr(result.stations[name], measure), own[measure])


def solve_web_tiers(users: int) -> Call:
    return partial(pfqn.solve, pfqn.load(WEB_TIERS).with_values({"users": users}))


@one_core()
def web_tiers() -> Comparison:
    ours, remark = timed(partial(solve_web_tiers, 5000))
    small = pfqn.load(WEB_TIERS).with_values({"users": 500})
    theirs = in_release("solve", small.to_dict(), exact=True)
    require_same(pfqn.solve(small), theirs.answer)
    return Comparison(ours.seconds, "the release, at 500 users", theirs.seconds, 5, remark)


@one_core()
def several_servers() -> Comparison:
    ours, remark = timed(dense(10, 4, 20, SERVERS))
    theirs = in_release("convolution", demands(10, 4), [20] * 4, servers=SERVERS, calls=3)
    require(ours.answer.queue_length, theirs.answer["queue_length"])
    return Comparison(ours.seconds, "the release", theirs.seconds, 10, remark)


@one_core()
def finite() -> Comparison:
    ours, remark = timed(partial(solve_blocking, 50, 20, 150))
    theirs = in_release("solve", central_server(50, 20, 150), exact=True)
    require_same(ours.answer, theirs.answer)
    return Comparison(ours.seconds, "the release", theirs.seconds, 100, remark)


CASES = {
    "few-stations": partial(
        beside_linearizer, 3, 6, 100, 50, [23.3669781296, 454.5855051940, 122.0475166764]
    ),
    "many-classes": partial(
        beside_linearizer,
        4,
        20,
        2,
        1000,
        [8.7265815916, 14.0661810361, 5.6717494448, 11.5354879276],
    ),
    "fifty-classes": partial(
        beside_classes, demands(3, 50), 5, [56.2383915116, 153.8789947098, 39.8826137786]
    ),
    "many-jobs": partial(beside_linearizer, 5, 4, 1000, 1 / 4),
    "sparse": partial(beside_classes, neighbouring(30, 20), 3),
    "classes-servers": several_servers,
    "classes-finite": finite,
}
_DENSE = {
    "few-stations": (3, 6, 100),
    "many-classes": (4, 20, 2),
    "fifty-classes": (3, 50, 5),
    "many-jobs": (5, 4, 1000),
}
GROWTHS = [
    Growth(name, what, dense(m, r, n), larger)
    for name, (m, r, n) in _DENSE.items()
    for what, larger in (("jobs", dense(m, r, 10 * n)), ("classes", dense(m, 10 * r, n)))
]
GROWTHS += [
    Growth("sparse", "jobs", sparse(30, 20, 3), sparse(30, 20, 30)),
    Growth("sparse", "classes and stations", sparse(30, 20, 3), sparse(300, 200, 3)),
    Growth(
        "classes-finite",
        "jobs and stations",
        partial(solve_blocking, 50, 20, 150),
        partial(solve_blocking, 500, 20, 1500),
    ),
]
if WEB_TIERS.exists():
    CASES["web-tiers"] = web_tiers
    GROWTHS.append(
        Growth(
            "web-tiers", "jobs", partial(solve_web_tiers, 5000), partial(solve_web_tiers, 50_000)
        )
    )
