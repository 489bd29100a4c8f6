"""The integral form, for few stations and large populations.

    G · Π N_r! = ∫ Π_r L_r^N_r e^(-Σu) du over u ≥ 0,   with L_r = Z_r + Σ_i D_ir u_i.

Under that integrand, class r has the throughput E[N_r / L_r], and E[N_r D_ir u_i / L_r] jobs at i.
With no think time it is homogeneous, which leaves a simplex of one dimension less.

For c servers, e^(-u) du gives way to a rule that must integrate uⁿ to n! / Π min(k, c). It is an
exponential density beyond u = 1, and for what that leaves over, weights on the unit circle.

The rules are refined, and the tails followed further, until two in a row agree.

Source: McKenna and Mitra 1982; Casale 2017.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.peak import Peak
from pfqn._kernels.productform.quadrature import Quadrature, TooManyNodesError
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.numerics.budget import Budget, timed
from pfqn.productform.multichain.problem import (
    TOLERANCE,
    Outpaced,
    Plan,
    Problem,
    Solution,
    Term,
    UncertifiedError,
    side_by_side,
)

_MOST_DIMENSIONS = 9
# With more, the rounding of the demands to doubles can reach the tenth digit.
_MOST_JOBS = 10**6
_MOST_RULES = 14
# The outermost nodes are dealt into so many parts, whatever the number of threads.
_PARTS = 4
_OVERHEAD = 2e-3
_AGREEMENT = TOLERANCE / 4


class _Integrand(NamedTuple):
    """In the kernel's terms: each class is scaled by `scales`, so that its L is 1 at the peak.

    `members` has the stations of each variable. Equal single servers share one, and a class that
    visits only that variable gives the density of their sum.
    """

    slopes: Array
    base: Array
    costs: Array
    jobs: Array
    servers: Integers
    members: list[list[int]]
    scales: Array
    place: Array
    mass: float


def _variables(problem: Problem) -> list[list[int]]:
    groups: dict[Any, list[int]] = {}
    for i, row in enumerate(problem.demands):
        groups.setdefault(tuple(row) if problem.servers[i] == 1 else i, []).append(i)
    return list(groups.values())


def _is_homogeneous(problem: Problem, variables: int) -> bool:
    return variables > 1 and not problem.think.any() and bool((problem.servers == 1).all())


def _integrand(problem: Problem) -> _Integrand:
    members = _variables(problem)
    first, copies = [own[0] for own in members], np.array(list(map(len, members)))
    servers = problem.servers[first]
    slopes = problem.demands[first] / servers[:, None]
    base = problem.think + problem.demands[problem.servers > 1].sum(axis=0)
    slopes = np.hstack([slopes, np.eye(len(first))[:, copies > 1]])
    base = np.append(base, np.zeros((copies > 1).sum()))
    jobs = np.append(problem.populations, copies[copies > 1] - 1).astype(float)
    mass, costs = jobs.sum() + len(first) - 1, np.zeros(len(first))
    servers = np.where(servers > 1, servers, 0)
    if not _is_homogeneous(problem, len(first)):
        # A last variable takes up what the others leave of a mass that they never reach.
        mass, costs = 2 * mass + 300, np.append(costs + 1, 0)
        slopes, servers = np.vstack([slopes, 0 * base]), np.append(servers, 0)
        members.append([])
    scales = base + slopes.max(axis=0)
    peak = Peak(np.ascontiguousarray(slopes / scales, float), costs, jobs)
    place = peak.place((base / scales).astype(float), mass)
    order = np.argsort(np.where(list(map(bool, members)), place, np.inf), kind="stable")
    scales = base + place @ slopes
    return _Integrand(
        slopes=np.ascontiguousarray((slopes / scales)[order], float),
        base=(base / scales).astype(float),
        costs=costs[order],
        jobs=jobs,
        servers=servers[order],
        members=[members[k] for k in order],
        scales=scales,
        place=place[order],
        mass=float(mass),
    )


def _moments(servers: int, count: int) -> tuple[Array, Any]:
    """With A e^(-c (u - 1)) as the density beyond 1: what it leaves over of each uⁿ, and A."""
    c, one = servers, np.longdouble(1)
    beyond = [one / c]
    for n in timed(range(1, c + 1)):
        beyond.append((1 + n * beyond[-1]) / c)
    within = [0 * one]  # the integrals from 0 to 1, from far above down to n = c
    for n in timed(range(max(count, c) + 12 * math.isqrt(c) + 60, c, -1)):
        within.append((1 + c * within[-1]) / n)
    density = 1 / (beyond[c] + within[-1])
    left = np.append(1 - density * np.array(beyond[:c]), density * np.array(within[::-1]))
    return left[:count], density


@lru_cache(maxsize=1024)
def _rule(servers: int, count: int) -> Array:
    """Nodes and weights: Gauss-Legendre's, or those of the circle in the variable c (u - 1)."""
    if not servers:
        return np.array(np.polynomial.legendre.leggauss(count), complex)
    moments, density = _moments(servers, count)
    turned = moments.astype(float) * np.exp(-1j * np.pi * np.arange(count) / count)
    nodes = np.expm1(2j * np.pi * (np.arange(count) + 0.5) / count)
    return np.array([nodes * servers, np.fft.fft(turned) / count * float(servers / density)])


def _seconds(lines: float, nodes: float, problem: Problem) -> float:
    classes = len(problem.populations)
    bits = int(problem.populations.max()).bit_length()
    return 1e-9 * (lines * (500 + 90 * classes) + nodes * (12 + (classes + 2) * (2 + bits / 3)))


def plan(
    problem: Problem, terms: Sequence[Term], budget: Budget, best: float
) -> Plan | Outpaced | None:
    if terms or not problem.is_plain or problem.jobs > _MOST_JOBS:
        return None
    variables = len(_variables(problem))
    dimensions = variables - _is_homogeneous(problem, variables)
    if dimensions > _MOST_DIMENSIONS:
        return None
    if (least := _OVERHEAD + _seconds(6**dimensions / 6, 0, problem)) > best:
        return Outpaced("integral", least, 0)
    # A pilot takes a few of the nodes of each outer variable.
    integrand, stride = _integrand(problem), 5 if dimensions < 6 else 7
    pilot = _part(integrand, 0, stride // 2, [stride] * (dimensions - 1) + [1], Watch())
    first = _seconds(pilot.lines + 1, pilot.nodes, problem) * stride ** (dimensions - 1)
    seconds = _OVERHEAD + first * (1 + _growth(dimensions))
    return Plan("integral", seconds, 1e7, partial(_solve, problem, integrand, budget, first))


def _finer(dimensions: int) -> float:
    return 1.25 if dimensions < 4 else 1.15


def _growth(dimensions: int) -> float:
    """How much more work each rule is than the one before."""
    return float((1.05 * _finer(dimensions)) ** dimensions)


def _part(
    integrand: _Integrand, refinement: int, part: int, strides: list[int], watch: Watch
) -> Quadrature:
    """The kernel, after it has run."""
    slopes, base, costs, jobs, servers, _, _, place, mass = integrand
    counts = jobs.astype(np.int64)
    bits = reversed(range(int(counts.max()).bit_length()))
    schedule = np.concatenate([[-1, *np.flatnonzero(counts >> bit & 1)] for bit in bits])
    resolution = _finer(len(strides)) ** refinement
    depth = 30 + 1.5 * len(strides) + 2 * refinement
    kernel = Quadrature(slopes, costs, jobs, servers, schedule, _rule, resolution, watch)
    try:
        kernel.run(base, place, mass, depth, float(costs @ place), part, strides)
    except (TooManyNodesError, FloatingPointError):
        raise UncertifiedError from None
    return kernel


def _sums(
    integrand: _Integrand, refinement: int, threads: int, seconds: float
) -> tuple[Array, int, int]:
    """The kernel's sums, and its numbers of lines and of nodes."""
    watch, count = Watch(), _PARTS if seconds > _OVERHEAD else 1
    strides = [count] + [1] * (len(integrand.costs) - 2)
    calls = [partial(_part, integrand, refinement, k, strides, watch) for k in range(count)]
    parts = side_by_side(calls, threads, seconds, watch)
    sums = np.sum([own.sums for own in parts], axis=0)
    return sums, sum(own.lines for own in parts), sum(own.nodes for own in parts)


def _solve(
    problem: Problem, integrand: _Integrand, budget: Budget, seconds: float, patience: float
) -> Solution:
    """The first rule takes so many `seconds`."""
    dimensions = len(integrand.costs) - 1
    wanted = np.ones((dimensions + 2, len(integrand.jobs) + 1), bool)
    wanted[:-1, :-1] = integrand.slopes > 0
    before = None
    for refinement in range(_MOST_RULES):
        sums, lines, nodes = _sums(integrand, refinement, budget.threads, seconds)
        if not (sums[wanted] > 0).all() or not np.isfinite(sums).all():
            raise UncertifiedError
        means = sums[wanted] / sums[-1, -1]
        if before is not None:
            gap = max(abs(means / before - 1).max(), _imbalance(integrand, sums))
            if gap < _AGREEMENT:
                note = f"{nodes:,} nodes in {dimensions} dimension{'s' * (dimensions > 1)}"
                return _solution(problem, integrand, sums, f"{note}; two rules agree to {gap:.0e}")
        before, seconds = means, _seconds(lines, nodes, problem) * _growth(dimensions)
        if refinement and seconds > patience:
            break
        budget.check_time("The integral", seconds / budget.threads)
    raise UncertifiedError


def _queues(integrand: _Integrand, sums: Array) -> Array:
    queues: Array = integrand.jobs * integrand.slopes * sums[:-1, :-1] / sums[-1, -1]
    return queues


def _imbalance(integrand: _Integrand, sums: Array) -> float:
    """By parts, a single server has E[u] = 1 + its queue. No rule is built to meet that."""
    means = sums[:-1, -1] / sums[-1, -1]
    if not integrand.costs.any():
        means = means * (integrand.mass + 1) / integrand.mass
    gaps = abs(means / (1 + _queues(integrand, sums).sum(axis=1)) - 1)
    single = np.array(list(map(bool, integrand.members))) & (integrand.servers == 0)
    return float(gaps[single].max(initial=0))


def _solution(problem: Problem, integrand: _Integrand, sums: Array, note: str) -> Solution:
    classes, jobs, mass = len(problem.populations), integrand.jobs, integrand.mass
    throughputs = (jobs * sums[-1, :-1] / sums[-1, -1] / integrand.scales)[:classes]
    queues = np.zeros(problem.demands.shape, np.longdouble)
    for members, row in zip(integrand.members, _queues(integrand, sums), strict=True):
        queues[members] = row[:classes] / max(1, len(members))
    log_g = np.log(sums[-1, -1]) - integrand.costs @ integrand.place
    log_g += jobs @ np.log(integrand.scales) - math.fsum(math.lgamma(n + 1) for n in jobs)
    log_g += sum(np.log(_moments(c, 0)[1] / c) for c in integrand.servers.tolist() if c)
    if not integrand.costs.any():
        log_g += math.lgamma(mass + 1) - mass * np.log(np.longdouble(mass))
    return Solution(log_g, throughputs, queues, np.zeros((0, classes)), note)
