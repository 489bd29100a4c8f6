"""BiCGSTAB (van der Vorst 1992) with a symmetric Gauss-Seidel preconditioner, on threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from pfqn._kernels.linalg.bicgstab import ROWS, STEPS, VECTORS, Block
from pfqn.markov.building import Graph
from pfqn.numerics.arithmetic import Array

RESIDUAL, SOLUTION = ROWS
SCALE, START, TURN, FIRST_PRODUCT, HALF_STEP, SECOND_PRODUCT, FULL_STEP, FINISH = STEPS
# A thread needs this many arcs to make up for the coupling that its block leaves out.
_ARCS_PER_THREAD = 400_000
_MOST_THREADS = 8
# In single and in double precision: the least reduction worth asking for, and the most iterations.
_LIMITS = {True: (2e-5, 60), False: (1e-10, 500)}

Run = Callable[..., Any]


class Krylov:
    """Corrections to the flows of an irreducible chain. `iterations` counts over all of them.

    A correction need not be exact, so a large chain has them in single precision (`is_rough`)
    until one converges slowly. The caller's residuals are doubles, and they decide the accuracy.
    """

    def __init__(self, graph: Graph, threads: int, tick: Callable[[], None]) -> None:
        self.graph, self.tick = graph, tick
        count = max(1, min(threads, _MOST_THREADS, graph.arcs // _ARCS_PER_THREAD))
        self.edges = list(pairwise(graph.size * k // count for k in range(count + 1)))
        self.is_rough = graph.arcs > _ARCS_PER_THREAD
        self.iterations = 0
        self._slices, self._crossing = [], []
        for sources, targets, _ in (graph.forward, graph.backward):
            cuts = [slice(*np.searchsorted(sources, np.array(e, np.int32))) for e in self.edges]
            out = [
                own.start + np.flatnonzero((targets[own] < low) | (targets[own] >= high))
                for own, (low, high) in zip(cuts, self.edges, strict=True)
            ]
            self._slices.append(cuts)
            self._crossing.append(np.concatenate(out))

    def correction(
        self, gap: Array, scales: Array, reduction: float, most: int
    ) -> tuple[Array, float]:
        """What removes a gap in the balance, both relative to `scales`; and how far that got.

        `gap` is overwritten.
        """
        least, longest = _LIMITS[self.is_rough]
        vectors = np.empty((VECTORS, self.graph.size), np.float32 if self.is_rough else np.float64)
        vectors[RESIDUAL] = gap
        with self._blocks(vectors, scales) as blocks, _runner(blocks) as run:
            run(SCALE)
            reached = self._iterate(run, max(reduction, least), min(most, longest))
            run(FINISH)
        if self.is_rough and not reached <= max(reduction, least):
            self.is_rough = False
            if not reached < 1:
                return self.correction(gap, scales, reduction, most)
        gap[:] = vectors[SOLUTION]
        return gap, reached

    def _iterate(self, run: Run, reduction: float, most: int) -> float:
        first = square = rho = run(START)[0]
        beta = omega = 0.0
        for _ in range(most):
            if not square > first * reduction**2:
                break
            self.iterations += 1
            self.tick()
            run(TURN, beta, omega)
            if (along := run(FIRST_PRODUCT)[0]) == 0:
                break
            alpha = rho / along
            run(HALF_STEP, alpha)
            inner, image = run(SECOND_PRODUCT)
            omega = inner / image if image else 0.0
            previous, (rho, square) = rho, run(FULL_STEP, alpha, omega)
            if omega == 0 or rho == 0:
                break
            beta = rho / previous * alpha / omega
        return float((square / first) ** 0.5) if first else 0.0

    @contextmanager
    def _blocks(self, vectors: Array, scales: Array) -> Iterator[list[Block]]:
        """Meanwhile, the arcs between blocks are idle loops in the graph's own lists."""
        lists = self.graph.forward, self.graph.backward
        taken = [
            [part[out] for part in arcs] for arcs, out in zip(lists, self._crossing, strict=True)
        ]
        try:
            for (sources, targets, chances), out in zip(lists, self._crossing, strict=True):
                targets[out], chances[out] = sources[out], 0
            blocks = []
            for k, (low, high) in enumerate(self.edges):
                own = [
                    [part[cuts[k]] for part in arcs]
                    for arcs, cuts in zip(lists, self._slices, strict=True)
                ]
                into = [[part[(a[1] >= low) & (a[1] < high)] for part in a] for a in taken]
                own.append([np.concatenate(parts) for parts in zip(*into, strict=True)])
                rooms = [[*arcs, np.empty(len(arcs[0]), vectors.dtype)] for arcs in own]
                blocks.append(Block(rooms, vectors, scales, low, high))
            yield blocks
        finally:
            for (_, targets, chances), out, kept in zip(lists, self._crossing, taken, strict=True):
                targets[out], chances[out] = kept[1:]


@contextmanager
def _runner(blocks: list[Block]) -> Iterator[Run]:
    """A function that runs a step on every block, and adds up what they return."""
    if len(blocks) == 1:
        yield blocks[0].run
        return
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(len(blocks) - 1) as pool:

        def run(*arguments: Any) -> list[float]:
            others = [pool.submit(block.run, *arguments) for block in blocks[1:]]
            parts = [blocks[0].run(*arguments), *(other.result() for other in others)]
            return [sum(values) for values in zip(*parts, strict=True)]

        yield run
