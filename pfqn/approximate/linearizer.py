"""Linearizer: approximate MVA of many closed chains (Chandy and Neuse 1982).

It takes the change in each chain's shares of the stations, when a job is taken out, to be the same
at the full population and at each one job below it. All of those are solved together.

A job that finds Q jobs at a station of c servers stays as long as in an M/M/c queue whose mean
length is Q. For one server that is the exact D (1 + Q).
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache

import numpy as np

from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.numerics.budget import Budget, timed
from pfqn.productform.lattice.mva import MeanValues
from pfqn.productform.single_chain.engine import Engine
from pfqn.structure.stations import UNLIMITED

_TOLERANCE = 1e-9
_MOST_STEPS, _MOST_CHANGE = 5000, 0.7
_PASSES = 4
# Beyond so many shares in all, the changes are taken to be 0, as Bard and Schweitzer do.
_MOST_SHARES = 300_000
# A step is implicit in the stations with the longest queues. The others settle by themselves.
_MOST_CROWDED = 128


def linearizer(demands: Array, delays: Flags, populations: Integers, single: Engine) -> MeanValues:
    """For single servers and delays."""
    return approximate_mva(demands, np.where(delays, UNLIMITED, 1), populations, single.budget)[0]


def approximate_mva(
    demands: Array, servers: Integers, populations: Integers, budget: Budget
) -> tuple[MeanValues, str]:
    """`demands` is by station and chain. Gives the name of the approximation too."""
    used = np.flatnonzero(populations)
    throughputs, queues = np.zeros(len(populations), np.longdouble), np.zeros(demands.shape)
    if not len(used):
        return MeanValues(0, throughputs, queues), "Linearizer"
    scales, full = demands[:, used].max(axis=0), populations[used].astype(float)
    loads = (demands[:, used] / scales).T.astype(float)
    is_whole = loads.size * (len(used) + 1) <= _MOST_SHARES
    jobs = (np.vstack([full, full - np.eye(len(used))]) if is_whole else full[None])[:, :, None]
    budget.require(180.0 * loads.size * len(jobs), "Linearizer")
    stretch = _Stretch(np.where(servers < (demands > 0) @ populations, servers, UNLIMITED))
    shares = np.broadcast_to(loads / loads.sum(axis=1, keepdims=True), (len(jobs), *loads.shape))
    shares, cycles = _fixed_point(loads, jobs, shares, 0, stretch, budget)
    for _ in range(_PASSES - 1 if is_whole else 0):
        changes = shares[1:] - shares[0]
        own = changes[np.arange(len(used)), np.arange(len(used))]
        shift = (jobs[:, :, 0] @ changes).swapaxes(0, 1) - own
        shares, cycles = _fixed_point(loads, jobs, shares, shift, stretch, budget)
    throughputs[used], queues[:, used] = full / cycles[0] / scales, (jobs[0] * shares[0]).T
    return MeanValues(0, throughputs, queues), "Linearizer" if is_whole else "Bard-Schweitzer"


@lru_cache(maxsize=64)
def _waiting(servers: int) -> tuple[Array, Array]:
    """Mean queue lengths of M/M/c, and the wait at each, in mean service times."""
    idle = np.unique(np.append(np.linspace(0, 1, 1000)[1:-1], np.geomspace(1e-11, 0.999, 3000)))
    load = servers * (1 - idle[::-1])
    lost = np.ones(len(load))
    for k in timed(range(max(1, servers - 10 * int(servers**0.5) - 50), servers + 1)):
        lost = load * lost / (k + load * lost)  # Erlang's B; it soon forgets where it started
    wait = lost / (servers - load * (1 - lost)) / idle[::-1]
    return np.append(0, load * (1 + wait)), np.append(0, wait)


class _Stretch:
    """A job's time at each station, in demands, by the jobs that it finds; and the derivative."""

    def __init__(self, servers: Integers) -> None:
        self.single = (servers == 1).astype(float)
        several = np.unique(servers[(servers > 1) & (servers < UNLIMITED)]).tolist()
        self.pools = [(np.flatnonzero(servers == c), *_waiting(c)) for c in several]

    def __call__(self, seen: Array) -> tuple[Array, Array]:
        seen = np.maximum(seen, 0)
        times, slopes = 1 + seen * self.single, self.single * (seen > 0)
        for stations, lengths, waits in self.pools:
            own = seen[..., stations]
            k = np.clip(np.searchsorted(lengths, own) - 1, 0, len(lengths) - 2)
            slopes[..., stations] = rise = (np.diff(waits) / np.diff(lengths))[k]
            times[..., stations] = 1 + waits[k] + rise * (own - lengths[k])
        return times, slopes


def _fixed_point(
    loads: Array,
    jobs: Array,
    shares: Array,
    shift: Array | float,
    stretch: Callable[[Array], tuple[Array, Array]],
    budget: Budget,
) -> tuple[Array, Array]:
    """The shares by population, chain and station, and the cycle times.

    Plain iteration takes about as many steps as there are jobs. So each step is an implicit one,
    worth `stride` plain steps, and the stride grows as long as no share changes by much.
    """
    stride = np.full((len(jobs), 1, 1), 1.0 if np.isscalar(shift) else jobs.max())
    for _ in range(_MOST_STEPS):
        budget.check_time("Linearizer")
        totals = (jobs * shares).sum(axis=1, keepdims=True)
        factors, slopes = stretch(totals - shares + shift)
        times = loads * factors
        cycles = times.sum(axis=2, keepdims=True)
        better = times / cycles
        if abs(better - shares).max() < _TOLERANCE / jobs.max() + 1e-14:
            return better, cycles[..., 0]
        crowded = np.argsort(-(totals * slopes / factors)[0].max(axis=0))[:_MOST_CROWDED]
        step = _implicit_step(jobs, better - shares, better, slopes / factors, crowded, stride)
        change = abs(step / np.where(shares > 0, shares, 1)).max(axis=(1, 2), keepdims=True)
        shares = shares + step * (_MOST_CHANGE / np.maximum(change, _MOST_CHANGE))
        stride = np.minimum(stride * np.clip(_MOST_CHANGE / (change + 1e-9), 0.1, 4), 1e12)
    raise NotApplicableError("Linearizer did not converge.\n  Use simulation.")


def _implicit_step(
    jobs: Array, gap: Array, better: Array, growth: Array, crowded: Integers, stride: Array
) -> Array:
    """With F the `better` shares and g the `growth` of log(time) by the jobs seen,

        ds (1 + 1 / stride + F g) = gap + F g dT - F dlog(cycle).

    The last term keeps each chain's shares summing to 1, which leaves linear equations in the
    changes dT of the stations' totals. An endless stride gives Newton's method.
    """
    damping = 1 / (1 + 1 / stride + better * growth)
    kept, pull = better * damping, (better * growth * damping)[..., crowded]
    spread = kept / kept.sum(axis=2, keepdims=True)

    def balanced(change: Array) -> Array:
        step: Array = change - spread * change.sum(axis=2, keepdims=True)
        return step

    change = gap * damping
    matrix = (jobs * spread[..., crowded]).swapaxes(1, 2) @ pull
    matrix += (1 - (jobs * pull).sum(axis=1))[..., None] * np.eye(len(crowded))
    right = (jobs * balanced(change)).sum(axis=1)[:, crowded, None]
    with suppress(np.linalg.LinAlgError):
        change[..., crowded] += pull * np.linalg.solve(matrix, right).swapaxes(1, 2)
    return balanced(change)
