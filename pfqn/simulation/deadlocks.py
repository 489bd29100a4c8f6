"""The method `simulation` for the time to deadlock: each replication runs until it has one."""

from __future__ import annotations

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.simulation.simulator import Replication
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import Counts
from pfqn.dynamics.timer import FIRST_BIN
from pfqn.errors import NotApplicableError, TimeLimitError
from pfqn.model.features import (
    ARRIVALS,
    BASIC,
    FAILURES,
    NORMAL_AND_PARETO,
    PRIORITIES,
    SERVICE_BY_LOAD,
    support,
)
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array
from pfqn.simulation.batches import Batches, look_at, summary
from pfqn.simulation.bins import Binned, histogram_of
from pfqn.simulation.plan import Plan
from pfqn.structure.view import View

# With these, nothing but a full station holds a job up, and nothing but a move frees a place.
SUPPORTS = BASIC.union(
    ARRIVALS, FAILURES, NORMAL_AND_PARETO, PRIORITIES, SERVICE_BY_LOAD
) - support("", "regions deadlock=swap")


def simulate_deadlock(view: View, counts: Counts, seed: int, precision: float) -> Binned:
    """A deadlock is a set of stations whose servers all hold jobs that wait for one of them."""
    others = view.refusable & ~view.uses(Blocking.BAS, Blocking.LOSS) | view.limits_classes
    if others.any() or any(map(view.departure_control, view.pairs)):
        raise NotApplicableError(
            "A simulation recognizes a deadlock only under BAS, where stations are full.\n"
            "  Use the method markov, with more time or memory if need be."
        )
    plan = Plan(Quantities(view))
    plan.bins = 2
    view.budget.require(240 * sum(counts) * view.budget.threads, "Simulation")

    def one(own: Array, watch: Watch) -> float:
        run = Replication(plan, own, counts)
        run.awaits_deadlock = True
        run.run(1e300, -1, watch)
        look_at(watch)
        if run.deadlocked < 0:
            raise NotApplicableError(
                "A simulated run came to rest with no deadlock.\n  Use the method markov."
            )
        return run.deadlocked

    first = np.random.default_rng([seed, 1]).integers(2**64, size=4, dtype=np.uint64)
    try:
        with view.budget.part(0.2).enforced("The simulation"):
            scale = max(one(first, Watch()), float(max(view.means)))
        batches = Batches(
            lambda seeds, watch: [histogram_of([one(s, watch) for s in seeds], FIRST_BIN * scale)],
            seed,
            view.budget,
        )
        reached = batches.until(
            lambda: Binned(batches.sums[0], 0, scale, None).precision, precision
        )
    except TimeLimitError:
        raise TimeLimitError(
            "The simulation met too few deadlocks within the time limit: they are rare, or cannot "
            "come.\n  Raise time_limit, or use the method markov."
        ) from None
    steps = summary(batches.runs, seed, reached, precision, "for the mean and the 95th percentile")
    return Binned(batches.sums[0], 0, scale, None, steps)
