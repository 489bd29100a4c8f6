"""Guaranteed bounds on a closed product form with many chains, constant servers and no limits.

By the arrival theorem a job stays D (1 + e / c) at a station of c servers, where e is the mean of
max(0, n + 1 - c) over the n jobs that it finds. The other jobs must be somewhere, which bounds the
e from both sides, and no station is busier than its servers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.numerics.arithmetic import Array, Integers

# Far more than the rounding of the few sums that make a bound.
_MARGIN = 1e-12
# The memory that the bounds take, for each station and chain.
BYTES_PER_DEMAND = 400


class ChainBounds(NamedTuple):
    """Lower and upper ends along the first axis; then stations, for all but the `throughputs`.

    The last axis is the chains. A job's time at a station is `stretches` times its demand.
    """

    throughputs: Array
    stretches: Array
    queues: Array


def _filled(prices: Array, limits: Array, amount: Array, order: Array) -> Array:
    """For each chain, the price of putting the `amount` into the stations in this order."""
    prices, limits = (np.take_along_axis(own, order, axis=0) for own in (prices, limits))
    before = np.cumsum(limits, axis=0) - limits
    total: Array = (prices * np.clip(amount - before, 0, limits)).sum(axis=0)
    return total


def chain_bounds(demands: Array, servers: Integers, populations: Integers) -> ChainBounds:
    """`demands` is by station and chain."""
    demands = np.where(populations > 0, demands, 0).astype(np.longdouble)
    visiting, jobs = ((demands > 0) @ populations)[:, None], int(populations.sum())
    pool = np.minimum(servers[:, None], np.maximum(visiting, 1))
    waits, prices = pool < visiting, demands / pool
    unhindered = np.where(populations > 0, demands.sum(axis=0), 1)
    # These hold at every smaller population too. So does Q <= load (1 + Q / c), as e <= Q.
    fastest = populations / unhindered
    load = demands @ fastest[:, None] * (1 + _MARGIN)
    spare = 1 - load / pool
    longest = np.where(spare > 0, load / np.where(spare > 0, spare, 1), np.inf)
    excess = np.broadcast_to(np.minimum(longest, (visiting - pool) * waits), demands.shape)

    order = np.argsort(prices, axis=0)
    slowest = populations / (
        unhindered + _filled(prices, excess, jobs - 1 + 0 * fastest, order[::-1])
    )
    # Only c - 1 jobs at each queue, and those at the delays, make nobody wait.
    sheltered = np.where(waits, pool - 1, np.minimum(load, visiting)).sum()
    least = np.maximum(jobs * (1 - _MARGIN) - 1 - sheltered + 0 * fastest, 0)
    fastest = populations / (unhindered + _filled(prices, excess, least, order))
    left = pool * (1 + _MARGIN) - demands @ slowest[:, None] + demands * slowest
    ceilings = np.where(demands > 0, left / np.where(demands > 0, demands, 1), np.inf)
    flows = np.array([slowest, np.minimum(fastest, ceilings.min(axis=0))])

    stretches = np.array([1 + 0 * prices, 1 + excess / pool])
    queues = flows[:, None] * demands * stretches
    # A chain's jobs at one station are those that are at no other.
    rest = populations - (queues.sum(axis=1, keepdims=True) - queues)[::-1]
    slack = _MARGIN * (populations + queues[1].sum(axis=0))
    queues = np.array(
        [np.maximum(queues[0], rest[0] - slack), np.minimum(queues[1], rest[1] + slack)]
    )
    busy = flows[:, None] * demands
    implied = np.where(busy > 0, queues / np.where(busy > 0, busy, 1)[::-1], stretches)
    stretches = np.array(
        [np.maximum(stretches[0], implied[0]), np.minimum(stretches[1], implied[1])]
    )
    return ChainBounds(*(widened(own) for own in (flows, stretches, queues)))


def widened(ends: Array) -> Array:
    return np.array([ends[0] * (1 - _MARGIN), ends[1] * (1 + _MARGIN)])
