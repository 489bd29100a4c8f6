"""Least values over the program, which hold whatever the solver's tolerances or time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

import highspy
import numpy as np

from pfqn.model.arithmetic import Array
from pfqn.model.progress import Progress
from pfqn.qrf.program import Program

Interval = tuple[float, float]
# Covers the rounding of the coefficients, and that of the sums below.
_ROUNDING = 1e-13
_PRIMAL, _DUAL = 4, 1
_MOST_FOR_SIMPLEX = 5000


def certified(program: Program, cost: Array, duals: Array) -> float:
    """cost · x = duals · sums + reduced · x, and each marginal adds at least its least entry."""
    duals = np.nan_to_num(duals, posinf=0, neginf=0)
    reduced = (
        cost
        - program.matrix.T @ duals
        - _ROUNDING * (abs(cost) + program.magnitudes.T @ abs(duals))
    )
    least = np.minimum(np.minimum.reduceat(reduced, program.starts[:-1]), 0).sum()
    return float((duals * program.sums).sum() - _ROUNDING * abs(duals * program.sums).sum() + least)


class Optimizer:
    """Keeps the HiGHS model across objectives, and each objective's basis across programs."""

    def __init__(self) -> None:
        self._highs = highspy.Highs()
        self._highs.setOptionValue("output_flag", False)
        self._highs.setOptionValue("dual_feasibility_tolerance", 1e-9)
        self._highs.setOptionValue("primal_feasibility_tolerance", 1e-9)
        self._highs.HandleKeyboardInterrupt = True
        self._bases: dict[Hashable, Any] = {}
        self._shape: tuple[int, ...] = ()
        self._is_warm = False
        self.iterations = 0

    def load(self, program: Program) -> None:
        self.program, matrix = program, program.matrix
        if matrix.shape != self._shape:
            self._bases.clear()
        self._shape, self._is_warm, self._found = matrix.shape, False, {}  # type: ignore[var-annotated]
        rows, columns = matrix.shape
        ends = (
            np.zeros(columns),
            np.zeros(columns),
            np.full(columns, np.inf),
            program.sums,
            program.sums,
        )
        arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        self._highs.passModel(
            columns, rows, matrix.nnz, 1, 1, 0.0, *ends, *arrays, np.zeros(columns, np.int32)
        )

    def least(self, key: Hashable, cost: Array) -> float:
        program, highs, seconds = (
            self.program,
            self._highs,
            self.program.model.layout.budget.seconds,
        )
        bound, scale = certified(program, cost, 0 * program.sums), abs(cost).max()
        if seconds <= 0 or scale == 0:
            return bound
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost / scale)
        known = self._bases.get(key)
        if known:
            highs.setBasis(known)
        is_cold = not (known or self._is_warm) and len(cost) > _MOST_FOR_SIMPLEX
        for solver in ("ipm", "simplex")[:: 1 if is_cold else -1]:
            highs.setOptionValue("solver", solver)
            highs.setOptionValue(
                "simplex_strategy", _PRIMAL if self._is_warm and not known else _DUAL
            )
            highs.setOptionValue(
                "time_limit",
                highs.getRunTime() + min(max(program.model.layout.budget.seconds, 0), 1e9),
            )
            highs.solve() if len(cost) > _MOST_FOR_SIMPLEX else highs.run()
            self.iterations += max(0, highs.getInfo().simplex_iteration_count)
            if len(duals := np.array(highs.getSolution().row_dual)) == len(program.sums):
                bound = max(bound, certified(program, cost, scale * duals))
            if highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
                self._bases[key], self._is_warm = highs.getBasis(), True
                break
            highs.clearSolver()
        return bound

    def interval(self, station: int, metric: str) -> Interval:
        model = self.program.model
        key = int(model.symmetry.orbits[station]), metric
        if key not in self._found:
            self._found[key] = self._interval(*key)
        found: Interval = self._found[key]
        return found

    def _interval(self, station: int, metric: str) -> Interval:
        layout = self.program.model.layout
        if metric == "response_time":
            jobs, flow = (self.interval(station, own) for own in ("queue_length", "throughput"))
            return jobs[0] / flow[1] * (1 - _ROUNDING), jobs[1] / flow[0] * (1 + _ROUNDING) if flow[
                0
            ] else np.inf
        cost = self.program.cost(station, metric)
        most = (
            float(layout.most[station])
            if metric == "queue_length" or layout.names[station] in layout.delays
            else 1.0
        )
        low, high = (sign * self.least((station, metric, sign), sign * cost) for sign in (1, -1))
        return max(0.0, low), high + 0.0 if metric == "throughput" else min(most, high + 0.0)

    def intervals(
        self, stations: Iterable[int], metrics: Iterable[str]
    ) -> dict[int, dict[str, Interval]]:
        progress, found = Progress(), {}  # type: ignore[var-annotated]
        for i in stations:
            for metric in metrics:
                progress.show(f"bounding the {metric} of {self.program.model.layout.names[i]}")
                found.setdefault(i, {})[metric] = self.interval(i, metric)
        return found
