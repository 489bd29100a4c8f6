"""The distribution of a cycle time, on a marked chain of a million states."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
from scipy.sparse.linalg import expm_multiply

import pfqn
from benchmarks.chains import RATES
from benchmarks.measure import Call, Comparison, Growth, in_own_process, require

END = 40.0


def follow(ours: bool, room: int = 8, jobs: int = 23) -> Call:
    """Both sides get the same chain. We give 1,000 times, and the peer only the last."""

    def timed() -> tuple[float, float, int]:
        found = pfqn.cycle_time(pfqn.cyclic(RATES[:6], room, jobs, "BAS"), "s1")
        generator = None if ours else found.absorption.generator.tocsr() * END
        began = time.perf_counter()
        if generator is None:
            below = found.cdf(np.linspace(0, END, 1000))[-1]
        else:
            below = 1 - expm_multiply(generator, found.absorption.start).sum()
        return time.perf_counter() - began, below, found.states

    return timed


def compare() -> Comparison:
    ours, theirs = (in_own_process(partial(follow, side)) for side in (True, False))
    require(ours.answer[1], theirs.answer[1], 1e-9)
    built = ours.seconds - ours.answer[0]
    remark = f"{ours.answer[2]:,} states, built in {built:.1f} s; equal to 1e-9; {ours.memory}"
    return Comparison(ours.answer[0], "`expm_multiply`", theirs.answer[0], 3, remark)


CASES = {"times": compare}
GROWTHS = [Growth("times", "states", partial(follow, True, 5, 15), partial(follow, True))]
