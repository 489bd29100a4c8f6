"""The traffic equations of each chain, and the loads that they put on the stations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cached_property
from typing import Any

import numpy as np

from pfqn.errors import Fault, UnstableError
from pfqn.model.arithmetic import Arithmetic, Array, Integers
from pfqn.model.curves import complement
from pfqn.model.evaluation import bind
from pfqn.model.expression import Expression, Node, Value, uses_state
from pfqn.model.layout import UNLIMITED, Layout
from pfqn.model.mechanisms import KEEPS_DESTINATION, Blocking
from pfqn.model.network import MAX_JOBS
from pfqn.model.places import Allowed, Chain, Places, Scaling
from pfqn.model.stationary import stationary
from pfqn.model.tabulation import tabulate
from pfqn.model.tails import endless, product_of
from pfqn.model.traffic import Imbalance

# A load this near 1 counts as 1: rounding could not tell on which side it lies.
CRITICAL = 1 - 1e-12
_NEAR_ONE = 1e-4
_SLOWEST = Decimal("1e-300")


class Flows:
    """The numbers of each place, in one arithmetic."""

    def __init__(self, places: Places, arithmetic: Arithmetic | None = None) -> None:
        self.places = places
        self.layout = places.layout
        self.arithmetic = arithmetic or places.layout.floats
        self.scope = places.network.scope
        if self.arithmetic.digits:
            self.scope = bind(places.network.parameters, self.arithmetic.working_digits)

    def number(self, value: Value) -> Any:
        return self.arithmetic.number(self.scope.value(value))

    def values(self, scaling: Scaling, count: Callable[[tuple[int, ...]], Integers]) -> Array:
        """A scaling in many states, in which `count` gives the jobs. NaN where it has no value."""
        totals = count(scaling.members)
        inside = (totals >= max(scaling.least, scaling.first)) & (totals <= scaling.most)
        values: Array = np.where(inside, self.arithmetic.number(1), self.arithmetic.number(0))
        if not (curve := scaling.curve) or not inside.any():
            return values
        position = np.minimum(totals - scaling.first, len(curve) - 1)
        curve = curve[: position.max() + 1]
        constants = self.arithmetic.array(
            [0 if uses_state(v) else self.scope.value(v) for v in curve]
        )
        values[inside] = constants[position[inside]]
        for k, entry in enumerate(curve):
            if (
                isinstance(entry, Expression)
                and entry.state
                and (own := inside & (position == k)).any()
            ):

                def read(leaf: Node, own: Array = own) -> Integers:
                    return count(self.places.counted(leaf, scaling.members, scaling.station))[own]

                values[own] = tabulate(entry.tree, read, self.scope, self.arithmetic)
        return values

    def lacking(
        self, scalings: Iterable[Scaling], count: Callable[[tuple[int, ...]], Integers]
    ) -> Any:
        """1 less the product of the scalings, with full relative accuracy where that is small."""
        total, passed = self.arithmetic.number(0), self.arithmetic.number(1)
        for scaling in scalings:
            values = self.values(scaling, count)
            with np.errstate(invalid="ignore"):
                rest = 1 - values
                if scaling.curve and (near := abs(rest) < _NEAR_ONE).any():
                    turned = scaling._replace(curve=complement(scaling.curve))
                    rest = np.where(near, self.values(turned, count), rest)
                total = total + np.where(passed == 0, 0 * passed, passed * rest)
                passed = np.where(passed == 0, passed, passed * values)
        return total

    def along(self, scaling: Scaling, totals: Integers) -> Array:
        """A scaling that reads one count."""
        return self.values(scaling, lambda _: totals)

    def checked(self, scaling: Scaling, values: Array, totals: Integers, reached: Array) -> None:
        """Raise if a scaling is out of its range in a state that is `reached`."""
        with np.errstate(invalid="ignore"):
            fine = values > 0 if scaling.allowed is Allowed.POSITIVE else values >= 0
            fine &= values <= 1 if scaling.allowed is Allowed.PROBABILITY else values < np.inf
        if (wrong := reached & ~fine).any():
            value = float(values[wrong][0])
            found = "there is no value" if np.isnan(value) else f"the value is {value:g}"
            cause = f"at n = {totals[wrong][0]} {found}."
            raise self.layout.error(scaling.key, cause, f"It must be {scaling.allowed.value}.")

    @cached_property
    def means(self) -> list[Any]:
        """Each place's mean service time, exactly."""
        services = [self.places.service(p) for p in range(self.places.size)]
        means = {service: service.mean(self.scope) for service in set(services)}
        return [means[service] for service in services]

    @cached_property
    def rates(self) -> Array:
        return self.arithmetic.array([1 / mean for mean in self.means])

    @cached_property
    def arrivals(self) -> dict[int, Any]:
        return {p: self.number(rate) for p, rate in self.places.arrivals.items()}

    @cached_property
    def routes(self) -> list[dict[int, Any]]:
        """Fixed probabilities, scaled to sum to exactly 1. One that reads the state counts as 1."""
        routes = []
        for route in self.places.routes:
            shares = {q: self.number(1 if uses_state(s) else s) for q, s in route.items()}
            total = sum(shares.values())
            routes.append({q: share / total for q, share in shares.items()})
        return routes

    @cached_property
    def visits(self) -> Array:
        """The flow through each place if nothing blocks: in a closed chain, 1 at its first."""
        visits = self.arithmetic.full(self.places.size, 0)
        for chain in self.places.chains:
            if chain.places:
                visits[list(chain.places)] = self._visits(chain)
        return visits

    def _visits(self, chain: Chain) -> Array:
        places, members = self.places, list(chain.places)
        entering = {p: self.arrivals[p] for p in members if p in self.arrivals}
        if not self.layout.has_routing:
            given = np.array([self.number(places.setting(p, "visits") or 0) for p in members])
            entries = (self.layout.stations[i] for i in self.layout.entries)
            rates = [s.setting("arrival_rate", places.classes[chain.classes[0]]) for s in entries]
            is_open = chain.population is None
            return given * sum(self.number(r or 0) for r in rates) if is_open else given
        if any(map(places.is_adaptive, members)):  # the factors of the routing take their place
            return self.arithmetic.full(len(members), 1)
        nodes = [places.size] * bool(entering) + members
        number = {p: k for k, p in enumerate(nodes)}
        rows = [entering if p == places.size else self.routes[p] for p in nodes]
        arcs = [(k, number[q], x) for k, row in enumerate(rows) for q, x in row.items()]
        arcs = [arc for arc in arcs if arc[0] != arc[1]]
        if not arcs:
            return self.arithmetic.full(1, 1)
        senders, targets, rates_out = map(np.array, zip(*arcs, strict=True))
        found = stationary(
            len(nodes), senders, targets, rates_out, self.arithmetic, self.layout.budget
        )
        return found[len(nodes) - len(members) :]

    @cached_property
    def loads(self) -> Array:
        loads: Array = self.visits / self.rates
        return loads

    @cached_property
    def imbalance(self) -> Imbalance | None:
        """Between places, the outside included."""
        flows = {(self.places.size, q): rate for q, rate in self.arrivals.items()}
        for p, route in enumerate(self.routes):
            flows |= {(p, q): self.visits[p] * share for q, share in route.items() if p != q}
        gaps = (
            Imbalance(p, q, abs(flow / flows[q, p] - 1) if (q, p) in flows else np.inf)
            for (p, q), flow in flows.items()
        )
        return max(gaps, key=lambda gap: gap.size, default=None)

    def require_capacity(self) -> None:
        """Raise if arrivals that cannot be lost bring a station more work than it can do."""
        places, layout = self.places, self.layout
        if not self.conserves_jobs():
            return
        for i, own in enumerate(places.at):
            load: Any = 0
            for p in (p for p in own if places.chains[places.chain_of[p]].population is None):
                far = MAX_JOBS if places.most_at[i] >= UNLIMITED else 1
                speed = product_of(places, places.speed(p), far, endless(places.most_at[i]))
                load += self.loads[p] / np.longdouble(
                    str(min(max(speed.high, _SLOWEST), 1 / _SLOWEST))
                )
            servers = min(endless(int(layout.servers[i])), endless(places.most_at[i]))
            if servers < math.inf and (load := load / servers) >= CRITICAL:
                raise overload(layout, i, load)

    def conserves_jobs(self) -> bool:
        """Whether every arrival enters, and then follows the routing probabilities."""
        places, layout = self.places, self.layout
        choices = np.array([max(len(places.routes[p]) for p in own or [0]) for own in places.at])
        keeps_target = layout.uses(*KEEPS_DESTINATION, Blocking.BBS_O) | (choices <= 1)
        return not (
            layout.is_closed
            or places.regions
            or layout.adaptive.any()
            or layout.refuses[layout.entries].any()
            or any(station.saturated for station in layout.stations)
            or (layout.refusable & (layout.uses(Blocking.LOSS) | ~keeps_target)).any()
            or any(
                places.arrival_control(p) or places.departure_control(p) for p in places.everywhere
            )
        )


def overload(layout: Layout, i: int, load: Any, blocked: bool = False) -> UnstableError:
    how = "as blocking lets it pass them on" if blocked else "as it can serve them"
    cause = f"the network is unstable: jobs reach {layout.names[i]} {float(load):.6g} times as fast"
    fault = Fault(f"stations.{layout.names[i]}", f"{cause} {how}.", relief(layout, i, blocked))
    return UnstableError(fault, layout.network.source)


def relief(layout: Layout, i: int, blocked: bool) -> str:
    """What would make the network stable. A cure for station `i` alone can overload the next."""
    finite = 'give every station a capacity and `blocking = "Loss"`'
    if any(own.population for own in layout.class_limits.values()):
        finite = "give the open classes a `max`"
    if not layout.stations[i].rate_factors and not any(s.saturated for s in layout.stations):
        slow = "it and the stations after it" if blocked else "the service"
        return f"Lower the arrival rates, speed up {slow}, or {finite}."
    if not layout.stations[i].rate_factors:
        return f"Slow the saturated station, or {finite}."
    return f"Keep the rates of {layout.names[i]} above its arrivals at long queues, or {finite}."
