"""The methods `mem` and `mmi`: the marginals of most entropy, or of least mutual information."""

from __future__ import annotations

from functools import partial
from threading import Event
from typing import Any, NamedTuple

import clarabel
import numpy as np
from scipy import sparse, special

from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, awaited, in_a_process
from pfqn.numerics.progress import Progress

_MOST_ROUNDS = 25
_SETTLED = 1e-4
_FEASIBLE = 1e-5
_LARGE = 20_000


class Marginals(NamedTuple):
    """The unknowns x ≥ 0 with `matrix` x = `sums`: marginals of single stations and of pairs.

    `copies` counts the marginals that each stands for.
    """

    matrix: Any
    sums: Array
    copies: Array
    is_pair: Array
    stations: int
    budget: Budget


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


def least_negentropy(program: Marginals, weights: Array, linear: Array) -> Array:
    """Minimizes Σ weights · x log x + linear · x, over exponential cones (t, x, 1)."""
    size, budget = program.matrix.shape[1], program.budget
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


def most_entropy(program: Marginals) -> Array:
    weights = program.copies * np.where(program.is_pair, 2, 1)
    return least_negentropy(program, weights, np.zeros(len(weights)))


def least_information(program: Marginals, start: Array) -> tuple[Array, int]:
    """The entropy of the single stations is concave, so each round takes its tangent instead."""
    pairs = program.copies * program.is_pair
    singles = (program.stations - 1) * (program.copies - pairs)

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
