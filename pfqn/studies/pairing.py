"""Designs of one line side by side, with common random numbers.

Part k takes the same time at each machine in every design, and meets the same failures. So the
difference of two designs, replication by replication, is known far better than either.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pfqn._kernels.simulation.line_baseline import LONG
from pfqn.errors import TimeLimitError
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget
from pfqn.simulation.estimates import STUDENT, Estimate
from pfqn.simulation.line_plan import LinePlan, line_plan
from pfqn.simulation.lines import REPLICATIONS, LineRun
from pfqn.simulation.replications import Round
from pfqn.simulation.rhythms import remembered
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# A run may take this many times as long as its first guess, which is for the quickest lines.
_SLOWEST = 20
# A run is at least this many times as long as it takes the line to fill.
_LEAST_WARM_UPS = 8


class Ratio(NamedTuple):
    """Of a measure in two designs, with the half-width of its 95% interval."""

    value: float
    half_width: float


def finite_line(network: Network, budget: Budget) -> LinePlan | None:
    """None unless the recursion holds and each queue has a limit, so that none is overloaded."""
    view = View(network, budget)
    queues = [i for i, station in enumerate(view.stations) if not station.saturated]
    plan = None if (view.room[queues] == UNLIMITED).any() else line_plan(view)
    return plan if plan and 2 * LineRun.size_of(plan) <= budget.memory else None


def throughput_ratios(
    plans: Iterable[LinePlan | None], seed: int, services: float, count: int
) -> list[Ratio]:
    """Each of `count` designs over the first, from runs of so many services, or fewer if time is
    short. They only guide a search: nothing checks that the warm-up was long enough.
    """
    found: list[tuple[float, Array]] = []
    blocks = 0
    for plan in plans:
        if plan is None:  # a buffer has outgrown the recursion
            found.append((0, found[0][1]))
            continue
        run = LineRun(plan, seed)
        if not blocks:
            allowed = plan.view.budget.seconds / (_SLOWEST * count * run.seconds_per_part * LONG)
            wanted = services / (REPLICATIONS * LONG * plan.view.size)
            blocks = int(max(min(wanted, allowed), _LEAST_WARM_UPS * run.first_blocks))
        run.advance(blocks // 4)
        found.append(_errors(run.advance(blocks - blocks // 4), "throughput"))
    return [_ratio(own, found[0]) for own in found]


def side_by_side(plans: list[LinePlan], seed: int, precision: float) -> Iterator[list[Estimate]]:
    """Ever better estimates of all designs, until the time is up.

    Rounds double in length and the last two count, so a quarter of the run is its warm-up.
    """
    budget = plans[0].view.budget
    with suppress(TimeLimitError):
        with budget.enforced("The simulation"):
            runs = [LineRun(plan, seed) for plan in plans]
        blocks, last = max(run.first_blocks for run in runs), list[Round]()
        for count in itertools.count():
            needed = blocks * LONG * sum(run.seconds_per_part for run in runs)
            budget.check_time("The simulation", needed * (count > 1))
            with budget.enforced("The simulation"):
                before, last = last, [run.advance(blocks) for run in runs]
            blocks *= 2
            if count >= 3:
                found = [
                    Estimate.of(plan.view, earlier, latest, precision)
                    for plan, earlier, latest in zip(plans, before, last, strict=True)
                ]
                if not any(own.doubt for own in found):
                    yield found


def ratio_of(first: Estimate, second: Estimate, measure: str) -> Ratio:
    """The `throughput` or the `response_time` of the first design over that of the second."""
    found = _ratio(_errors(first.kept, measure), _errors(second.kept, measure))
    # The replications cannot show an error that they all share.
    shared = max(
        remembered(own.view, own.kept.totals["leaving"].mean(axis=0))[0] for own in (first, second)
    )
    return found._replace(half_width=found.half_width + shared * (first is not second))


def _ratio(first: tuple[float, Array], second: tuple[float, Array]) -> Ratio:
    value, errors = first[0] / second[0], first[1] - second[1]
    deviation = np.std(errors, ddof=1) / len(errors) ** 0.5
    return Ratio(value, float(value * STUDENT[len(errors)] * deviation))


def _errors(kept: Round, measure: str) -> tuple[float, Array]:
    """The measure, and each replication's relative error to the first order."""
    parts, jobs = kept.totals["leaving"][:, 0], kept.totals["jobs"].sum(axis=1)
    if measure == "throughput":
        return float(parts.mean() / kept.duration), parts / parts.mean()
    return float(jobs.mean() / parts.mean()), jobs / jobs.mean() - parts / parts.mean()
