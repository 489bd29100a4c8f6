"""Choosing among the exact algorithms: each estimates its time and memory before it allocates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from pfqn.errors import Fault, ModelError, NotApplicableError, TooLargeError
from pfqn.numerics.arithmetic import Arithmetic, Flags, Integers
from pfqn.numerics.budget import Budget
from pfqn.productform.lattice.engine import INSTEAD, MOST_SECONDS, cost_of_lattice
from pfqn.productform.lattice.mva import cost_of_mva, mean_values
from pfqn.productform.lattice.widths import WIDTHS, Width
from pfqn.productform.multichain import fourier, integral, recal, servers, tree
from pfqn.productform.multichain.problem import (
    Outpaced,
    Plan,
    Problem,
    Solution,
    Term,
    UncertifiedError,
)
from pfqn.productform.single_chain.solver import engine_for
from pfqn.structure.stations import UNLIMITED

Planner = Callable[[Problem, Sequence[Term], Budget, float], Plan | Outpaced | None]

# An algorithm that must refine its answer may take so many times the estimate of the next one.
_PATIENCE = 3
# An estimate of more seconds than this tells the user nothing.
_AGES = 1e8
_BRIEF = 1.0


def _mva(problem: Problem, terms: Sequence[Term], budget: Budget, best: float) -> Plan | None:
    if terms or not problem.is_plain or (problem.servers > 1).any():
        return None

    def run(_: float) -> Solution:
        demands = np.vstack([problem.demands, problem.think])
        delays = np.arange(len(demands)) == len(problem.demands)
        single = engine_for("mva", Arithmetic(), budget)
        log_g, throughputs, queues = mean_values(demands, delays, problem.populations, single)
        note = "one pass over the populations of the closed chains"
        return Solution(log_g, throughputs, queues[:-1], queues[:0], note)

    seconds, memory = cost_of_mva(problem.populations, len(problem.demands), Arithmetic())
    return Plan("mva", seconds + 2e-4, memory, run)


# Those whose estimates cost the most come last, and give up early if they cannot be the `best`.
PLANNERS: dict[str, Planner] = {
    "mva": _mva,
    "recal": recal.plan,
    "integral": integral.plan,
    "convolution": servers.plan,
    "tree": tree.plan,
    "fourier": fourier.plan,
}
_NEEDS = {
    "mva": "single servers and delays with no limits",
    "recal": "fewer stations or fewer jobs",
    "integral": "at most 9 queues and a million jobs, with no limits and no rate factors",
    "convolution": "fewer classes",
    "tree": "classes that visit fewer stations",
    "fourier": "at most 8 classes",
}


def lattice_plan(
    problem: Problem, run: Callable[[Sequence[Width]], Any], widths: Sequence[Width] = WIDTHS
) -> Plan:
    """That of the general lattice of populations, which the caller knows how to `run`.

    Each of the `widths` is the fallback of the one before, at its own cost.
    """
    has_delay = bool(problem.think.any())
    pool = np.where(
        [i in problem.curves for i in range(len(problem.room))], UNLIMITED, problem.servers
    )
    pool, room = (np.append(own, [UNLIMITED] * has_delay) for own in (pool, problem.room))

    def attempt(_: float) -> Any:
        try:
            return run(widths[:1])
        except FloatingPointError:
            raise UncertifiedError from None

    cost = cost_of_lattice(problem.populations, pool, room, widths[0])
    fallback = lattice_plan(problem, run, widths[1:]) if widths[1:] else None
    return Plan("convolution", *cost, attempt, fallback)


def solve_problem(
    problem: Problem,
    terms: Sequence[Term],
    budget: Budget,
    method: str = "auto",
    lattice: Plan | None = None,
) -> tuple[str, Any]:
    """The name of the cheapest algorithm that can show its accuracy, and what it gives."""
    require_room(problem)
    planners = {name: own for name, own in PLANNERS.items() if method in ("auto", name)}
    if not problem.is_in_range:
        planners = {name: own for name, own in planners.items() if name == "mva"}
    plans = [lattice] if lattice and method in ("auto", lattice.method) else []
    seconds = min(budget.seconds, MOST_SECONDS)
    doubted: list[str] = []
    refusals: list[TooLargeError] = []

    def fitting() -> list[Plan]:
        fit = (own for own in plans if own.memory <= budget.memory and own.seconds <= seconds)
        return sorted(fit, key=lambda own: own.seconds)

    while True:
        outpaced = []
        for name, planner in list(planners.items()):
            best = min([seconds, *(own.seconds for own in fitting())])
            with np.errstate(all="ignore"), suppress(UncertifiedError):
                estimate = planner(problem, terms, budget, best)
                if isinstance(estimate, Outpaced):
                    outpaced.append(estimate)
                elif estimate:
                    plans.append(estimate)
                    del planners[name]
        if not (found := fitting()):
            # That is only a lower bound, so among others it counts where the limit is very short.
            near = [own for own in outpaced if own.seconds < _BRIEF and own.memory <= budget.memory]
            known: list[Plan | Outpaced] = [*plans, *(near if method == "auto" else outpaced)]
            raise refusals[0] if refusals else _refusal(problem, known, doubted, method, budget)
        plan, *others = found
        try:
            with np.errstate(all="ignore"):
                patience = _PATIENCE * others[0].seconds if others else MOST_SECONDS
                return plan.method, plan.run(patience)
        except UncertifiedError:
            doubted.append(plan.method)
            plans += [plan.fallback] if plan.fallback else []
        except TooLargeError as error:
            refusals.append(error)
        plans.remove(plan)
        seconds = min(budget.seconds, seconds)


def _refusal(
    problem: Problem,
    plans: Sequence[Plan | Outpaced],
    doubted: list[str],
    method: str,
    budget: Budget,
) -> Exception:
    if method != "auto" and not plans:
        cause = "could not show that its error is below 1e-10" if doubted else "does not apply"
        needs = "" if doubted else f": it needs {_NEEDS[method]}"
        return NotApplicableError(f"The method {method} {cause}{needs}.\n  Use the method auto.")
    plan = min(plans, key=lambda own: own.seconds, default=None)
    if plan and (method != "auto" or plan.seconds < _AGES):
        who = f"The cheapest exact algorithm, {plan.method},"
        if method != "auto":
            cells = min(math.prod((problem.populations + 1.0).tolist()), 1e300)
            who = f"The method {method} on {cells:.3g} populations"
        is_endless = plan.seconds > MOST_SECONDS
        budget.require(min(plan.memory, 1e300), who, INSTEAD if is_endless else "")
        if is_endless:
            return TooLargeError(f"{who} would take {plan.seconds / 3600:.2g} hours.\n  {INSTEAD}")
        budget.check_time(who, plan.seconds)
    return TooLargeError(f"This product form is too large for every exact algorithm.\n  {INSTEAD}")


def require_room(problem: Problem) -> None:
    """The jobs of the classes that visit only finite stations must flow into their places."""
    finite = problem.room < UNLIMITED
    visits = problem.demands > 0
    confined = ~visits[~finite].any(axis=0) & ~(problem.think > 0)
    jobs, room, visits = problem.populations[confined], problem.room[finite], visits[finite]
    visits = visits[:, confined]
    fits = jobs.sum() <= room.sum() and (
        visits.all() or _most_placed(jobs, room, visits) == jobs.sum()
    )
    if not fits:
        cause = "the jobs do not fit into the stations that their classes visit."
        raise ModelError(Fault("population", cause, "Lower the populations, or add capacity."))


def _most_placed(jobs: Integers, room: Integers, visits: Flags) -> int:
    """A maximum flow from node 0, through the classes and the stations, to node 1."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import maximum_flow

    classes, stations = 2 + np.arange(len(jobs)), 2 + len(jobs) + np.arange(len(room))
    i, r = np.nonzero(visits)
    tails = np.concatenate([0 * classes, classes[r], stations]).astype(np.int32)
    heads = np.concatenate([classes, stations[i], 1 + 0 * stations]).astype(np.int32)
    limits = np.concatenate([jobs, jobs[r], np.minimum(room, 2**31 - 1)]).astype(np.int32)
    graph = csr_array((limits, (tails, heads)), (2 + len(jobs) + len(room),) * 2)
    return int(maximum_flow(graph, 0, 1).flow_value)
