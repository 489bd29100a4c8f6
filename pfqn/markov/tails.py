"""What lies beyond the ceiling at which a chain cuts a queue off.

The queue's decay is measured below the ceiling. Where the rates no longer change with its length,
the chain repeats itself level by level, and so does that decay. Where they do, intervals bound how
much worse they can get than where it was measured.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from decimal import Decimal
from functools import reduce
from typing import NamedTuple

import numpy as np

from pfqn.markov.readable import ReadableSolution
from pfqn.markov.solution import Solution
from pfqn.model.expressions.evaluation import COMPARE
from pfqn.model.expressions.intervals import (
    ANY_COUNT,
    SHARE,
    UNIT,
    Enclosure,
    Interval,
    Residue,
    enclose,
)
from pfqn.model.expressions.parser import Expression, Node
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import growth_of, log_tail, next_residue, period_of, range_of

# Stands for a comparison of two queues, which is the same however long both are.
_RIVALRY = Node("jobs")
_LEAST = 1e-300
_FEWEST = 4
_ALMOST = Decimal("0.999999")


class Tail(NamedTuple):
    """Beyond the ceiling lies the probability `mass`, which adds exp(`log_jobs`) to a mean.

    If that is None, the rates give no bound. `decay` is 1 where the queue does not fall off yet.
    """

    mass: float
    log_jobs: float | None
    decay: float


def _window(last: int) -> tuple[int, int]:
    return last // 2, last - max(1, last // 4)


class Queue:
    """A station with no limit, and the factors and routing probabilities that read its length."""

    def __init__(self, solution: Solution | ReadableSolution, i: int) -> None:
        self.solution, self.i = solution, i
        self.view = view = solution.quantities.view
        self.marginal = solution.law.distribution(i)
        self.ceiling = len(self.marginal) - 1
        self.window = _window(self.ceiling)
        # Probabilities that have underflowed show no decay, so it is measured before them.
        resolved = np.flatnonzero(self.marginal[: self.window[1] + 1] >= _LEAST)
        if len(resolved) and _FEWEST <= resolved[-1] < self.window[1]:
            self.window = _window(int(resolved[-1]))
        own, every = view.at[i], view.pairs
        rising = [g for p in own for g in view.filters[p]]
        rising += [g for p in view.arrivals for g in view.arrival_control(p)]
        speeds = [g for p in own for g in view.speed(p)]
        controls = [g for p in every for g in view.departure_control(p)]
        self.rising, self.speeds, self.controls = (
            [g for g in dict.fromkeys(scalings) if g.curve and set(g.members) & set(own)]
            for scalings in (rising, speeds, controls)
        )
        self.shares = list(self._shares())

    def _shares(self) -> Iterator[tuple[int, Node]]:
        """The sender and the probability of each inner route that reads this queue."""
        view = self.view
        for p, route in enumerate(view.routes):
            for q, share in route.items():
                at = view.station_of[p]
                if q == view.pair_count or not isinstance(share, Expression):
                    continue
                if any(self._station(leaf, at) == self.i for leaf in share.state):
                    yield at, self._without_rivalries(share.tree, at)

    def _station(self, leaf: Node, at: int) -> int:
        return self.view.index[leaf.value] if leaf.op == "jobs" else at

    def _without_rivalries(self, node: Node, at: int) -> Node:
        if node.op in COMPARE and all(self._is_count(side, at) for side in node.args):
            return _RIVALRY
        return node._replace(args=tuple(self._without_rivalries(arg, at) for arg in node.args))

    def _is_count(self, node: Node, at: int) -> bool:
        """Whether it is the length of an endless queue, give or take a few jobs."""
        terms = node.args if node.op == "add" else (node,)
        counts = [t for t in terms if any(leaf.op in ("n", "jobs") for leaf in t.leaves())]
        if len(counts) != 1 or counts[0].op not in ("n", "jobs"):
            return False
        offset = self.view.network.scope.evaluate(node, lambda _: 0)
        is_endless = self.view.most_at[self._station(counts[0], at)] >= UNLIMITED
        return is_endless and bool(abs(offset) <= self.ceiling // 4)

    def _scaling(
        self, scaling: Scaling, low: int, high: float, residue: Residue = ANY_COUNT
    ) -> Enclosure:
        """Its values while the station holds so many jobs."""
        view, own = self.view, self.view.at[self.i]
        if scaling.members == own:
            return range_of(view, scaling, low, high, residue)
        others = {view.station_of[p] for p in scaling.members} - {self.i}
        most = high + sum(self.solution.most[j] for j in others)
        if (held := sum(view.most_in[p] for p in scaling.members)) < UNLIMITED:
            return range_of(view, scaling, 0, held)._replace(is_steady=True)
        return range_of(view, scaling, low * (set(own) <= set(scaling.members)), most)

    def _share(self, at: int, tree: Node, low: int, high: float) -> Enclosure:
        def others(leaf: Node) -> Enclosure | None:
            if leaf == _RIVALRY:
                return Enclosure.of(SHARE, True)
            if (j := self._station(leaf, at)) != self.i:
                return Enclosure.of(Interval.of(0, self.solution.most[j]), True)
            return (
                None if leaf.op == "jobs" or not leaf.value else Enclosure.of(Interval.of(0, high))
            )

        found = enclose(tree, self.view.network.scope, low, high, others)
        return found._replace(values=found.values.within(SHARE))

    def _ranges(self, low: int, high: float, speeds: bool = True) -> list[Enclosure]:
        scalings = (*self.rising, *self.controls, *self.speeds * speeds)
        found = [self._scaling(scaling, max(low, scaling.first), high) for scaling in scalings]
        return found + [self._share(*own, low, high) for own in self.shares]

    def is_steady(self, start: int) -> bool:
        return all(own.is_steady for own in self._ranges(start, math.inf))

    def may_ease(self, start: int) -> bool:
        """Whether, from this length on, more can go out or less come in than at about that one."""
        here, later = (self._ranges(start, end) for end in (start + 2 * self.ceiling, math.inf))
        for k, (a, b) in enumerate(zip(here, later, strict=True)):
            is_rising, is_share = k < len(self.rising), k >= len(here) - len(self.shares)
            falls = (is_rising or is_share) and b.values.low < a.values.high * _ALMOST
            rises = not is_rising and b.values.high * _ALMOST > a.values.low
            if (falls or rises) and not b.is_steady:
                return True
        return False

    @property
    def hides_a_figure(self) -> bool:
        """Whether a job can be refused, stopped or routed only beyond the ceiling."""
        if any(self.ceiling <= self.view.most_in[p] < UNLIMITED for p in self.view.at[self.i]):
            return True
        seen, all_of = (self._ranges(0, end, speeds=False) for end in (self.ceiling - 1, math.inf))
        return any(a.is_steady and not b.is_steady for a, b in zip(seen, all_of, strict=True))

    def _pressure(self, low: int, high: float, residue: Residue) -> Interval:
        """The factors of what comes in at these counts, over those of what goes out one higher."""
        first = self.window[0]
        ups, downs = (
            [
                self._scaling(scaling, low + step, high + step, own).values
                for scaling in scalings
                if not self._scaling(scaling, first, math.inf).is_steady
            ]
            for scalings, step, own in (
                (self.rising, 0, residue),
                ((*self.speeds, *self.controls), 1, next_residue(residue)),
            )
        )
        return reduce(Interval.times, [*ups, *map(Interval.inverse, downs)], UNIT)

    def _rerouting(self, low: int, high: float) -> float:
        """The log of the most by which a route can be likelier there than in the window."""
        gains = [0.0]
        for own in self.shares:
            if not self._share(*own, self.window[0], math.inf).is_steady:
                later, seen = (
                    self._share(*own, *s).values.logs() for s in ((low, high), self.window)
                )
                gains.append(later[1] - seen[0] if later[1] > -math.inf else 0)
        return max(gains)

    def tail(self) -> Tail:
        """Jobs vanish at the ceiling, so a slow overload shows as a heap there."""
        marginal, ceiling, (low, high) = self.marginal, self.ceiling, self.window
        if (top := float(marginal[-1])) == 0 and marginal[high] == 0 and self.is_steady(ceiling):
            return Tail(0.0, -math.inf, 0.0)
        period = period_of(self.view, (*self.rising, *self.speeds, *self.controls))
        high = low + ((high - low) // period * period or high - low)
        decay = 1.0 if marginal[low] else 0.0
        if marginal[high] < marginal[low]:
            decay = float(marginal[high] / marginal[low]) ** (1 / (high - low))
        heap = top / max(float(marginal[-2]), top * 1e-12) if top else 0
        reach = max(heap, decay / max(1 - decay, 1e-12))
        # A rare, slow phase may keep the queue growing for as long as the slowest state lasts.
        jobs = reach * (ceiling + reach) + self.solution.stiffness
        log_top = math.log(max(top, _LEAST))
        if top > marginal[high] >= marginal[low]:  # however small, it is still rising
            return Tail(min(1.0, top * reach), max(log_top + math.log(jobs), 0), 1.0)
        if self.is_steady(low) or decay == 1:
            return Tail(
                min(1.0, top * reach), log_top + math.log(jobs) if top else -math.inf, decay
            )
        beyond = self._beyond(decay, high, period)
        log_jobs = None if beyond is None else log_top + max(beyond, math.log(jobs))
        return Tail(min(1.0, top * reach), log_jobs, decay)

    def _beyond(self, decay: float, high: int, period: int) -> float | None:
        solution, low = self.solution, self.window[0]
        measured = growth_of(self._pressure, low, high - 1, period).low
        # Unless this is a birth-death chain, the decay can change faster than the load does.
        is_alone = len(solution.states) <= self.ceiling + 1
        power = 1 if is_alone else 2 * max(own.size for own in solution.quantities.services)
        own, servers = list(self.view.at[self.i]), self.view.servers[self.i]
        load = max(decay, 0 if is_alone else float(solution.tallies["busy"][own].sum() / servers))
        log_decay, log_load = (math.log(max(x, _LEAST)) for x in (decay, load))

        def ratio(first: int, last: float, _: Residue) -> Interval:
            growth = growth_of(self._pressure, first, last, period)
            ends = []
            for pressure in growth.low, growth.high:
                worse = pressure - measured if pressure > -math.inf else 0
                worse = max(worse, 0) + self._rerouting(first, last)
                log = log_load + worse if worse > 0 else log_decay
                ends.append(float(np.exp(min(log * power if log > 0 else log, 700))))
            return Interval.of(*ends)

        return log_tail(ratio, self.ceiling, math.inf)
