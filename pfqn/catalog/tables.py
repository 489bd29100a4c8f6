"""The standard factor of one station, as a table over the job counts of its classes.

With k the counts, n their sum and x_p / μ_p the load of a pair,

    g(k) / g(k - e_p) = (x_p / μ_p) · b_p(k - e_p) · n / (k_p · min(n, servers) · f_p(k)).

Pairs that no rate factor or limit tells apart share one dimension of the table: given their total,
they are split as by independent draws in proportion to their loads.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pfqn.catalog.class_hub_routing import ClassHubRouting, hub_routing_of
from pfqn.catalog.classes import interdependent
from pfqn.catalog.form import Verdict, condition
from pfqn.errors import NotApplicableError
from pfqn.model.expressions.parser import Expression
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding

Members = tuple[int, ...]
_WITHIN = 1e-12
_MOST_EXAMINED = 200_000


def dimensions(
    view: View, i: int, hub_routing: ClassHubRouting | None, kind: Callable[[int], Hashable]
) -> list[Members]:
    """A station's pairs, grouped by all that tells them apart, and by their `kind`."""
    routes_by_state = hub_routing.scalings if hub_routing else {}
    scalings = {
        p: [*view.filters[p], *view.speed(p), *filter(None, [routes_by_state.get(p)])]
        for p in view.at[i]
    }
    read = {
        view.counted(leaf, scaling.members, i)
        for own in scalings.values()
        for scaling in own
        for value in scaling.curve or ()
        if isinstance(value, Expression)
        for leaf in value.state
    }
    groups: dict[Hashable, list[int]] = {}
    for p, own in scalings.items():
        key = (
            tuple(scaling._replace(key="") for scaling in own),
            tuple(p in r for r in read),
            kind(p),
        )
        groups.setdefault(key, []).append(p)
    return [tuple(members) for members in groups.values()]


def extra_room(view: View, j: int) -> int:
    """How many jobs can be blocked after service on their way to j. They are counted at j."""
    arcs = view.refusable_arcs & (view.targets == j)
    senders = [i for i in view.senders[arcs].tolist() if view.mechanisms[i] is Blocking.BAS]
    if not senders or view.room[j] >= view.jobs:
        return 0
    return min(int(view.servers[senders].sum()), view.jobs - int(view.room[j]))


class StationTable:
    """Arrays have one axis for each of the `dimensions`, which holds up to `most` jobs.

    With one dimension, `last` puts another count in the place of its greatest.
    """

    def __init__(
        self,
        view: View,
        i: int,
        dimensions: Sequence[Members],
        most: Sequence[int],
        hub_routing: ClassHubRouting | None = None,
        last: int | None = None,
    ) -> None:
        self.view, self.station = (view, i)
        self.arithmetic = view.arithmetic
        self.dimensions, self.hub_routing = dimensions, hub_routing
        self.shape = tuple(n + 1 for n in most)
        size = (
            np.prod(self.shape, dtype=float)
            * (6 + 4 * len(most))
            * self.arithmetic.bytes_per_number
        )
        self.view.budget.require(size, f"The table of {self.view.names[i]}")
        self.counts: Integers = np.indices(self.shape)
        if last is not None:
            self.counts[0, -1] = last
        self.total: Integers = self.counts.sum(axis=0)
        self.room = int(self.view.room[i])
        self.holds = Blocking.BAS in self.view.mechanisms
        self.extra = extra_room(self.view, i) if self.holds else 0
        self._values: dict[Scaling, Array] = {}

    @cached_property
    def likeness(self) -> Hashable:
        """Equal for two tables only if all of their arrays are."""
        view, i = self.view, self.station
        is_plain = not any(view.filters[p] or view.speed(p) for p in view.at[i])
        if not is_plain or self.hub_routing or self.holds:
            return i, self.shape
        return (
            "plain",
            self.shape,
            int(self.total.max(initial=0)),
            self.room,
            int(self.view.servers[i]),
        )

    @cached_property
    def held(self) -> Integers:
        """With two stations, this one's jobs that are blocked, and so counted at the other."""
        view, other = self.view, 1 - self.station
        if not (self.holds and view.size == 2 and extra_room(self.view, other)):
            return 0 * self.total
        held: Integers = np.maximum(view.jobs - int(view.room[other]) - self.total, 0)
        return held

    @cached_property
    def serving(self) -> Integers:
        """The servers that are at work."""
        servers = int(self.view.servers[self.station])
        serving: Integers = np.clip(servers - self.held, 0, np.minimum(self.total, self.room))
        return serving

    def _count(self, members: Members) -> Integers:
        inside = [d for d, own in enumerate(self.dimensions) if own[0] in members]
        if len(inside) < len(self.dimensions):
            counts: Integers = self.counts[inside].sum(axis=0)
            return counts
        return np.minimum(self.total, self.room) + self.held if self.holds else self.total

    def product(self, scalings: Sequence[Scaling]) -> Array:
        product = np.full(self.shape, self.arithmetic.number(1))
        for scaling in scalings:
            if scaling not in self._values:
                self._values[scaling] = self.view.values(scaling, self._count)
            with np.errstate(invalid="ignore"):
                product = np.where(product == 0, product, product * self._values[scaling])
        return product

    def acceptance(self, q: int, sender: int | None = None) -> Array:
        """For a job from another station, or from the pair `sender` at this one."""
        scalings = [scaling for scaling in self.view.filters[q] if sender not in scaling.members]
        fits = (self.total < self.room + self.extra) | (sender is not None)
        return np.where(fits, self.product(scalings), self.arithmetic.number(0))

    def refusal(self, q: int, sender: int | None = None) -> Array:
        """1 less the `acceptance`."""
        scalings = [scaling for scaling in self.view.filters[q] if sender not in scaling.members]
        fits = (self.total < self.room + self.extra) | (sender is not None)
        lacking: Array = self.view.lacking(scalings, self._count)
        return np.where(fits, lacking, self.arithmetic.number(1))

    def rate_factor(self, p: int) -> Array:
        return self.product(self.view.speed(p))

    def routing_factor(self, p: int) -> Array:
        """The part of a routing probability that depends on this station."""
        hub_routing = self.hub_routing
        values = self.product(
            [hub_routing.scalings[p]] if hub_routing and p in hub_routing.scalings else []
        )
        return np.where(values == values, values, self.arithmetic.number(0))

    def _leaving(self, p: int) -> Array:
        """The hub's part, which does not matter at counts that the hub never falls below."""
        assert self.hub_routing
        values = self.routing_factor(p)
        return np.where(
            (self.total <= self.hub_routing.least) & ~(values > 0), 1 + 0 * values, values
        )

    def _steps(self, d: int) -> tuple[Array, Flags]:
        """log g(k + e_d) - log g(k) without the load, and whether that step is possible."""
        p, one = self.dimensions[d][0], self.arithmetic.number(1)
        before, after = _shifts(d)
        rising, falling = self.acceptance(p)[before], self.rate_factor(p)[after]
        if self.hub_routing and self.station == self.hub_routing.hub:
            falling = falling * self._leaving(p)[after]
        elif self.hub_routing:
            rising = rising * self.routing_factor(p)[before]
        with np.errstate(all="ignore"):
            falling = falling * self.counts[d][after] * np.maximum(self.serving[after], 1)
            possible = (rising > 0) & (falling > 0)
            ratios = (
                np.where(possible, rising, one)
                * self.total[after]
                / np.where(possible, falling, one)
            )
        return self.arithmetic.log(ratios), possible

    @cached_property
    def weights(self) -> tuple[Array, Flags]:
        """log g without the loads, and the feasible counts. The path raises each count in turn."""
        logs = np.full(self.shape, self.arithmetic.number(0))
        feasible = np.ones(self.shape, dtype=bool)
        steps = [self._steps(d) for d in range(len(self.shape))]
        for d, (step, possible) in enumerate(steps):
            start = (*[slice(None)] * (d + 1), *[slice(1)] * (len(self.shape) - d - 1))
            after = _shifts(d)[1]
            logs[after] += np.cumsum(step[start], axis=d)
            feasible[after] &= np.logical_and.accumulate(possible[start], axis=d)
        self._check_ranges(feasible)
        if len(steps) > 1 and (self.hub_routing or self.station in interdependent(self.view)):
            self._check_paths(logs, feasible, steps)
        return logs, feasible & (self.held <= self.view.servers[self.station])

    def _check_ranges(self, feasible: Flags) -> None:
        for d, (p, *_) in enumerate(self.dimensions):
            before, after = _shifts(d)
            open_here = feasible & (self.total < self.room) & (self.counts[d] < self.shape[d] - 1)
            for scaling in self.view.filters[p]:
                self.view.require_in_range(
                    scaling, self._values[scaling], self._count(scaling.members), open_here
                )
                open_here = open_here & (self._values[scaling] != 0)
            reached = np.zeros(self.shape, dtype=bool)
            reached[after] = open_here[before]
            for scaling in self.view.speed(p):
                self.view.require_in_range(scaling, self._values[scaling], self.total, reached)
            at_hub = self.hub_routing and self.station == self.hub_routing.hub
            if at_hub and not (self._leaving(p)[reached] > 0).all():
                raise NotApplicableError(f"the routing can keep jobs at {self.view.pair_name(p)}")

    def _check_paths(self, logs: Array, feasible: Flags, steps: list[tuple[Array, Flags]]) -> None:
        for d, (step, possible) in enumerate(steps):
            before, after = _shifts(d)
            taken = feasible[before] & possible
            gap = abs(logs[before] + step - logs[after])
            wrong = (taken != feasible[after]) | (taken & (gap > _WITHIN * (1 + abs(logs[after]))))
            if wrong.any():
                nearest = np.where(wrong, self.total[before], UNLIMITED).argmin()
                k = np.unravel_index(nearest, wrong.shape)
                ratio = (
                    float(self.arithmetic.exp(gap[k])) if taken[k] and feasible[after][k] else None
                )
                raise NotApplicableError(self._paths(np.array(k), d, ratio))

    def _paths(self, counts: Integers, last: int, ratio: Any) -> str:
        names = [
            "/".join(str(self.view.classes[self.view.class_of[p]]) for p in own)
            for own in self.dimensions
        ]
        end = counts + (np.arange(len(counts)) == last)

        def path(steps: Mapping[int, int]) -> str:
            return ", ".join(f"{n} × {names[d]}" for d, n in steps.items() if n)

        first = f"{path(dict(enumerate(counts)))}, then 1 × {names[last]}"
        how = f"differ by a factor of {ratio:.6g}" if ratio else "differ: only one can be taken"
        name, second = self.view.names[self.station], path(dict(enumerate(end)))
        return f"at {name}, the paths ({first}) and ({second}) {how}"


def _shifts(d: int) -> tuple[tuple[slice, ...], tuple[slice, ...]]:
    """The counts before and after a step along one axis."""
    skipped = [slice(None)] * d
    return (*skipped, slice(-1)), (*skipped, slice(1, None))


@condition("station factors that are the same along every path")
@finding
def is_invariant(view: View) -> Verdict:
    """A table with no end is examined in part here, and as far as it matters when it is solved."""
    if not view.has_classes or not (interdependent(view) or view.adaptive.any()):
        return True, "each rate factor and acceptance reads one count"
    found, partly = hub_routing_of(view), []
    hub_routing = None if isinstance(found, str) else found
    for i in range(view.size) if hub_routing else interdependent(view):
        own = dimensions(view, i, hub_routing, lambda _: None)
        side = int(_MOST_EXAMINED ** (1 / max(1, len(own))))
        most = [
            min(sum(view.most_in[p] for p in members), view.most_at[i], side) for members in own
        ]
        partly += [side] * (side in most)
        try:
            _ = StationTable(view, i, own, most, hub_routing).weights if own else None
        except NotApplicableError as error:
            return False, str(error)
    if partly:
        return True, f"so they are up to {min(partly):,} jobs of a class; a solve checks the rest"
    return True, "every order of arrivals gives the same weight"
