"""`pfqn.solve` for a process."""

from __future__ import annotations

from pfqn.dynamics.process import ProcessDynamics
from pfqn.errors import NotApplicableError
from pfqn.markov.process_solver import solve_precisely, solve_process_chain
from pfqn.model.process import Process
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.numerics.budget import Budget
from pfqn.results.process import ProcessResult

METHODS = ("auto", "markov")


def solve_process(
    process: Process, method: str, arithmetic: Arithmetic, budget: Budget
) -> ProcessResult:
    if method not in METHODS:
        raise NotApplicableError(
            f"The method {method} does not solve a process.\n  Use one of: {', '.join(METHODS)}."
        )
    with budget.enforced("Solving the process"):
        dynamics = ProcessDynamics(process, digits=arithmetic.working_digits)
        if arithmetic.digits:
            return solve_precisely(dynamics, budget, arithmetic)
        return solve_process_chain(dynamics, budget)
