"""Means in O(M N), where the jobs or the holes form a network of plain single servers.

Such a network needs one pass of MVA or of Buzen's recursion. That gives the queue lengths and
utilizations, from which the usual terms follow. A term that would take a harmful subtraction,
such as the idle time of a bottleneck, is left to the general method.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.weights import Factors
from pfqn.numerics.arithmetic import Arithmetic, Array, Flags, Integers
from pfqn.productform.single_chain.rewards import ALONE, FIRST, LAST, LENGTH, SERVERS, STATION, Rows

# Given demands, a population and a think time: log G, the throughput, and the queue lengths.
PlainSolver = Callable[[Array, int, Any], tuple[Any, Any, Array]]

# A difference is trusted if it keeps this share of what it was taken from.
_KEPT = 1e-2


class Plain(NamedTuple):
    """A network with no limits. `delays` have a server for each job."""

    demands: Array
    population: int
    delays: Flags
    of_holes: bool


def plain_network(factors: Factors) -> Plain | None:
    """The network of jobs, or else its dual of holes, if no limit binds in it."""
    if factors.curves:
        return None
    spans = factors.high - factors.low
    delays = factors.servers > 1
    jobs = factors.population - int(factors.low.sum())
    ample = not delays.any() or (factors.low.max() == 0 and (factors.servers[delays] >= jobs).all())
    if jobs and ample and (spans == jobs).all():
        return Plain(factors.demands, jobs, delays, of_holes=False)
    holes = int(factors.high.sum()) - factors.population
    if holes and (spans == holes).all() and not delays.any():
        return Plain(1 / factors.demands, holes, delays, of_holes=True)
    return None


def solve_plain(
    plain: Plain, solver: PlainSolver, arithmetic: Arithmetic
) -> tuple[Any, Any, Array]:
    """log G, the throughput and the queue lengths, with the demands scaled to stay in range."""
    demands, delays, population = plain.demands, plain.delays, plain.population
    if not delays.any():
        scale = demands.max()
        log_g, throughput, queues = solver(demands / scale, population, 0)
        throughput = throughput / scale
    else:
        think_time = demands[delays].sum()
        scale = max(think_time / population, demands[~delays].max(initial=0))
        scaled = np.where(delays, 0 * scale, demands / scale)
        log_g, throughput, queues = solver(scaled, population, think_time / scale)
        throughput = throughput / scale
        queues = np.where(delays, demands * throughput, queues)
    return log_g + population * arithmetic.log(scale), throughput, queues


def plain_terms(
    factors: Factors,
    plain: Plain,
    solver: PlainSolver,
    arithmetic: Arithmetic,
    rewards: Rows,
    terms: Integers,
) -> tuple[Any, Array, Flags]:
    """log G, each term's expectation, and whether that could be given."""
    log_g, throughput, queues = solve_plain(plain, solver, arithmetic)
    rows = rewards.rows
    stations = rows[:, STATION]
    low, high, servers = factors.low[stations], factors.high[stations], rows[:, SERVERS]
    first, last = np.maximum(rows[:, FIRST], low), np.minimum(rows[:, LAST], high)
    simple = rows[:, LENGTH] == 0
    counts = simple & (servers >= high) & (last == high) & (first <= np.maximum(low, 1))
    indicates = simple & (servers <= np.minimum(first, 1))
    # Seen from the end at which the plain network is empty.
    near, far = (high - last, high - first) if plain.of_holes else (first - low, last - low)
    occupied = indicates & (near == 1) & (far == plain.population) & ~plain.delays[stations]
    vacant = indicates & (near == 0) & (far == 0) & ~plain.delays[stations]

    busy = (plain.demands * throughput)[stations]
    mean = high - queues[stations] if plain.of_holes else low + queues[stations]
    values = np.where(counts, mean, np.where(occupied, busy, 1 - busy))
    known = np.where(
        counts, mean >= _KEPT * high * plain.of_holes, occupied | vacant & (values >= _KEPT)
    )
    left, right = terms.T
    if not plain.of_holes:
        return log_g, values[left], known[left] & (right == ALONE)

    # A station is empty only if it has every hole, and then the others are full.
    logs = arithmetic.log(plain.demands) * plain.population
    drained = arithmetic.exp(logs - log_g)[stations]
    has_jobs = indicates & (near == 0) & (far == plain.population - 1) & ~known
    values = np.where(has_jobs, 1 - drained, values)
    known |= has_jobs & (drained <= _KEPT)
    lost = np.where(vacant[right], drained[left], 0)
    paired = values[right] - lost
    fine = has_jobs[left] & known[right] & (occupied | vacant)[right] & (lost <= _KEPT * paired)
    is_alone = right == ALONE
    log_g = log_g - logs.sum()
    return log_g, np.where(is_alone, values[left], paired), np.where(is_alone, known[left], fine)
