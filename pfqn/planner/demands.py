"""`pfqn.solve_demands`"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfqn.errors import Fault, ModelError, TooLargeError, quote, suggestion
from pfqn.model.arrays import PerStation
from pfqn.numerics.arithmetic import Arithmetic, Array, arithmetic_for
from pfqn.numerics.budget import Budget
from pfqn.planner.solving import TIME_LIMIT
from pfqn.productform.arrays import Classes, checked_demands, solve_by
from pfqn.productform.multichain.arrays import solve_arrays
from pfqn.productform.multichain.choice import PLANNERS
from pfqn.productform.single_chain.solver import engine_for
from pfqn.results import ArrayResult


@dataclass(frozen=True, kw_only=True, eq=False)
class DemandResult(ArrayResult):
    """Unless it is `exact`, `bounds` has (lower, upper) for `throughput` and `queue_length`."""

    method: str
    exact: bool = True
    steps: tuple[str, ...] = ()
    bounds: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)


def solve_demands(
    demands: ArrayLike,
    population: ArrayLike,
    think_time: ArrayLike = 0,
    servers: PerStation = None,
    capacities: PerStation = None,
    *,
    method: str = "auto",
    exact: bool = True,
    digits: int | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
) -> DemandResult:
    """What `convolution` gives, by the cheapest exact algorithm.

    `throughput` is G(N - 1) / G(N). If a capacity binds, that is the throughput only where jobs
    skip a full station. Under blocking it depends on the routing, so use `pfqn.solve` for it.

    Args:
        demands: Visits times mean service time, by station; or by station and class.
        population: The number of jobs; with classes, that of each.
        think_time: The demand at a delay station, which `queue_length` leaves out; by class, if
            there are classes.
        servers: How many each station has; `inf` for a delay. By default one.
        capacities: The most jobs at each station. None or `inf` is no limit.
        method: "auto", or one of "mva", "convolution", "recal", "integral", "tree" and "fourier".
        exact: If False, and no exact algorithm fits a network with no capacities, give Linearizer
            with guaranteed `bounds`, in place of an error.
        digits: Compute with this many decimal digits, by convolution, and give mpmath numbers.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default none; or 60, if it may approximate.

    Returns:
        `throughput`, `queue_length` and `log_g`, with a class axis if `demands` has one. `method`,
        `exact` and `steps` say how they were found.

    Raises:
        TooLargeError: No exact algorithm fits the memory and the time.

    Example:
        >>> found = pfqn.solve_demands([[2, 1], [1, 2]], [500, 500])
        >>> found.queue_length.sum(axis=1).round(6).tolist(), found.exact
        ([500.0, 500.0], True)

    Source:
        docs/methods.md describes each algorithm.
    """
    method, arithmetic, given = _method(method), arithmetic_for(digits), checked_demands(demands)
    may_approximate = not exact and method == "auto" and digits is None
    limit = TIME_LIMIT if time_limit is None and may_approximate else time_limit
    budget, matrix = Budget.of(threads, max_memory, limit), given.reshape(len(given), -1)
    with budget.enforced("The product form"), np.errstate(under="ignore"):
        if matrix.shape[1] == 1 and method in ("auto", "convolution"):
            engine = engine_for("convolution", arithmetic, budget)
            found = solve_by(engine, given, population, think_time, capacities, servers)
            return DemandResult(**vars(found), method="convolution")
        classes = Classes.of(matrix, population, think_time, capacities, servers, budget)
        try:
            hurried = budget.part(0.75) if may_approximate else budget
            with hurried.enforced("The product form"):
                name, note, values = solve_arrays(*classes, method, arithmetic, hurried)
        except TooLargeError as error:
            visiting = (classes.demands > 0) @ classes.populations
            if not may_approximate or (classes.room < visiting).any():
                raise
            return _approximated(classes, budget, str(error).partition("\n")[0])
    found = classes.result(arithmetic, values)
    if given.ndim == 1:
        found = replace(
            found, throughput=found.throughput.item(), queue_length=found.queue_length[:, 0]
        )
    return DemandResult(**vars(found), method=name, steps=(f"{name}: {note}",))


def _method(given: object) -> str:
    method, known = str(given).strip().lower(), ("auto", *PLANNERS)
    if method not in known:
        cause = f"there is no method {quote(given)} for demands."
        raise ModelError(Fault("method", cause, suggestion(given, known)))
    return method


def _approximated(classes: Classes, budget: Budget, reason: str) -> DemandResult:
    from pfqn.planner.linearizing import estimate

    found = estimate(classes.demands, classes.servers, classes.populations, budget)
    figures = classes.result(Arithmetic(), (0, found.throughputs, found.queues))
    ends: dict[str, Array] = {
        "throughput": found.bounds.throughputs.astype(float),
        "queue_length": found.bounds.queues[:, :-1].astype(float),
    }
    return DemandResult(
        **vars(replace(figures, log_g=None)),
        method="decomposition",
        exact=False,
        steps=(f"no exact algorithm fits. {reason}", f"decomposition: {found.name}"),
        bounds={name: (low, high) for name, (low, high) in ends.items()},
    )
