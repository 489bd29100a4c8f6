"""The distribution of a time: on a marked chain of a million states, and of a long line."""

from __future__ import annotations

import time
from functools import partial
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import expm_multiply

import pfqn
from benchmarks.chains import RATES
from benchmarks.measure import Call, Comparison, Growth, in_own_process, require

END = 40.0


def follow(ours: bool, room: int = 8, jobs: int = 23) -> Call:
    """Both sides get the same chain. We give 1,000 times, and the peer only the last."""

    def timed() -> tuple[float, float, int | None]:
        found = pfqn.cycle_time(pfqn.cyclic(RATES[:6], room, jobs, "BAS"), "s1", exact=True)
        chain = cast(Any, found._law).absorption
        generator = None if ours else chain.generator.tocsr() * END
        began = time.perf_counter()
        if generator is None:
            below = found.cdf(np.linspace(0, END, 1000))[-1]
        else:
            below = 1 - expm_multiply(generator, chain.start[:-2]).sum()
        return time.perf_counter() - began, below, found.states

    return timed


def compare() -> Comparison:
    ours, theirs = (in_own_process(partial(follow, side)) for side in (True, False))
    require(ours.answer[1], theirs.answer[1], 1e-9)
    built = ours.seconds - ours.answer[0]
    remark = f"{ours.answer[2]:,} states, built in {built:.1f} s; equal to 1e-9; {ours.memory}"
    return Comparison(ours.answer[0], "`expm_multiply`", theirs.answer[0], 3, remark)


def lead_times(size: int) -> Call:
    line = pfqn.tandem(RATES[:size], 4, blocking="BAS")
    return lambda: pfqn.sojourn_time(line, precision=0.001).figures()["p95"]


def line() -> Comparison:
    found = in_own_process(partial(lead_times, 15))
    _, low, high = found.answer
    remark = f"15 stations; the 95th percentile is from {low:.1f} to {high:.1f}; {found.memory}"
    return Comparison(found.seconds, remark=remark)


CASES = {"times": compare, "lead-time": line}
GROWTHS = [Growth("times", "states", partial(follow, True, 5, 15), partial(follow, True))]
