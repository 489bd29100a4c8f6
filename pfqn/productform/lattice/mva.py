"""Multichain mean value analysis of single servers and delays (Reiser and Lavenberg 1980)."""

from __future__ import annotations

import math
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.multichain_mva import WIDTH, Lanes
from pfqn.errors import TooLargeError
from pfqn.numerics.arithmetic import Arithmetic, Array, Flags, Integers
from pfqn.numerics.budget import Budget, timed
from pfqn.numerics.progress import Progress
from pfqn.productform.lattice.engine import INSTEAD, MOST_SECONDS
from pfqn.productform.single_chain.engine import Engine
from pfqn.productform.single_chain.shortcuts import Plain, solve_plain

# A short run is done sooner than the memory for long chunks is touched.
_CHUNK, _SMALL_CHUNK = 4096, 256
_PER_SECOND = {True: 1e5, False: 1.5e9}


class MeanValues(NamedTuple):
    """`queues` is by station and chain."""

    log_g: Any
    throughputs: Array
    queues: Array


def mean_values(demands: Array, delays: Flags, populations: Integers, single: Engine) -> MeanValues:
    """`demands` is by station and chain. `single` is the engine for one chain."""
    arithmetic, used = single.arithmetic, np.flatnonzero(populations)
    used = used[np.argsort(populations[used], kind="stable")]
    throughputs, queues = arithmetic.full(len(populations), 0), 0 * demands
    if not len(used):
        return MeanValues(arithmetic.number(0), throughputs, queues)
    # The largest chain lies along the lanes, and the next is the slowest digit.
    order = np.roll(used, 1)
    first, jobs = order[0], populations[order]
    if len(order) > 1:
        _require(jobs, int((~delays).sum()), arithmetic, single.budget)
    visited = demands[:, first] > 0
    plain = Plain(demands[visited, first], int(jobs[0]), delays[visited], of_holes=False)
    log_g, throughputs[first], queues[visited, first] = solve_plain(
        plain, single.solve_plain, arithmetic
    )
    if len(order) == 1:
        return MeanValues(log_g, throughputs, queues)
    rows = np.vstack([demands[~delays][:, order], demands[delays][:, order].sum(axis=0)]).T
    scales = rows.max(axis=1)
    rows = rows / scales[:, None]
    if arithmetic.digits:
        growth, flows, seen = _in_mpmath(rows, jobs, arithmetic)
    else:
        growth, flows, seen = _compiled(np.ascontiguousarray(rows, np.float64), jobs, single.budget)
    throughputs[order] = flows / scales
    queues = demands * throughputs
    queues[np.ix_(~delays, order)] *= seen.T
    return MeanValues(
        log_g + growth + (jobs * arithmetic.log(scales))[1:].sum(), throughputs, queues
    )


def cost_of_mva(jobs: Integers, stations: int, arithmetic: Arithmetic) -> tuple[float, float]:
    """Seconds and bytes, for chains of these populations and so many single servers."""
    sizes = sorted((jobs + 1.0).tolist(), reverse=True)
    cells = math.prod(sizes)
    lanes = sizes[0] if arithmetic.digits else -(-sizes[0] // WIDTH) * WIDTH
    kept = math.prod(sizes[2:]) * lanes * (stations + 1)
    seconds = cells * len(jobs) * (stations + 4) / _PER_SECOND[bool(arithmetic.digits)]
    return seconds, kept * (arithmetic.bytes_per_number if arithmetic.digits else 8)


def _require(jobs: Integers, stations: int, arithmetic: Arithmetic, budget: Budget) -> None:
    seconds, memory = cost_of_mva(jobs, stations, arithmetic)
    purpose = f"MVA on {math.prod(float(n + 1) for n in jobs):.3g} populations"
    budget.require(min(memory, 1e300), purpose, INSTEAD)
    if seconds > MOST_SECONDS:
        raise TooLargeError(f"{purpose} would take about {seconds / 3600:,.0f} hours.\n  {INSTEAD}")
    budget.check_time(purpose, seconds / 2)


def _compiled(rows: Array, jobs: Integers, budget: Budget) -> tuple[float, Array, Array]:
    """Blocks of lanes run in waves, each two chunks behind the block that feeds it."""
    steps = math.prod((jobs[1:] + 1).tolist())
    size = _CHUNK if steps > 8 * _CHUNK else _SMALL_CHUNK
    count, chunks = int(jobs[0]) // WIDTH + 1, -(-(steps + WIDTH) // size)
    watch, progress = Watch(), Progress()
    blocks: dict[int, Lanes] = {}

    def advance(b: int, chunk: int) -> None:
        end = steps + (WIDTH - 1 if b < count - 1 else int(jobs[0]) % WIDTH)
        blocks[b].advance(min(end, (chunk + 1) * size), watch)

    pool, inlet = None, np.ones((1, rows.shape[1]))
    if budget.threads > 1 and count > 1 and size == _CHUNK:
        from concurrent.futures import ThreadPoolExecutor

        pool = ThreadPoolExecutor(budget.threads)
    try:
        for wave in range(waves := chunks + 2 * (count - 1)):
            if wave % 2 == 0 and wave // 2 < count:
                stream = min(1 << (steps + WIDTH).bit_length(), 4 * size)
                stream = stream if wave // 2 < count - 1 else 1
                blocks[wave // 2] = block = Lanes(rows, jobs, wave // 2 * WIDTH, inlet, stream)
                inlet = block.outlet
            list((pool.map if pool else map)(advance, blocks, [wave - 2 * b for b in blocks]))
            blocks = {b: own for b, own in blocks.items() if wave - 2 * b < chunks - 1}
            budget.check_time("MVA")
            progress.show(f"mean value analysis: {wave / waves:.0%}")
    finally:
        watch.cancelled = True
        if pool:
            pool.shutdown()
    return block.log_growth, *block.outcome()


def _in_mpmath(rows: Array, jobs: Integers, arithmetic: Arithmetic) -> tuple[Any, Array, Array]:
    """The last chain is the slowest digit, and `kept` overwrites the layer before it in place."""
    demands, thinks = rows[:, :-1], rows[:, -1]
    empty, growth = arithmetic.full(demands.shape[1], 1), arithmetic.number(0)
    kept: dict[tuple[int, ...], Array] = {}
    for backwards in timed(product(*(range(n + 1) for n in jobs[::-1]))):
        n = backwards[::-1]
        fewer = [(*n[:r], n[r] - 1, *n[r + 1 :])[:-1] for r in range(len(n))]
        seen = np.array(
            [kept[key] if count else empty for key, count in zip(fewer, n, strict=True)]
        )
        flows = np.array(n) / (thinks + (demands * seen).sum(axis=1))
        kept[n[:-1]] = 1 + (flows[:, None] * demands * seen).sum(axis=0)
        last = max((r for r, count in enumerate(n) if count), default=0)
        if last and n[:last] == tuple(jobs[:last]):
            growth -= arithmetic.log(flows[last])
    return growth, flows, seen
