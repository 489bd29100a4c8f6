"""The methods `mem` and `mmi`: the marginals of most entropy, or of least mutual information."""

from __future__ import annotations

from functools import partial
from threading import Event
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse, special

from pfqn.errors import NotApplicableError
from pfqn.model.arithmetic import Array
from pfqn.model.budget import awaited, in_a_process
from pfqn.model.layout import Layout
from pfqn.model.progress import Progress
from pfqn.model.totals import of_one_class
from pfqn.qrf.model import Model
from pfqn.qrf.optimum import Optimizer
from pfqn.qrf.program import METRICS, Program
from pfqn.results import Figures, Result

_MOST_ROUNDS = 25
_SETTLED = 1e-4
_FEASIBLE = 1e-5
_LARGE = 20_000


class _Conic(NamedTuple):
    """`cones` counts the equations, the exponential cones, and the signs."""

    cost: Array
    matrix: Any
    sums: Array
    cones: tuple[int, int, int]
    threads: int

    def solve(self, left: Event | None = None) -> tuple[Array, float, str]:
        """The point, its relative duality gap, and Clarabel's status. It ends once `left`."""
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, self.threads
        cones = [
            clarabel.ZeroConeT(self.cones[0]),
            *[clarabel.ExponentialConeT()] * self.cones[1],
            clarabel.NonnegativeConeT(self.cones[2]),
        ]
        linear = sparse.csc_matrix((len(self.cost),) * 2)
        solver = clarabel.DefaultSolver(linear, self.cost, self.matrix, self.sums, cones, settings)
        if left:
            solver.set_termination_callback(lambda _: left.is_set())
        found = solver.solve()
        gap = abs(found.obj_val - found.obj_val_dual) / (1 + abs(found.obj_val))
        return np.array(found.x), gap, str(found.status)


def least_negentropy(program: Program, weights: Array, linear: Array) -> Array:
    """Minimizes Σ weights · x log x + linear · x, over exponential cones (t, x, 1)."""
    size, budget = program.size, program.model.layout.budget
    curved, rest = np.flatnonzero(weights), np.flatnonzero(weights == 0)
    count = len(curved)
    rows = np.concatenate(
        [3 * np.arange(count), 3 * np.arange(count) + 1, 3 * count + np.arange(len(rest))]
    )
    columns = np.concatenate([size + np.arange(count), curved, rest])
    cones = sparse.csc_array(
        (-np.ones(len(rows)), (rows, columns)), (3 * count + len(rest), size + count)
    )
    equations = sparse.hstack([program.matrix, sparse.csc_array((len(program.sums), count))])
    problem = _Conic(
        np.concatenate([linear, -weights[curved]]) / weights.max(),
        sparse.csc_matrix(sparse.vstack([equations, cones])),
        np.concatenate([program.sums, np.tile([0.0, 0.0, 1.0], count), np.zeros(len(rest))]),
        (len(program.sums), count, len(rest)),
        budget.threads,
    )
    left = Event()
    try:
        # Clarabel holds the interpreter while it sets a problem up, which is slow for a large one.
        values, gap, status = (
            in_a_process(problem.solve) if size > _LARGE else awaited(partial(problem.solve, left))
        )
    finally:
        left.set()
    found = np.maximum(values[:size], 0)
    if not (abs(program.matrix @ found - program.sums).max() < _FEASIBLE and gap < 1e-2):
        raise NotApplicableError(
            f"The entropy program did not converge ({status}).\n  Use simulation."
        )
    return np.asarray(found)


def least_information(program: Program, start: Array) -> tuple[Array, int]:
    """The entropy of the single stations is concave, so each round takes its tangent instead."""
    pairs = program.copies * program.is_pair
    singles = (program.model.size - 1) * (program.copies - pairs)

    def information(x: Array) -> float:
        return float((pairs - singles) @ special.xlogy(x, x))

    best, progress = start, Progress()
    for rounds in range(1, _MOST_ROUNDS + 1):
        progress.show(f"least mutual information: round {rounds}")
        try:
            found = least_negentropy(program, pairs, -singles * (1 + np.log(best + 1e-9)))
        except NotApplicableError:
            if rounds == 1:
                raise
            break
        gain = information(best) - information(found)
        best = found if gain > 0 else best
        if gain < _SETTLED * (1 + abs(information(best))):
            break
    return best, rounds


class PairLaw:
    def __init__(self, program: Program, values: Array) -> None:
        self.program, self.values = program, np.append(values, 0)

    def _marginal(self, *stations: int) -> Array:
        model = self.program.model
        total = np.sum(
            [self.values[self.program.unknowns(c, *stations)] for c in model.contexts], axis=0
        )
        shape = [n for i in stations for n in (model.most[i] + 1, len(model.queues[i].ending))]
        marginal: Array = total.reshape(shape).sum(axis=tuple(range(1, len(shape), 2)))
        return marginal / marginal.sum()  # type: ignore[no-any-return]

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        return self._marginal(station)

    def probability(self, counts: dict[int, int]) -> Any:
        if len(counts) > 2:
            raise NotApplicableError(
                "This method has the joint probabilities of two stations only."
            )
        if any(n > self.program.model.most[i] for i, n in counts.items()):
            return 0.0
        return float(self._marginal(*counts)[tuple(counts.values())]) if counts else 1.0


def estimate(layout: Layout, method: str) -> Result:
    program = Program(Model(layout))
    values, note = (
        least_negentropy(
            program, program.copies * np.where(program.is_pair, 2, 1), np.zeros(program.size)
        ),
        "the most entropy",
    )
    if method == "mmi":
        values, rounds = least_information(program, values)
        note = f"the least mutual information found in {rounds} rounds"
    optimizer, stations = Optimizer(keeps_bases=False), range(layout.size)
    optimizer.load(program)
    found = optimizer.intervals(stations, (*METRICS, "response_time"))
    intervals = {metric: np.array([found[i][metric] for i in stations]) for metric in found[0]}
    columns = {
        m: np.clip([program.cost(i, m) @ values for i in stations], *intervals[m].T)
        for m in METRICS
    }
    columns["response_time"] = columns["queue_length"] / np.maximum(columns["throughput"], 1e-300)
    columns["loss_rate"] = np.zeros(layout.size)
    if not np.isfinite(intervals["response_time"]).all():
        del intervals["response_time"]
    steps = (
        f"{method}: {note}, over {program.size:,} marginals of pairs",
        "the intervals are guaranteed bounds",
    )
    return Result(
        method=method,
        exact=False,
        product_form=None,
        steps=steps,
        stations=of_one_class(layout, Figures(columns, intervals), PairLaw(program, values)),
        delay_stations=layout.delays,
    )
