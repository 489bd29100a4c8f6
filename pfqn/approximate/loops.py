"""Closed networks with blocking, as a truncated product form whose demands balance the flows.

Each station's demand is that of a flow-equivalent server: it is adjusted until, under the real
rules of blocking, as many jobs enter the station as leave it. A job that is blocked after service
counts at its destination. This is exact where PF2, PF4 or BCMP holds.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import not_exponential
from pfqn.catalog.form import Subject
from pfqn.catalog.weights import Factors, product, standard_factors
from pfqn.errors import NotApplicableError
from pfqn.markov.multilevel import Anderson
from pfqn.model.arithmetic import Array
from pfqn.model.curves import Table
from pfqn.model.deadlock import may_deadlock, may_swap
from pfqn.model.layout import UNLIMITED
from pfqn.model.mechanisms import REDRAWS, Blocking
from pfqn.model.totals import Totals
from pfqn.productform.rewards import Packer, alone, paired
from pfqn.productform.solver import engine_for

_TOLERANCE = 1e-6
_MOST_ROUNDS, _RESTART = 600, 100
_MOST_BLOCKED = 1000


class Loop:
    def __init__(self, subject: Subject) -> None:
        self.subject, self.layout = subject, subject.layout
        layout, arcs = self.layout, self.layout.refusable_arcs
        unfit = not_exponential(subject) | layout.refuses_at_random | layout.server_not_occupied
        unfit |= layout.refusable & layout.uses(Blocking.BBS_O) & (layout.destinations > 1)
        # A job that stays bound to a full station is allowed for only where the routing is kept.
        chooses = layout.refusable & (layout.destinations > 1)
        if (chooses & layout.uses(*REDRAWS)).any():
            unfit |= chooses & ~layout.uses(*REDRAWS) | layout.refusable & layout.uses(Blocking.BAS)
        if may_deadlock(layout) or may_swap(layout):
            raise NotApplicableError(
                "Decomposition cannot rule out a deadlock or a swap.\n  Use simulation."
            )
        if unfit.any():
            raise NotApplicableError(
                f"Decomposition does not cover the rules of {layout.named(unfit)}."
                "\n  Use simulation."
            )
        self.engine = engine_for("convolution", subject.arithmetic, layout.budget)
        self.senders, self.targets = layout.senders[arcs], layout.targets[arcs]
        self.holds = layout.uses(Blocking.BAS)[self.senders]
        self.factors = self._with_blocked_jobs(standard_factors(subject))
        self._ask()

    def _with_blocked_jobs(self, factors: Factors) -> Factors:
        """Beyond its capacity, a station gains jobs only from the senders that are still free."""
        layout, subject = self.layout, self.subject
        chances = subject.probabilities[layout.refusable_arcs]
        flows = (subject.visits[self.senders] * chances).astype(float) * self.holds
        totals = np.bincount(self.targets, flows, layout.size)
        self.shares = flows / np.maximum(totals[self.targets], 1e-300)
        servers = np.minimum(layout.servers, layout.most)[self.senders]
        squares = np.bincount(self.targets, self.shares**2 / servers, layout.size)
        high, curves = factors.high.copy(), dict(factors.curves)
        for j in np.flatnonzero(totals).tolist():
            count = min(int(np.ceil(1 / squares[j] - 1e-9)), layout.jobs - high[j], _MOST_BLOCKED)
            if count > 1:
                free = np.maximum(1 - np.arange(count) * squares[j], 1e-3).astype(np.longdouble)
                curves[j] = product(curves.get(j), Table(free, int(high[j]) + 1))
            high[j] += count
        # A job that is bound to one destination stays bound while that is full.
        speeds = (subject.rates * np.minimum(layout.servers, layout.most)).astype(float)
        own, other, chances = (
            subject.rates[self.senders].astype(float),
            speeds[self.targets],
            chances.astype(float),
        )
        bound = chances * (other + own) / (other + own * chances)
        self.stalled = np.where(layout.uses(*REDRAWS)[self.senders], chances, bound)
        return factors._replace(high=high, curves=curves)

    def _ask(self) -> None:
        layout, stations, one = self.layout, np.arange(self.layout.size), np.longdouble(1)
        packer, extra = Packer(np.longdouble), np.flatnonzero(self.factors.high > layout.most)
        ramps = {
            j: Table(
                np.arange(1, self.factors.high[j] - layout.room[j] + 1) * one,
                int(layout.room[j]) + 1,
            )
            for j in extra.tolist()
        }
        servers = np.minimum(layout.servers, layout.most)
        busy = packer.add(stations, first=1, servers=servers)
        present = packer.add(stations, first=1)
        full, over = (
            packer.add(stations, first=layout.room),
            packer.add(stations, first=layout.room + 1, curves=ramps),
        )
        blocks = (
            alone(packer.add(stations, first=1, servers=UNLIMITED)),
            alone(busy),
            alone(packer.add(stations, first=1, servers=servers, curves=self.subject.rate_factors)),
            alone(over),
            paired(
                np.where(self.holds, present[self.senders], busy[self.senders]),
                np.where(self.holds, over[self.targets], full[self.targets]),
            ),
        )
        self.rewards, self.terms = packer.packed(), np.concatenate(blocks)

    def totals(self, demands: Array) -> tuple[Totals, Array]:
        """The totals, and the flow into each station."""
        layout, subject, size = self.layout, self.subject, self.layout.size
        factors = self.factors._replace(demands=demands)
        tight, _ = self.engine.narrowed(factors, factors.low, factors.high)
        values = self.engine.expect(tight, self.rewards, self.terms)[1].astype(float)
        (jobs, busy, work, over), pairs = values[: 4 * size].reshape(4, size), values[4 * size :]
        stalled = pairs * np.where(self.holds, self.shares, self.stalled)
        idle = np.minimum(np.bincount(self.senders, stalled, size), busy * (1 - 1e-9))
        speeds = subject.rates.astype(float) * work / np.maximum(busy, 1e-300)
        leaving, redraws = (busy - idle) * speeds, layout.uses(*REDRAWS)
        flows = (
            subject.probabilities.astype(float)
            * np.where(redraws, busy * speeds, leaving)[layout.senders]
        )
        flows[layout.refusable_arcs] -= stalled * (speeds * redraws)[self.senders]
        held = np.bincount(self.senders, self.shares * over[self.targets], size)
        wasted = np.where(layout.uses(Blocking.BAS), held, idle)
        totals = {"jobs": jobs - over + held, "busy": busy - idle + wasted, "useful": busy - idle}
        totals |= {"wasted": wasted, "leaving": leaving, "lost": 0 * jobs}
        return totals, np.bincount(layout.targets, np.maximum(flows, 1e-300), size)


def decompose_loop(subject: Subject) -> tuple[Totals, str]:
    loop, anderson, layout = Loop(subject), Anderson(depth=12), subject.layout
    logs = np.log(loop.factors.demands).astype(float)
    keeps_routing = not (layout.refusable & layout.uses(*REDRAWS) & (layout.destinations > 1)).any()
    damping = 0.5 / np.sqrt(np.clip(np.median(layout.most), 1, 1e4))
    for rounds in range(1, _MOST_ROUNDS + 1):
        layout.budget.check_time("The decomposition")
        with np.errstate(under="ignore"):
            totals, entering = loop.totals(np.exp(logs.astype(np.longdouble)))
        wanted = subject.visits.astype(float) if keeps_routing else entering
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
