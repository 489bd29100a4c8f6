"""The one numeric view of a network. It is built once, and passed down.

`stations.py` gives it the stations and the arcs, `pairs.py` the classes, `policies.py` the order of
service, and this file the numbers. All but the stations is worked out when it is first asked for.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from copy import copy
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np

from pfqn.model.expressions.curves import Table, Tabulator, complement
from pfqn.model.expressions.evaluation import Scope, bind
from pfqn.model.expressions.parser import Expression, Node, Value, uses_state
from pfqn.model.expressions.tabulation import tabulate
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.structure.deadlock import Deadlock, certain_deadlock
from pfqn.structure.pairs import Chain
from pfqn.structure.policies import Policies
from pfqn.structure.scaling import Allowed, Scaling
from pfqn.structure.traffic import REVERSIBLE_WITHIN, Imbalance, TrafficEquations

T = TypeVar("T")

_NEAR_ONE = 1e-4
# Above this many jobs at one station, the last bit of a rate can reach the tenth digit of a result.
_LITERAL_ABOVE = 10_000


class View(Policies):
    """Its numbers are by pair, and are long doubles unless it is `using` another arithmetic."""

    @cached_property
    def arithmetic(self) -> Arithmetic:
        return Arithmetic(literal=bool(self.most.max() > _LITERAL_ABOVE))

    def using(self, arithmetic: Arithmetic) -> View:
        """A copy that shares the structure, and works its numbers out anew."""
        if arithmetic.digits == self.arithmetic.digits:
            return self
        other = copy(self)
        for name in vars(View):
            vars(other).pop(name, None)
        if arithmetic.digits:
            other.arithmetic = arithmetic
        return other

    @cached_property
    def findings(self) -> dict[str, Any]:
        """Where each `finding` is kept."""
        return {}

    @cached_property
    def deadlock(self) -> Deadlock | None:
        """With several classes, one that the arcs allow; their jobs may be unable to make it."""
        return certain_deadlock(self)

    def require_no_deadlock(self) -> None:
        if not self.has_classes and self.deadlock:
            raise self.deadlock.error(self)

    @cached_property
    def scope(self) -> Scope:
        if self.arithmetic.digits:
            return bind(self.network.parameters, self.arithmetic.working_digits)
        return self.network.scope

    @cached_property
    def tabulator(self) -> Tabulator:
        return Tabulator(self.scope, self.arithmetic, self.budget)

    def value(self, value: Value) -> Any:
        return self.arithmetic.number(self.scope.value(value))

    def numbers(self, values: Sequence[Any]) -> Array:
        """Constants as an array. An expression that stands many times is converted once."""
        plain = list(values)
        positions: dict[str, list[int]] = {}
        for k, value in enumerate(values):
            if isinstance(value, Expression):
                positions.setdefault(value.text, []).append(k)
                plain[k] = 0
        numbers = self.arithmetic.array(plain)
        for same in positions.values():
            numbers[same] = self.value(values[same[0]])
        return numbers

    @cached_property
    def means(self) -> list[Any]:
        """The mean service times, exactly."""
        services = [self.service(p) for p in self.pairs]
        means = {service: service.mean(self.scope) for service in set(services)}
        return [means[service] for service in services]

    @cached_property
    def rates(self) -> Array:
        """One over each of those. A station that is never visited need not have one."""
        if len(self.classes) > 1 or any(self.immediate):
            rates = self.arithmetic.array([1 / (mean or 1) for mean in self.means])
            rates[self.immediate] = np.inf
            return rates
        services = (station.setting("service", self.classes[0]) for station in self.stations)
        return self.numbers([(s.rate or 1 / s.mean(self.scope)) if s else 1 for s in services])

    @cached_property
    def arrival_rates(self) -> dict[int, Any]:
        return {p: self.value(rate) for p, rate in self.arrivals.items()}

    @cached_property
    def probabilities(self) -> Array:
        """For the `pair_arcs`, scaled to sum to exactly 1. A share that reads the state is 1."""
        senders, _, shares = self.pair_arcs
        if self.adaptive.any():
            shares = [1 if uses_state(share) else share for share in shares]
        given = self.numbers(shares)
        probabilities: Array = (
            given / self.arithmetic.sums(senders, given, self.pair_count)[senders]
        )
        return probabilities

    @cached_property
    def chances(self) -> list[dict[int, Any]]:
        """The same, in the shape of the `routes`."""
        chances: list[dict[int, Any]] = [{} for _ in self.pairs]
        senders, targets, _ = self.pair_arcs
        for p, q, chance in zip(
            senders.tolist(), targets.tolist(), self.probabilities, strict=True
        ):
            chances[p][q] = chance
        return chances

    @cached_property
    def traffic(self) -> list[TrafficEquations]:
        """Those of each chain."""
        return [self._traffic(chain) for chain in self.chains]

    def _traffic(self, chain: Chain) -> TrafficEquations:
        (senders, targets, _), outside = self.pair_arcs, self.pair_count
        entries = sorted(set(self.entry_pairs).intersection(chain.pairs))
        nodes = [outside] * bool(entries) + list(chain.pairs)
        position = np.full(outside + 1, -1)
        position[nodes] = np.arange(len(nodes))
        own = (position[senders] >= 0) & (senders != targets)
        senders, targets, rates = (
            position[senders[own]],
            position[targets[own]],
            self.probabilities[own],
        )
        if entries:
            senders = np.append(senders, [0] * len(entries))
            targets = np.append(targets, position[entries])
            rates = np.append(rates, [self.value(self.arrivals.get(p, 1)) for p in entries])
        return TrafficEquations(nodes, bool(entries), senders, targets, rates, self.arithmetic)

    @cached_property
    def visits(self) -> Array:
        """The flow through each pair if nothing blocks. In a closed chain it is 1 at the first."""
        if not self.has_routing:
            return self._given_visits()
        visits = self.arithmetic.full(self.pair_count + 1, 1)
        for chain, traffic in zip(self.chains, self.traffic, strict=True):
            # Where the routing reads the state, its factors take the place of the visits.
            if chain.pairs and not (
                self.adaptive.any() and any(map(self.is_adaptive, chain.pairs))
            ):
                visits[traffic.nodes] = traffic.visits(self.budget)
        return visits[:-1]

    def _given_visits(self) -> Array:
        visits = self.numbers([self.setting(p, "visits") or 0 for p in self.pairs])
        for chain in (own for own in self.chains if own.population is None):
            name = self.classes[chain.classes[0]]
            rates = (self.stations[i].setting("arrival_rate", name) for i in self.entries)
            visits[list(chain.pairs)] *= sum(self.value(rate or 0) for rate in rates)
        return visits

    @cached_property
    def loads(self) -> Array:
        loads: Array = self.visits / self.rates
        return loads

    @property
    def imbalance(self) -> Imbalance | None:
        """The greatest of any chain."""
        gaps = (own.imbalance for own in self.traffic if own.nodes)
        return max(filter(None, gaps), key=lambda gap: gap.size, default=None)

    @property
    def is_reversible(self) -> bool:
        return self.imbalance is None or bool(self.imbalance.size <= REVERSIBLE_WITHIN)

    @cached_property
    def rate_factors(self) -> dict[int, Table]:
        """Without classes: f(n), for the stations at which it is not 1."""
        having = (i for i, station in enumerate(self.stations) if station.rate_factors)
        tabulate = self.tabulator.rate_factors
        tables = {i: self.table(i, "rate_factors", tabulate, int(self.most[i])) for i in having}
        return {i: table for i, table in tables.items() if (table.values != 1).any()}

    @cached_property
    def acceptances(self) -> dict[int, Table]:
        """Without classes: b(n) below the room, for the stations that refuse at random."""
        return self._below_the_room(self.tabulator.acceptance)

    @cached_property
    def refusals(self) -> dict[int, Table]:
        """1 - b(n), for the same stations."""
        return self._below_the_room(self.tabulator.refusal)

    def _below_the_room(self, tabulate: Callable[..., Table]) -> dict[int, Table]:
        having = np.flatnonzero(self.refuses_at_random).tolist()
        return {i: self.table(i, "acceptance", tabulate, int(self.most[i]) - 1) for i in having}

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
                    return count(self.counted(leaf, scaling.members, scaling.station))[own]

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

    def require_in_range(
        self, scaling: Scaling, values: Array, totals: Integers, reached: Array
    ) -> None:
        """Raise if a scaling is out of its range in a state that is `reached`."""
        with np.errstate(invalid="ignore"):
            fine = values > 0 if scaling.allowed is Allowed.POSITIVE else values >= 0
            fine &= values <= 1 if scaling.allowed is Allowed.PROBABILITY else values < np.inf
        if (wrong := reached & ~fine).any():
            value = float(values[wrong][0])
            found = "there is no value" if np.isnan(value) else f"the value is {value:g}"
            cause = f"at n = {totals[wrong][0]} {found}."
            raise self.error(scaling.key, cause, f"It must be {scaling.allowed.value}.")


def finding(find: Callable[[View], T]) -> Callable[[View], T]:
    """Decorates a function of a view, so that it runs once for each."""

    @wraps(find)
    def kept(view: View) -> T:
        if find.__name__ not in view.findings:
            view.findings[find.__name__] = find(view)
        found: T = view.findings[find.__name__]
        return found

    return kept
