"""The rates and probabilities of a network in a given state, in the caller's kind of number."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

from pfqn.errors import NotApplicableError
from pfqn.model.curves import Curve
from pfqn.model.evaluation import bind
from pfqn.model.expression import Node, Value
from pfqn.model.single_class import SingleClass
from pfqn.model.station_reader import SUM_IS_RESCALED

Counts = tuple[int, ...]


class Quantities:
    """`number` converts an exact value: `float`, or nothing at all. `symbols` sets parameters."""

    def __init__(
        self,
        layout: SingleClass,
        number: Callable[[Any], Any] | None = None,
        symbols: Mapping[str, Any] | None = None,
    ) -> None:
        self.layout = layout
        self.scope = bind(layout.network.parameters, given=symbols)
        self.number = number or (lambda value: value)
        self.zero, self.one = self.number(Fraction(0)), self.number(Fraction(1))
        services = [station.service for station in layout.stations]
        if not layout.has_routing or not all(s and s.is_exponential(self.scope) for s in services):
            raise NotApplicableError("The dynamics need routing, and exponential service.")
        self.rates = [self.number(1 / s.mean(self.scope)) for s in services if s]
        self.arrival_rates = {
            i: self.number(self.scope.value(rate))
            for i in layout.entries
            if (rate := layout.stations[i].arrival_rate) is not None
        }
        self.shares: list[dict[int, Value]] = [{} for _ in services]
        for i, j, share in zip(layout.senders, layout.targets, layout.shares, strict=True):
            self.shares[i][int(j)] = share
        self._routings: dict[tuple[int, Counts], dict[int, Any]] = {}

    def _entry(self, curve: Curve | None, position: int, count: int) -> Any:
        if curve is None:
            return self.one
        return self.number(self.scope.value(curve[min(position, len(curve) - 1)], lambda _: count))

    def server_rate(self, i: int, count: int) -> Any:
        """The rate of one working server of station i, with `count` jobs there."""
        return self.rates[i] * self._entry(self.layout.stations[i].rate_factors, count - 1, count)

    def acceptance(self, j: int, count: int) -> Any:
        if count >= self.layout.room[j]:
            return self.zero
        return self._entry(self.layout.stations[j].acceptance, count, count)

    def arrival_factor(self, total: int) -> Any:
        """a(n)"""
        limits = self.layout.limits
        if total >= self.layout.jobs:
            return self.zero
        return self._entry(limits.arrival_factors if limits else None, total, total)

    def departure_factor(self, total: int) -> Any:
        """d(n)"""
        limits = self.layout.limits
        if limits and total <= self.layout.count(limits.min or 0):
            return self.zero
        return self._entry(limits.departure_factors if limits else None, total, total)

    def routing(self, i: int, jobs: Counts) -> dict[int, Any]:
        """The possible destinations from station i, with the moving job still counted there."""
        key = (i, jobs if self.layout.adaptive[i] else ())
        if key not in self._routings:

            def read(leaf: Node) -> int:
                return jobs[i if leaf.op == "n" else self.layout.index[leaf.value]]

            shares = {j: self.scope.value(share, read) for j, share in self.shares[i].items()}
            total = sum(shares.values())
            numeric = isinstance(total, Fraction)
            if numeric and (min(shares.values()) < 0 or abs(total - 1) > SUM_IS_RESCALED):
                raise self.layout.error(
                    f"stations.{self.layout.names[i]}.routing",
                    f"with the job counts {jobs}, these are not probabilities that sum to 1.",
                    "They must be so in every state.",
                )
            self._routings[key] = {j: self.number(p / total) for j, p in shares.items() if p != 0}
        return self._routings[key]
