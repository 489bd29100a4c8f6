"""The numbers of a single-class network, in one arithmetic: rates, curves and visit ratios."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pfqn.model.arithmetic import Arithmetic, Array, Integers
from pfqn.model.curves import Table, Tabulator
from pfqn.model.evaluation import bind
from pfqn.model.expression import Expression, Value, uses_state
from pfqn.model.graph import reachable
from pfqn.model.layout import Layout
from pfqn.model.stationary import stationary

# Routing whose opposite flows differ by no more than this is taken to be reversible. That is
# wide enough for probabilities that were rounded to doubles, and within the stated accuracy.
REVERSIBLE_WITHIN = 1e-12


class Imbalance(NamedTuple):
    """The arc that is furthest from reversible, and |x_i p_ij / (x_j p_ji) - 1| on it."""

    sender: int
    target: int
    size: Any


class Traffic:
    """Everything is computed when it is first asked for."""

    def __init__(self, layout: Layout, arithmetic: Arithmetic | None = None) -> None:
        self.layout = layout
        self.arithmetic = arithmetic or layout.floats
        self.scope = layout.network.scope
        if self.arithmetic.digits:
            self.scope = bind(layout.network.parameters, self.arithmetic.working_digits)
        self.tabulator = Tabulator(self.scope, self.arithmetic, layout.budget)

    def numbers(self, values: Sequence[Any]) -> Array:
        """Constants as an array. An expression that stands many times is converted once."""
        plain = list(values)
        places: dict[str, list[int]] = {}
        for k, value in enumerate(values):
            if isinstance(value, Expression):
                places.setdefault(value.text, []).append(k)
                plain[k] = 0
        numbers = self.arithmetic.array(plain)
        for same in places.values():
            numbers[same] = self.arithmetic.number(self.scope.value(values[same[0]]))
        return numbers

    @cached_property
    def rates(self) -> Array:
        """One over each mean service time. A station that is never visited need not have one."""
        services = [station.service for station in self.layout.stations]
        return self.numbers([(s.rate or 1 / s.mean(self.scope)) if s else 1 for s in services])

    @cached_property
    def probabilities(self) -> Array:
        """For each arc, scaled to sum to exactly 1. Routing that reads the state gets 1s."""
        layout = self.layout
        shares: list[Value] = layout.shares
        if layout.adaptive.any():
            shares = [1 if uses_state(share) else share for share in shares]
        given = self.numbers(shares)
        totals = self.arithmetic.sums(layout.senders, given, layout.size)
        probabilities: Array = given / totals[layout.senders]
        return probabilities

    @cached_property
    def rate_factors(self) -> dict[int, Table]:
        return self._tables("rate_factors", self.tabulator.rate_factors, self.layout.most)

    @cached_property
    def acceptances(self) -> dict[int, Table]:
        """b(n) below the room, for the stations that refuse at random."""
        return self._tables("acceptance", self.tabulator.acceptance, self.layout.most - 1)

    @cached_property
    def refusals(self) -> dict[int, Table]:
        """1 - b(n) below the room, for the same stations."""
        return self._tables("acceptance", self.tabulator.refusal, self.layout.most - 1)

    def _tables(self, key: str, tabulate: Any, most: Integers) -> dict[int, Table]:
        layout = self.layout
        if key == "acceptance":
            having = np.flatnonzero(layout.refuses_at_random).tolist()
        else:
            having = [i for i, station in enumerate(layout.stations) if station.rate_factors]
        tables = {i: layout.table(i, key, tabulate, int(most[i])) for i in having}
        return {i: t for i, t in tables.items() if key == "acceptance" or (t.values != 1).any()}

    @cached_property
    def visits(self) -> Array:
        """A closed network's visit ratios: as given, or else with 1 at the first station."""
        layout = self.layout
        if not layout.has_routing:
            return self.numbers([station.visits or 0 for station in layout.stations])
        if (self.imbalance is None) or self.imbalance.size <= self._rounding:
            return self._along_tree
        moves = layout.moves
        return self.stationary(
            layout.senders[moves], layout.targets[moves], self.probabilities[moves]
        )

    def stationary(self, senders: Integers, targets: Integers, rates: Array) -> Array:
        layout = self.layout
        return stationary(layout.size, senders, targets, rates, self.arithmetic, layout.budget)

    @property
    def _rounding(self) -> Any:
        digits = self.arithmetic.digits
        return self.arithmetic.number(10) ** -(digits + 10) if digits else 1e-14

    @property
    def is_reversible(self) -> bool:
        return self.imbalance is None or bool(self.imbalance.size <= REVERSIBLE_WITHIN)

    @cached_property
    def imbalance(self) -> Imbalance | None:
        """None if the shape of the routing alone makes it reversible, as a tree's does."""
        senders, targets, reverse = self._links
        if (reverse < 0).any():
            arc = int(np.argmin(reverse))
            return Imbalance(int(senders[arc]), int(targets[arc]), np.inf)
        if len(senders) == 2 * (self._nodes - 1):
            return None
        with np.errstate(all="ignore"):
            flows = self._along_tree[senders] * self._link_rates
            gaps = abs(flows / flows[reverse] - 1)
        arc = int(np.argmax(gaps))
        return Imbalance(int(senders[arc]), int(targets[arc]), gaps[arc])

    @property
    def _nodes(self) -> int:
        return self.layout.size + (not self.layout.is_closed)

    @cached_property
    def _links(self) -> tuple[Integers, Integers, Integers]:
        """The arcs without loops and with the arrivals, and each one's opposite, or -1."""
        layout = self.layout
        proper = layout.senders != layout.targets
        entries = np.array(layout.entries, dtype=np.int64)
        senders = np.concatenate([layout.senders[proper], np.full(len(entries), layout.size)])
        targets = np.concatenate([layout.targets[proper], entries])
        keys, opposite = senders * self._nodes + targets, targets * self._nodes + senders
        order = np.argsort(keys)
        found = order[np.minimum(np.searchsorted(keys, opposite, sorter=order), len(keys) - 1)]
        return senders, targets, np.where(keys[found] == opposite, found, -1)

    @cached_property
    def _link_rates(self) -> Array:
        layout = self.layout
        arrivals = self.numbers([layout.stations[i].arrival_rate or 1 for i in layout.entries])
        return np.concatenate([self.probabilities[layout.senders != layout.targets], arrivals])

    @cached_property
    def _along_tree(self) -> Array:
        """The visit ratios that balance each arc of a spanning tree with its opposite."""
        senders, targets, reverse = self._links
        arcs: list[dict[int, int]] = [{} for _ in range(self._nodes)]
        for arc, (i, j) in enumerate(zip(senders.tolist(), targets.tolist(), strict=True)):
            arcs[i][j] = arc
        ratios = self._link_rates / self._link_rates[reverse]
        visits = self.arithmetic.full(self._nodes, 1)
        with np.errstate(all="ignore"):
            for node, parent in reachable(arcs, [0]).items():
                if parent >= 0:
                    visits[node] = visits[parent] * ratios[arcs[parent][node]]
        return visits
