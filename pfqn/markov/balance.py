"""Solving the balance equations of an irreducible chain, by the first method that proves enough.

The unknowns are the flows out of the states. The error of a flow is judged relative to that flow,
so that rare states are as accurate as common ones, down to a given share of the largest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn._kernels.linalg.gth import Elimination
from pfqn._kernels.linalg.sweeps import inflows, smooth
from pfqn.errors import TooLargeError
from pfqn.markov.building import Graph
from pfqn.markov.krylov import Krylov
from pfqn.markov.multilevel import FLOOR, Anderson, Level
from pfqn.numerics.arithmetic import Array, out_of_range
from pfqn.numerics.budget import Budget
from pfqn.numerics.progress import Progress

RARE, LEAST_RARE = 1e-30, 1e-265
TOLERANCE = 3e-9
# Rounding leaves about this relative residual.
_NOISE = 4e-15
# Multiplications of an elimination that take a second, and as long as one iteration over one arc.
_PER_SECOND = 3e9
_PER_ARC = 15
_STIFF = 1e-4
_MOST_ITERATIONS = 3000
_MOST_CYCLES = 400
_TRIAL = 120


class Balance(NamedTuple):
    """`residual` is Σ|π Q| / Σ π|q_ii|: the share of all flow that is out of balance.

    Probabilities have their relative accuracy down to `rare` times the largest.
    """

    probabilities: Array
    residual: float
    algorithm: str
    rare: float = 0


def balance(
    graph: Graph, budget: Budget, guess: Array | None = None, rare: float = RARE
) -> Balance:
    """An iteration starts from the probabilities `guess`."""
    if graph.size == 1:
        return Balance(np.ones(1), 0.0, "there is one state")
    solver = _Solver(graph, budget, rare)
    flows, algorithm = solver.flows(guess)
    with np.errstate(all="ignore"):
        weights = flows / graph.outflows
        probabilities = (weights / weights.sum()).astype(np.float64, copy=False)
        flows = flows.astype(np.float64, copy=False)
    residual = float(np.abs(solver.imbalance(flows)).sum() / flows.sum())
    if not (residual < TOLERANCE and np.isfinite(probabilities).all()):
        raise out_of_range("The rates or the probabilities")
    if solver.rare == LEAST_RARE:  # below this, an iteration leaves noise
        probabilities[probabilities < LEAST_RARE * probabilities.max()] = 0
    return Balance(probabilities, residual, algorithm, solver.rare)


class _Solver:
    def __init__(self, graph: Graph, budget: Budget, rare: float) -> None:
        self.rare = rare
        self.graph, self.budget, self.progress = graph, budget, Progress()
        self.arcs = graph.forward, graph.backward
        plan = Elimination(graph.size, self.arcs)
        self.matrix_size = 16 * plan.entries  # and as much again for the chain and the rest
        self.work = plan.work if self.matrix_size <= budget.memory * budget.shares else np.inf
        # Iteration is a last resort on a long, narrow chain, and then must gain quickly.
        self.is_narrow = plan.work < 100 * _PER_ARC * graph.arcs
        # A slow mode can hide behind a residual as small as the rarest jump.
        self.rarest = min(float(arcs[2].min(initial=1)) for arcs in self.arcs)
        self.status = ""

    def flows(self, guess: Array | None) -> tuple[Array, str]:
        iterations = self.work / (_PER_ARC * self.graph.arcs)
        quick = self.work < _PER_SECOND / 2
        if iterations < 100 or (quick and self.rarest < _STIFF):
            return self._eliminated()
        # On a stiff chain the residual proves too little, and this only gives a start.
        most = min(iterations, _MOST_ITERATIONS if self.rarest >= _STIFF else 150)
        start = np.ones(self.graph.size) if guess is None else guess * self.graph.outflows + FLOOR
        flows, note = self._krylov(start, int(most))
        if note and self.rarest >= _STIFF and not (quick and flows.min() < self.rare):
            return flows, note
        if self.work > 3 * _PER_SECOND:
            flows, note = self._multilevel(flows)
            if note:
                return flows, note
        if self.work > 3600 * _PER_SECOND:
            raise TooLargeError(
                f"The iteration did not converge on this chain of {self.graph.size:,} states, and "
                "it is too large to eliminate.\n  Raise max_memory, or use the method simulation."
            )
        self.budget.check_time("Eliminating the states", self.work / _PER_SECOND)
        return self._eliminated()

    def imbalance(self, flows: Array) -> Array:
        gap = inflows(*self.arcs, flows)
        gap -= flows
        return gap

    def _tick(self) -> None:
        self.budget.check_time("Solving the chain")
        self.progress.show(f"solving {self.graph.size:,} states{self.status}")

    def _eliminated(self) -> tuple[Array, str]:
        self.budget.require(self.matrix_size, f"Eliminating these {self.graph.size:,} states")
        self.progress.show(f"eliminating {self.graph.size:,} states")
        flows, self.rare = Elimination(self.graph.size, self.arcs).solve(), 0
        if not np.isfinite(flows).all():  # a rate of return fell below the range of doubles
            wide = [(arcs[0], arcs[1], arcs[2].astype(np.longdouble)) for arcs in self.arcs]
            flows = Elimination(self.graph.size, wide).solve()
        return flows, "Grassmann-Taksar-Heyman elimination"

    def _krylov(self, flows: Array, most: int) -> tuple[Array, str]:
        """Rounds of correction. Each shows how much error a residual stands for."""
        krylov = Krylov(self.graph, self.budget.threads, self._tick)
        amplification, trusted, history = 1 / self.rarest, False, []
        while krylov.iterations < most:
            if not trusted:
                smooth(*self.arcs, flows, FLOOR)
                flows /= flows.max()
            scales = flows + self.rare
            gap = self.imbalance(flows)
            gap /= scales
            history.append(error := _largest(gap))
            if error * amplification < TOLERANCE and (trusted or error < _NOISE):
                return flows, f"BiCGSTAB, {krylov.iterations} iterations"
            if not error > _NOISE or (len(history) > 12 and error > 0.1 * min(history[:-8])):
                break
            if self.is_narrow and krylov.iterations >= _TRIAL and not trusted:
                break
            self.status = f", residual {error:.0e}"
            wanted = 0.3 * TOLERANCE / (amplification * error)
            reduction = min(wanted, 1e-2) if trusted else 1e-3
            gap /= error
            left = _TRIAL // 2 if self.is_narrow and not trusted else most - krylov.iterations
            change, reached = krylov.correction(gap, scales, reduction, left)
            if not (reached < 10 and np.isfinite(change).all()):
                break
            change *= error
            change -= np.einsum("i,i", change, flows) / flows.sum() * (flows > self.rare)
            if (size := _largest(change)) < 0.3 and reached < 0.1:
                amplification, trusted = max(amplification, 2 * size / error), True
            np.maximum(change, -0.999, out=change)
            change *= scales
            flows += change
            np.maximum(flows, FLOOR, out=flows)
            del gap, change, scales
        return flows, ""

    def _multilevel(self, flows: Array) -> tuple[Array, str]:
        graph = self.graph
        size = 90 * graph.arcs + 300 * graph.size
        self.budget.require(size, f"Solving this stiff chain of {graph.size:,} states")
        history: list[float] = []
        for cycle in range(_MOST_CYCLES):
            self._tick()
            if cycle in (0, 60, 150) or (cycle in (2, 5, 12) and max(history[cycle // 3 :]) > 0.5):
                smooth(*self.arcs, flows, FLOOR)
                level, anderson = Level(graph.size, *self.arcs, flows), Anderson()
            better = level.cycle(*self.arcs, flows)
            better /= better.max()
            shift = np.log(better / flows)
            shift -= np.einsum("i,i", shift, better) / better.sum()
            step = shift * (better / (better + self.rare))
            history.append(_largest(step))
            self.status = f", change {history[-1]:.0e}"
            if history[-1] < TOLERANCE / 300:
                return better, f"multilevel aggregation, {cycle + 1} cycles"
            flows = better
            if history[-1] < 0.5:
                logs = np.log(better)
                logs -= np.einsum("i,i", logs, better) / better.sum()
                leap = np.clip(anderson.extrapolated(logs, step) - logs, -2, 2)
                flows = better * np.exp(leap)
        return flows, ""


def _largest(values: Array) -> float:
    return float(max(values.max(), -values.min()))
