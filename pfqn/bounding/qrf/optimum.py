"""Least values over the program, which hold whatever the solver's tolerances or time."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import partial
from threading import Event
from typing import Any

import highspy
import numpy as np

from pfqn.bounding.qrf.program import Program
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import all_awaited
from pfqn.numerics.progress import Progress

Interval = tuple[float, float]
# Covers the rounding of the coefficients, and that of the sums below.
_ROUNDING = 1e-13
_PRIMAL, _DUAL = 4, 1
_MOST_FOR_SIMPLEX = 2000
_LOOSE = 5e-6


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


class _Minimizer:
    """One HiGHS model, kept across objectives, with each objective's basis across programs."""

    def __init__(self, keeps_bases: bool) -> None:
        self.highs = highspy.Highs()
        self.highs.HandleUserInterrupt = True
        self._set(
            output_flag=False, dual_feasibility_tolerance=1e-9, primal_feasibility_tolerance=1e-9
        )
        self._set(run_crossover="on" if keeps_bases else "off")
        self._bases: dict[Hashable, Any] = {}
        self._shape: tuple[int, ...] = ()
        self._is_warm, self.iterations = False, 0

    def _set(self, **options: Any) -> None:
        for name, value in options.items():
            self.highs.setOptionValue(name, value)

    def load(self, program: Program) -> None:
        self.program, matrix = program, program.matrix
        if matrix.shape != self._shape:
            self._bases.clear()
        self._shape, self._is_warm = matrix.shape, False
        (rows, columns), zeros = matrix.shape, np.zeros(program.size)
        ends = zeros, zeros, zeros + np.inf, program.sums, program.sums
        arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        self.highs.passModel(
            columns, rows, matrix.nnz, 1, 1, 0.0, *ends, *arrays, zeros.astype(np.int32)
        )

    def least(self, key: Hashable, cost: Array, is_cancelled: Event) -> float:
        """For a cost whose largest entry is 1. A basis with huge duals proves little, and then the
        interior point method, whose duals are small, gets a turn too.
        """
        program, highs, budget = self.program, self.highs, self.program.model.view.budget
        bound, known = certified(program, cost, 0 * program.sums), self._bases.get(key)
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        if known:
            highs.setBasis(known)
        self._set(simplex_strategy=_PRIMAL if self._is_warm and not known else _DUAL)
        crossover = highs.getOptionValue("run_crossover")[1]
        attempts = [("simplex", crossover), ("ipm", "off")]
        if not known and len(cost) > _MOST_FOR_SIMPLEX:
            attempts = [("ipm", crossover), ("ipm", "on" if crossover == "off" else "off")]
        for solver, crosses in attempts:
            if budget.seconds <= 0 or is_cancelled.is_set():
                break
            limit = highs.getRunTime() + min(max(budget.seconds, 0), 1e9)
            self._set(solver=solver, run_crossover=crosses, time_limit=limit)
            highs.run()
            self.iterations += max(0, highs.getInfo().simplex_iteration_count)
            if len(duals := np.array(highs.getSolution().row_dual)) == len(program.sums):
                bound = max(bound, certified(program, cost, duals))
            self._is_warm = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
            if self._is_warm and (basis := highs.getBasis()).valid:
                self._bases[key] = basis
            if self._is_warm and bound > highs.getInfo().objective_function_value - _LOOSE:
                break
            highs.clearSolver()
            self._is_warm = False
        self._set(run_crossover=crossover)
        return bound


class Optimizer:
    """Lower and upper bounds run side by side. Bases cost time, and pay if more programs come."""

    def __init__(self, keeps_bases: bool = True) -> None:
        self._sides = {sign: _Minimizer(keeps_bases) for sign in (1, -1)}
        self._found: dict[bytes, Interval] = {}

    @property
    def iterations(self) -> int:
        return sum(side.iterations for side in self._sides.values())

    def load(self, program: Program) -> None:
        self.program = program
        self._found.clear()
        for side in self._sides.values():
            side.load(program)

    def _range(self, key: Hashable, cost: Array) -> Interval:
        """Measures that differ by a factor, as utilization and throughput often do, are one."""
        if (scale := abs(cost).max()) == 0:
            return 0.0, 0.0
        cost = cost / scale
        # This rounding is within what `certified` allows for.
        shape = (cost.view(np.int64) + 32 >> 6).tobytes()
        if shape not in self._found:
            is_cancelled, budget = Event(), self.program.model.view.budget
            calls = [
                partial(side.least, key, sign * cost, is_cancelled)
                for sign, side in self._sides.items()
            ]
            try:
                with budget.suspended():  # HiGHS has the deadline, and gives what it has by then
                    low, high = all_awaited(calls, budget.threads)
            except BaseException:
                # Its presolve heeds no interrupt, so these are left to end by themselves.
                is_cancelled.set()
                for side in self._sides.values():
                    side.highs.cancelSolve()
                self._sides = {sign: _Minimizer(True) for sign in self._sides}
                raise
            self._found[shape] = low, -high
        low, high = self._found[shape]
        return float(low * scale), float(high * scale)

    def interval(self, station: int, metric: str) -> Interval:
        model = self.program.model
        view, station = model.view, int(model.symmetry.orbits[station])
        if metric == "response_time":
            jobs, flow = (self.interval(station, own) for own in ("queue_length", "throughput"))
            longest = jobs[1] / flow[0] * (1 + _ROUNDING) if flow[0] else np.inf
            return jobs[0] / flow[1] * (1 - _ROUNDING), longest
        counts = metric == "queue_length" or view.names[station] in view.delays
        most = np.inf if metric == "throughput" else float(view.most[station]) if counts else 1.0
        low, high = self._range((station, metric), self.program.cost(station, metric))
        return max(0.0, low), min(most, high + 0.0)

    def intervals(
        self, stations: Iterable[int], metrics: Iterable[str]
    ) -> dict[int, dict[str, Interval]]:
        progress = Progress()
        found: dict[int, dict[str, Interval]] = {}
        for i in stations:
            for metric in metrics:
                progress.show(f"bounding the {metric} of {self.program.model.view.names[i]}")
                found.setdefault(i, {})[metric] = self.interval(i, metric)
        return found
