"""Slopes for the axes under which the lattice's own weights are no longer rare events.

The slopes minimize Σ log Σ g_i(k) e^(θ·k) + Σ log Σ V(n) e^(-θn), a convex bound on log G. They
need only be near enough to keep every weight that matters in the range of a double.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from pfqn.catalog.axes import Axis
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.productform.lattice.factor import Factor

# Newton's method stops when it expects to gain less than this, in log G.
_NEAR = 10
_MOST_STEPS = 200
_MOST_STACKED = 1000


class _Station:
    def __init__(self, factor: Factor) -> None:
        self.vectors = factor.vectors.astype(float)
        self.loads = np.array([float(np.log(part.load)) for part in factor.tied])
        self.member = np.array(
            [[part.dimension == d for part in factor.tied] for d in range(factor.bound)]
        )
        self.counts = np.argwhere(factor.possible).astype(float)
        own = np.log(np.array(factor.loads[: factor.bound]))
        self.logs = (factor.logs[factor.possible] - self.counts @ own).astype(float)
        if factor.geometric is not None:  # carried on, so that its ratio comes out below 1
            further = np.arange(1, 2 * len(self.logs))
            self.counts = np.append(self.counts, self.counts[-1] + further)[:, None]
            self.logs = np.append(
                self.logs, self.logs[-1] + further * (self.logs[-1] - self.logs[-2])
            )


class _Stack:
    """Stations that differ only in their figures. These have a leading axis for the station."""

    def __init__(self, stations: Sequence[_Station]) -> None:
        first = stations[0]
        self.vectors, self.member, self.counts = first.vectors, first.member, first.counts
        self.loads = np.array([station.loads for station in stations])
        self.logs = np.array([station.logs for station in stations])

    def cumulants(self, slopes: Array) -> tuple[float, Array, Array]:
        """The sums over the stations."""
        loads = np.where(self.member, (self.loads + self.vectors @ slopes)[:, None], -np.inf)
        totals = np.logaddexp.reduce(loads, axis=2)
        shares = np.exp(loads - totals[..., None])
        value, mean, spread = _moments(self.logs, self.counts, totals)
        centres = shares @ self.vectors
        hessian = (self.vectors.T * np.einsum("sd,sdk->k", mean, shares)) @ self.vectors
        spread -= mean[..., None] * np.eye(mean.shape[1])
        hessian += (centres.swapaxes(1, 2) @ spread @ centres).sum(axis=0)
        return value, np.einsum("sd,sda->a", mean, centres), hessian


def _moments(logs: Array, counts: Array, slopes: Array) -> tuple[float, Array, Array]:
    """The log norms of all rows of `logs` and `slopes` together; each row's mean and covariance."""
    logs = logs + np.einsum("kd,sd->sk", counts, slopes)
    weights = np.exp(logs - (top := logs.max(axis=1, keepdims=True)))
    weights /= (total := weights.sum(axis=1, keepdims=True))
    mean = np.einsum("sk,kd->sd", weights, counts)
    gaps = counts - mean[:, None]
    return (top + np.log(total)).sum(), mean, np.einsum("sk,skd,ske->sde", weights, gaps, gaps)


def _stacks(stations: Sequence[_Station]) -> list[_Stack]:
    """A large table stays alone, which bounds the memory."""
    groups: dict[Hashable, list[_Station]] = {}
    for k, own in enumerate(stations):
        arrays = own.vectors, own.member, own.counts
        small = own.counts.size <= _MOST_STACKED
        key = tuple((a.shape, a.tobytes()) for a in arrays) if small else k
        groups.setdefault(key, []).append(own)
    return list(map(_Stack, groups.values()))


def slopes_for(factors: Sequence[Factor], axes: Sequence[Axis]) -> Array:
    stations = [_Station(factor) for factor in timed(factors)]
    stacks = _stacks(stations)
    ends = [(axis.logs[axis.allowed].astype(float), np.argwhere(axis.allowed)) for axis in axes]

    def bound(slopes: Array) -> tuple[float, Array, Array]:
        parts = zip(*(stack.cumulants(slopes) for stack in timed(stacks)), strict=True)
        value, gradient, hessian = (np.sum(own, axis=0) for own in parts)
        for a, (logs, counts) in enumerate(ends):
            own, mean, spread = _moments(logs[None], counts, -slopes[None, a : a + 1])
            value += own
            gradient[a] -= mean[0, 0]
            hessian[a, a] += spread[0, 0, 0]
        return value, gradient, hessian

    slopes = np.zeros(len(axes))
    for a in (a for a, axis in enumerate(axes) if axis.is_chain):
        slopes[a] = -max(load for s in stations for load in s.loads[s.vectors[:, a] > 0])
    value, gradient, hessian = bound(slopes)
    radius = 1.0
    for _ in range(_MOST_STEPS):
        step = -np.linalg.solve(hessian + 1e-9 * np.eye(len(axes)) * (1 + hessian.max()), gradient)
        if -gradient @ step < _NEAR or radius < 1e-12:
            break
        step *= min(1, radius / abs(step).max())
        trial = bound(slopes + step)
        if trial[0] < value:
            slopes, (value, gradient, hessian), radius = slopes + step, trial, 2 * radius
        else:
            radius = abs(step).max() / 4
    return slopes
