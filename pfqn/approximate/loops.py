"""Closed networks with blocking, as a truncated product form whose demands balance the flows.

Each station's demand is that of a flow-equivalent server: it is adjusted until, under the real
rules of blocking, as many jobs enter the station as leave it. A job that is blocked after service
counts at its destination. This is exact where the network has such a product form.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import not_exponential
from pfqn.catalog.weights import Factors, product, standard_factors
from pfqn.errors import NotApplicableError
from pfqn.markov.multilevel import Anderson
from pfqn.model.expressions.curves import Table
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.numerics.arithmetic import Array
from pfqn.productform.single_chain.rewards import Packer, alone, paired
from pfqn.productform.single_chain.solver import engine_for
from pfqn.results.measures import Totals
from pfqn.structure.deadlock import may_deadlock, may_swap
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_TOLERANCE = 1e-6
_MOST_ROUNDS, _RESTART = 600, 100
_MOST_BLOCKED = 1000


class Loop:
    def __init__(self, view: View) -> None:
        self.view = view
        arcs = self.view.refusable_arcs
        unfit = not_exponential(view) | view.refuses_at_random | view.server_not_occupied
        unfit |= view.refusable & view.uses(Blocking.BBS_O) & (view.destinations > 1)
        # A job that stays bound to a full station is allowed for only where the routing is kept.
        chooses = view.refusable & (view.destinations > 1)
        if (chooses & view.uses(*REDRAWS)).any():
            unfit |= chooses & ~view.uses(*REDRAWS) | view.refusable & view.uses(Blocking.BAS)
        if may_deadlock(view) or may_swap(view):
            raise NotApplicableError(
                "Decomposition cannot rule out a deadlock or a swap.\n  Use simulation."
            )
        if unfit.any():
            raise NotApplicableError(
                f"Decomposition does not cover the rules of {view.named(unfit)}.\n  Use simulation."
            )
        self.engine = engine_for("convolution", view.arithmetic, view.budget)
        self.senders, self.targets = view.senders[arcs], view.targets[arcs]
        self.holds = view.uses(Blocking.BAS)[self.senders]
        self.factors = self._with_blocked_jobs(standard_factors(view))
        self._ask()

    def _with_blocked_jobs(self, factors: Factors) -> Factors:
        """Beyond its capacity, a station gains jobs only from the senders that are still free."""
        view = self.view
        chances = view.probabilities[view.refusable_arcs]
        flows = (view.visits[self.senders] * chances).astype(float) * self.holds
        totals = np.bincount(self.targets, flows, view.size)
        self.shares = flows / np.maximum(totals[self.targets], 1e-300)
        servers = np.minimum(view.servers, view.most)[self.senders]
        squares = np.bincount(self.targets, self.shares**2 / servers, view.size)
        high, curves = factors.high.copy(), dict(factors.curves)
        for j in np.flatnonzero(totals).tolist():
            count = min(int(np.ceil(1 / squares[j] - 1e-9)), view.jobs - high[j], _MOST_BLOCKED)
            if count > 1:
                free = np.maximum(1 - np.arange(count) * squares[j], 1e-3).astype(np.longdouble)
                curves[j] = product(curves.get(j), Table(free, int(high[j]) + 1))
            high[j] += count
        # A job that is bound to one destination stays bound while that is full.
        speeds = (view.rates * np.minimum(view.servers, view.most)).astype(float)
        own, other, chances = (
            view.rates[self.senders].astype(float),
            speeds[self.targets],
            chances.astype(float),
        )
        bound = chances * (other + own) / (other + own * chances)
        self.stalled = np.where(view.uses(*REDRAWS)[self.senders], chances, bound)
        return factors._replace(high=high, curves=curves)

    def _ask(self) -> None:
        view, stations, one = self.view, np.arange(self.view.size), np.longdouble(1)
        packer, extra = Packer(np.longdouble), np.flatnonzero(self.factors.high > view.most)
        ramps = {
            j: Table(
                np.arange(1, self.factors.high[j] - view.room[j] + 1) * one,
                int(view.room[j]) + 1,
            )
            for j in extra.tolist()
        }
        servers = np.minimum(view.servers, view.most)
        busy = packer.add(stations, first=1, servers=servers)
        present = packer.add(stations, first=1)
        full, over = (
            packer.add(stations, first=view.room),
            packer.add(stations, first=view.room + 1, curves=ramps),
        )
        blocks = (
            alone(packer.add(stations, first=1, servers=UNLIMITED)),
            alone(busy),
            alone(packer.add(stations, first=1, servers=servers, curves=self.view.rate_factors)),
            alone(over),
            paired(
                np.where(self.holds, present[self.senders], busy[self.senders]),
                np.where(self.holds, over[self.targets], full[self.targets]),
            ),
        )
        self.rewards, self.terms = packer.packed(), np.concatenate(blocks)

    def totals(self, demands: Array) -> tuple[Totals, Array]:
        """The totals, and the flow into each station."""
        view, size = (self.view, self.view.size)
        factors = self.factors._replace(demands=demands)
        tight, _ = self.engine.narrowed(factors, factors.low, factors.high)
        values = self.engine.expect(tight, self.rewards, self.terms)[1].astype(float)
        (jobs, busy, work, over), pairs = values[: 4 * size].reshape(4, size), values[4 * size :]
        stalled = pairs * np.where(self.holds, self.shares, self.stalled)
        idle = np.minimum(np.bincount(self.senders, stalled, size), busy * (1 - 1e-9))
        speeds = view.rates.astype(float) * work / np.maximum(busy, 1e-300)
        leaving, redraws = (busy - idle) * speeds, view.uses(*REDRAWS)
        flows = (
            view.probabilities.astype(float)
            * np.where(redraws, busy * speeds, leaving)[view.senders]
        )
        flows[view.refusable_arcs] -= stalled * (speeds * redraws)[self.senders]
        held = np.bincount(self.senders, self.shares * over[self.targets], size)
        wasted = np.where(view.uses(Blocking.BAS), held, idle)
        totals = {"jobs": jobs - over + held, "busy": busy - idle + wasted, "useful": busy - idle}
        totals |= {"wasted": wasted, "leaving": leaving, "lost": 0 * jobs}
        return totals, np.bincount(view.targets, np.maximum(flows, 1e-300), size)


def decompose_loop(view: View) -> tuple[Totals, str]:
    loop, anderson = (Loop(view), Anderson(depth=12))
    logs = np.log(loop.factors.demands).astype(float)
    keeps_routing = not (view.refusable & view.uses(*REDRAWS) & (view.destinations > 1)).any()
    damping = 0.5 / np.sqrt(np.clip(np.median(view.most), 1, 1e4))
    for rounds in range(1, _MOST_ROUNDS + 1):
        view.budget.check_time("The decomposition")
        with np.errstate(under="ignore"):
            totals, entering = loop.totals(np.exp(logs.astype(np.longdouble)))
        wanted = view.visits.astype(float) if keeps_routing else entering
        step = np.log(wanted / np.maximum(totals["leaving"], 1e-300))
        step -= step.mean()
        if abs(step).max() < _TOLERANCE:
            return totals, f"flow-equivalent servers, {rounds} rounds"
        if rounds % _RESTART == 0:  # old steps mislead where the flows hardly depend on a demand
            anderson = Anderson(depth=anderson.depth % 12 + 3)
        step = damping * np.clip(step, -2, 2)
        logs += np.clip(anderson.extrapolated(logs + step, step) - logs, -0.5, 0.5)
    raise NotApplicableError(
        f"The decomposition did not converge in {_MOST_ROUNDS} rounds.\n  Use simulation."
    )
