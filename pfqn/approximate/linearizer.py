"""Approximate MVA of many closed chains (Chandy and Neuse 1982)."""

from __future__ import annotations

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.productform.lattice.mva import MeanValues
from pfqn.productform.single_chain.engine import Engine

_TOLERANCE = 1e-9
_MOST_STEPS = 100_000
_PASSES = 4


def linearizer(demands: Array, delays: Flags, populations: Integers, single: Engine) -> MeanValues:
    """Takes the change in each chain's shares of the stations, when a job is taken out, to be the
    same at the full population and at each one job below it. All of those are solved together.
    """
    used = np.flatnonzero(populations)
    loads, full = demands[:, used].T.astype(float), populations[used].astype(float)
    single.budget.require(80.0 * loads.size * (len(used) + 1), "Linearizer")
    jobs = np.vstack([full, full - np.eye(len(used))])[:, :, None]
    shares = np.broadcast_to(loads / loads.sum(axis=1, keepdims=True), (len(jobs), *loads.shape))
    changes = np.zeros((len(used), *loads.shape))
    for _ in range(_PASSES):
        own = changes[np.arange(len(used)), np.arange(len(used))]
        shift = np.einsum("ps,rsi->pri", jobs[:, :, 0], changes) - own
        for _ in range(_MOST_STEPS):
            single.budget.check_time("Linearizer")
            seen = (jobs * shares).sum(axis=1, keepdims=True) - shares + shift
            times = loads * (1 + np.maximum(seen, 0) * ~delays)
            previous, shares = shares, times / times.sum(axis=2, keepdims=True)
            if abs(shares - previous).max() < _TOLERANCE:
                break
        else:
            raise NotApplicableError("Linearizer did not converge.\n  Use simulation.")
        changes = shares[1:] - shares[0]
    throughputs, queues = np.zeros(len(populations)), np.zeros(demands.shape)
    throughputs[used], queues[:, used] = full / times[0].sum(axis=1), (jobs[0] * shares[0]).T
    return MeanValues(0, throughputs, queues)
