"""The ten published forms, a ring typed as a process, and a multirate link."""

from __future__ import annotations

import math
from functools import partial

import pfqn
from benchmarks.measure import (
    Call,
    Comparison,
    Growth,
    best_time,
    duration,
    in_own_process,
    require,
)
from pfqn import examples

RATES = [1, 1.1, 1.2, 1.3, 1.4, 1.5]
LOADS, SIZES = [2000, 400, 140], [1, 4, 10]


def answered(name: str, spoilt: bool) -> Call:
    return lambda: (verdict := examples.verdict(name, spoilt)).holds * (1 + verdict.general)


def published(name: str) -> Comparison:
    """Each in a fresh process, so that loading sympy and Z3 counts."""
    proved, refuted = (in_own_process(partial(answered, name, own)) for own in (False, True))
    assert (proved.answer, refuted.answer) == (1 if name in examples.scripts() else 2, 0)
    remark = (
        f"{'proved for every size' if proved.answer == 2 else 'verified'} in {proved.memory}; "
        f"spoilt, it is refuted in {duration(refuted.seconds)} and {refuted.memory}"
    )
    return Comparison(proved.seconds, "the limit", 10, 1, remark)


def ring(jobs: int = 3000) -> Call:
    names = [f"n{i}" for i in range(len(RATES))]
    moves = {
        f"leave{i}": {"rate": rate, "change": {names[i]: -1, names[(i + 1) % len(names)]: 1}}
        for i, rate in enumerate(RATES)
    }
    counts = {name: {"start": jobs * (name == names[0])} for name in names}
    process = pfqn.Process.from_dict({"counts": counts, "transitions": moves})
    return lambda: [own.mean for own in pfqn.solve(process, "convolution").counts.values()]


def proved_ring() -> Comparison:
    """The first call of a fresh process, with the proof and what that loads."""
    first, later = in_own_process(ring), best_time(ring)
    stations = pfqn.solve(pfqn.cyclic(RATES, population=3000), "mva").stations
    require(first.answer, [own.queue_length for own in stations.values()])
    remark = f"agrees with MVA; {first.memory}; later calls take {duration(later.seconds)}"
    return Comparison(first.seconds, "the limit", 1, 1, remark)


def link(scale: int = 1) -> Call:
    classes = {f"c{k}": {"arrival_rate": load * scale} for k, load in enumerate(LOADS)}
    sizes = dict(zip(classes, SIZES, strict=True))
    network = pfqn.Network.from_dict(
        {
            "classes": {name: {} for name in classes},
            "stations": {"s": {"servers": "inf", "rate": 1, "routing": "exit", "classes": classes}},
            "regions": {"link": {"stations": ["s"], "max": 5000 * scale, "sizes": sizes}},
        }
    )

    def losses() -> list[float]:
        calls = pfqn.solve(network).stations["s"].classes.values()
        return [own.loss_rate / (own.loss_rate + own.throughput) for own in calls]

    return losses


def kaufman_roberts(circuits: int = 5000) -> list[float]:
    """The textbook recursion, rescaled so that it does not overflow."""
    busy = [1.0]
    for c in range(1, circuits + 1):
        calls = zip(LOADS, SIZES, strict=True)
        busy.append(sum(load * size * busy[c - size] for load, size in calls if size <= c) / c)
        if busy[-1] > 1e250:
            busy = [own * 1e-250 for own in busy]
    return [math.fsum(busy[-size:]) / math.fsum(busy) for size in SIZES]


def multirate() -> Comparison:
    ours, theirs = best_time(link), best_time(lambda: kaufman_roberts)
    require(ours.answer, theirs.answer)
    remark = "5,000 circuits; each class's loss agrees to 1e-10"
    return Comparison(ours.seconds, "the recursion in Python", theirs.seconds, 0, remark)


CASES = {
    **{f"form-{name}": partial(published, name) for name in examples.published()},
    "process-ring": proved_ring,
    "multirate": multirate,
}
GROWTHS = [
    Growth("process-ring", "jobs", ring, partial(ring, 30_000)),
    Growth("multirate", "circuits", link, partial(link, 10)),
]
