"""BiCGSTAB (van der Vorst 1992) with a symmetric Gauss-Seidel preconditioner, on threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np

from pfqn._kernels.sweeps import ROWS, VECTORS, Block
from pfqn.markov.building import Arcs, Graph
from pfqn.model.arithmetic import Array

RESIDUAL, SHADOW, SOLUTION, WEIGHTS = ROWS
# A thread needs this many arcs to make up for the coupling that its block leaves out.
_ARCS_PER_THREAD = 400_000
_MOST_THREADS = 8


class Krylov:
    """Corrections to the flows of an irreducible chain. `iterations` counts over all of them."""

    def __init__(self, graph: Graph, threads: int, tick: Callable[[], None]) -> None:
        self.graph, self.tick = graph, tick
        self.threads = max(1, min(threads, _MOST_THREADS, graph.arcs // _ARCS_PER_THREAD))
        self.vectors = np.zeros((VECTORS, graph.size))
        self.iterations = 0

    def correction(self, reduction: float, most: int) -> tuple[Array, float]:
        """Solve for the row RESIDUAL, in the norm of the row WEIGHTS; also how far that got."""
        with self._blocks() as run:
            (rho,) = run("start")
            first = square = rho
            beta = omega = 0.0
            for _ in range(most):
                if not square > first * reduction**2:
                    break
                self.iterations += 1
                self.tick()
                run("turn", beta, omega)
                *_, along = run("multiply", False)
                if along == 0:
                    break
                alpha = rho / along
                run("half_step", alpha)
                image, inner, _ = run("multiply", True)
                omega = inner / image if image else 0.0
                previous, (rho, square) = rho, run("full_step", alpha, omega)
                if omega == 0 or rho == 0:
                    break
                beta = rho / previous * alpha / omega
            run("finish")
        return self.vectors[SOLUTION], (square / first) ** 0.5 if first else 0.0

    @contextmanager
    def _blocks(self) -> Iterator[Callable[..., Any]]:
        graph = self.graph
        if self.threads == 1:
            none = graph.forward[0][:0], graph.forward[1][:0], graph.forward[2][:0]
            block = Block(graph.forward, graph.backward, none, self.vectors, 0, graph.size)
            yield lambda name, *arguments: getattr(block, name)(*arguments)
            return
        from concurrent.futures import ThreadPoolExecutor

        with _split(graph, self.threads, self.vectors) as blocks, ThreadPoolExecutor(self.threads - 1) as pool:

            def run(name: str, *arguments: Any) -> list[float]:
                others = [pool.submit(getattr(b, name), *arguments) for b in blocks[1:]]
                parts = [getattr(blocks[0], name)(*arguments), *(f.result() for f in others)]
                return [sum(values) for values in zip(*parts, strict=True)]

            yield run


@contextmanager
def _split(graph: Graph, count: int, vectors: Array) -> Iterator[list[Block]]:
    """Blocks of states. Meanwhile, the arcs between them are idle loops in the graph's lists."""
    edges = [graph.size * k // count for k in range(count + 1)]
    inner: list[list[Arcs]] = [[] for _ in range(count)]
    taken = []
    for sources, targets, chances in (graph.forward, graph.backward):
        for k, (low, high) in enumerate(pairwise(edges)):
            own = slice(*np.searchsorted(sources, np.array([low, high], np.int32)))
            inner[k].append((sources[own], targets[own], chances[own]))
            out = own.start + np.flatnonzero((targets[own] < low) | (targets[own] >= high))
            taken.append((targets, chances, out, (sources[out], targets[out], chances[out])))
    try:
        for targets, chances, out, arcs in taken:
            targets[out], chances[out] = arcs[0], 0
        crossing = [np.concatenate(part) for part in zip(*(t[3] for t in taken), strict=True)]
        blocks = []
        for (forward, backward), (low, high) in zip(inner, pairwise(edges), strict=True):
            into = (crossing[1] >= low) & (crossing[1] < high)
            entering = crossing[0][into], crossing[1][into], crossing[2][into]
            blocks.append(Block(forward, backward, entering, vectors, low, high))
        yield blocks
    finally:
        for targets, chances, out, arcs in taken:
            targets[out], chances[out] = arcs[1:]
