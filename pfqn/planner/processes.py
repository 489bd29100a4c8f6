"""`pfqn.solve` for a process: by a product form that is found and proved, or else by its chain."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from pfqn.dynamics.process import ProcessDynamics
from pfqn.errors import NotApplicableError, TimeLimitError, TooLargeError, printable
from pfqn.markov.process_solver import solve_precisely, solve_process_chain
from pfqn.model.process import Process, overridden
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.numerics.budget import Budget
from pfqn.results.process import ProcessResult

METHODS = ("auto", "convolution", "markov")
_FORM, _CHAIN = "product form", "markov"
# A proof that takes longer than this gives way to a chain that fits so little memory.
_QUICK_SECONDS, _SMALL_BYTES = 3.0, 50_000_000


def solve_process(
    process: Process, method: str, arithmetic: Arithmetic, budget: Budget, exact: bool = False
) -> ProcessResult:
    _require_method(method)
    with budget.enforced("Solving the process"):
        dynamics = ProcessDynamics(process, digits=arithmetic.working_digits)
        if arithmetic.digits and method == "convolution":
            raise NotApplicableError("With `digits`, a process is solved by the method markov.")
        if arithmetic.digits:
            return solve_precisely(dynamics, budget, arithmetic)
        if method == "convolution":
            result = _by_form(process, budget)
        elif method == "markov" or process.function:
            result = _by_chain(dynamics, budget)
        else:
            result = _automatically(dynamics, budget)
    if exact and not result.exact:
        fix = "Leave out `exact` to get the figures all the same."
        raise NotApplicableError(f"The result would not be exact: {result.steps[-1]}.\n  {fix}")
    return result


def _require_method(method: str) -> None:
    if method not in METHODS:
        raise NotApplicableError(
            f"The method {printable(method)} does not solve a process.\n"
            f"  Use one of: {', '.join(METHODS)}."
        )


def _budget(options: Mapping[str, Any]) -> Budget:
    return Budget.of(*map(options.get, ("threads", "max_memory", "time_limit")))


def require_options(options: Mapping[str, Any]) -> None:
    """Those of a sweep, which would spoil every point."""
    _require_method(options["method"])
    _budget(options)


def figures_at(
    data: Any, point: Mapping[str, Any], options: Mapping[str, Any], shares: int
) -> tuple[str, bool, dict[str, float]]:
    """One point of a sweep: its method, whether it is exact, and its columns."""
    process, budget = Process.from_dict(overridden(data, point)), _budget(options).shared(shares)
    result = solve_process(
        process, options["method"], Arithmetic(), budget, options.get("exact", False)
    )
    figures = {f"{name}.mean": own.mean for name, own in result.counts.items()}
    figures |= {f"{name}.rate": own.rate for name, own in result.transitions.items()}
    return result.method, result.exact, figures


def _by_form(process: Process, budget: Budget, seconds: float = math.inf) -> ProcessResult:
    """The proof may take so many `seconds`."""
    from pfqn.planner.process_convolution import solve_by_form
    from pfqn.symbolic.process_forms import proved_form

    with budget._replace(deadline=time.monotonic() + seconds).enforced("Proving a product form"):
        form = proved_form(process)
    return solve_by_form(process, form, budget)


def _by_chain(dynamics: ProcessDynamics, budget: Budget) -> ProcessResult:
    def is_finite() -> bool:
        from pfqn.symbolic import process_forms

        return process_forms.is_finite(dynamics.process)

    return solve_process_chain(dynamics, budget, is_finite)


def _automatically(dynamics: ProcessDynamics, budget: Budget) -> ProcessResult:
    process, errors = dynamics.process, dict[str, Exception]()
    steps = [
        (_FORM, partial(_by_form, process, budget, min(_QUICK_SECONDS, budget.seconds / 2))),
        (_CHAIN, partial(_by_chain, dynamics, budget)),
    ]
    for k, (name, solve) in enumerate(steps):
        try:
            result = solve()
        except (NotApplicableError, TooLargeError) as error:
            if k == 0 and isinstance(error, TimeLimitError):
                small = budget._replace(memory=min(budget.memory, _SMALL_BYTES))
                steps.insert(1, (_CHAIN, partial(_by_chain, dynamics, small)))
                steps.insert(2, (_FORM, partial(_by_form, process, budget)))
            elif name == _CHAIN and not isinstance(error, TooLargeError):
                raise
            errors[name] = error
            continue
        reasons = {route: str(error).partition("\n")[0] for route, error in errors.items()}
        routes = dict.fromkeys((_FORM, _CHAIN), "not needed") | reasons | {name: "taken"}
        return replace(result, routes=tuple(routes.items()))
    raise errors[_CHAIN]
