"""Independent stations whose jobs add up to the populations on average.

Each job of class r is weighed by x_r. That changes no figure, and with the x that minimizes
Σ log g_i(Σ_r D_ir x_r) + Z·x - N·log x, the populations are no longer a rare event.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import checkpoint, timed
from pfqn.productform.multichain.problem import Problem
from pfqn.structure.stations import UNLIMITED

_MOST_STEPS = 200
_NEAR = 1e-3


class Tilt(NamedTuple):
    """`logs[i][n]` is the log chance of n jobs at i; each is of class r with `shares[i, r]`.

    The delay holds Poisson numbers with the means `thinking`. G(N) is exp(`log_scale`) times the
    chance that the jobs add up to N, and `covariance` is that of their sums.
    """

    factors: Array
    loads: Array
    shares: Array
    logs: list[Array]
    thinking: Array
    log_scale: Any
    covariance: Array


def table_size(problem: Problem) -> float:
    return float(_lengths(problem).sum())


def _lengths(problem: Problem) -> Array:
    """A queue with no limit goes on past its last job, so that its ratio comes out below 1."""
    return np.where(problem.room == UNLIMITED, 2 * problem.most + 1, problem.most) + 1


def tilt(problem: Problem) -> Tilt:
    lengths = _lengths(problem)
    starts, station = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lengths)), lengths)
    counts = np.arange(len(station)) - starts[station]
    steps = (np.log(problem.ratios(i, n - 1)) for i, n in timed(enumerate(lengths.tolist())))
    weights = np.concatenate([np.cumsum(np.append(np.longdouble(0), own)) for own in timed(steps)])
    last = [problem.ratios(i, max(n, 1))[-1] for i, n in timed(enumerate(problem.most.tolist()))]
    slowest = (problem.demands * np.array(last)[:, None]).max(axis=0)
    guess = problem.populations / (problem.think + problem.jobs * slowest)

    def at(slopes: Array, dtype: Any) -> tuple[Any, Array, Array, Array, Array]:
        """The value, and what it is made of."""
        checkpoint()
        factors = guess * np.exp(slopes.astype(np.longdouble))
        loads = problem.demands @ factors
        rises = np.log(np.where(loads > 0, loads, 1))
        logs = weights.astype(dtype) + counts * rises.astype(dtype)[station]
        logs -= (top := np.maximum.reduceat(logs, starts))[station]
        checkpoint()
        norms = np.log(np.add.reduceat(np.exp(logs.astype(float)), starts))
        value = (top + norms).sum() + problem.think @ factors
        value -= problem.populations @ np.log(factors)
        shares = problem.demands * factors / np.where(loads > 0, loads, 1)[:, None]
        return value, factors, loads, shares, logs - norms[station]

    def moments(factors: Array, shares: Array, logs: Array) -> tuple[Array, Array]:
        checkpoint()
        chances, shares = np.exp(logs.astype(float)), shares.astype(float)
        mean = np.add.reduceat(chances * counts, starts)
        variance = np.add.reduceat(chances * (counts - mean[station]) ** 2, starts)
        jobs = mean @ shares + (problem.think * factors).astype(float)
        return jobs, np.diag(jobs) + (shares.T * (variance - mean)) @ shares

    slopes, radius = np.zeros(len(guess)), 1.0
    value, factors, _, shares, logs = at(slopes, float)
    for _ in range(_MOST_STEPS):
        jobs, hessian = moments(factors, shares, logs)
        hessian += 1e-9 * (1 + hessian.max()) * np.eye(len(guess))
        step = np.linalg.solve(hessian, problem.populations - jobs)
        if not (problem.populations - jobs) @ step > _NEAR or radius < 1e-12:
            break
        step *= min(1, radius / abs(step).max())
        trial = at(slopes + step, float)
        if trial[0] < value:
            slopes, radius = slopes + step, min(2 * radius, 16)
            value, factors, _, shares, logs = trial
        else:
            radius = abs(step).max() / 4
    value, factors, loads, shares, logs = at(slopes, np.longdouble)
    covariance = moments(factors, shares, logs)[1]
    tables = np.split(logs, starts[1:])
    return Tilt(factors, loads, shares, tables, problem.think * factors, value, covariance)
