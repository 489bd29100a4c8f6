"""The rates and probabilities of a network in a given state, in the caller's kind of number."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

from pfqn.errors import ModelError, NotApplicableError, listing, printable
from pfqn.model.expressions.evaluation import UnboundParameterError, bind
from pfqn.model.expressions.parser import ExpressionError, Value
from pfqn.model.mechanisms import Blocking
from pfqn.model.phases import Phases, phases_of
from pfqn.model.station_reader import SUM_IS_RESCALED
from pfqn.numerics.arithmetic import DIGITS
from pfqn.structure.scaling import Allowed, Scaling
from pfqn.structure.view import View

Counts = Sequence[int]


class Quantities:
    """`number` converts an exact value: `float`, or nothing at all. `symbols` sets parameters."""

    def __init__(
        self,
        view: View,
        number: Callable[[Any], Any] | None = None,
        symbols: Mapping[str, Any] | None = None,
        digits: int = DIGITS,
    ) -> None:
        self.view = view
        self.scope = bind(view.network.parameters, digits, symbols)
        self.number = number or _unchanged
        self.zero, self.one = self.number(Fraction(0)), self.number(Fraction(1))
        _require_defined(view)
        self.arrival_rates = {p: self.number(self.scope.value(r)) for p, r in view.arrivals.items()}
        self._routings: dict[int, dict[int, Any]] = {}

    @cached_property
    def services(self) -> list[Phases]:
        found: dict[Any, Phases] = {}
        for p in range(self.view.pair_count):
            if (service := self.view.service(p)) not in found:
                found[service] = self._phases(p)
        return [found[self.view.service(p)] for p in range(self.view.pair_count)]

    def _phases(self, p: int) -> Phases:
        try:
            phases = phases_of(self.view.service(p), self.scope)
        except NotApplicableError as error:
            raise NotApplicableError(
                f"Service at {printable(self.view.pair_name(p))} is not Markovian: {error}.\n"
                "  Fit it with `service = { mean, scv }`, or use the method simulation."
            ) from None
        return phases._replace(
            start=[self.number(chance) for chance in phases.start],
            hidden=[[self.number(rate) for rate in row] for row in phases.hidden],
            ending=[[self.number(rate) for rate in row] for row in phases.ending],
        )

    @cached_property
    def clocks(self) -> dict[int, int]:
        """For each pair with a MAP, which of a state's `phases` it uses. Classes may share one."""
        keys = {p: self.view.key(p, "service") for p, s in enumerate(self.services) if s.is_shared}
        numbers = {key: k for k, key in enumerate(dict.fromkeys(keys.values()))}
        return {p: numbers[key] for p, key in keys.items()}

    def factor(self, scalings: Iterable[Scaling], counts: Counts) -> Any:
        """The product of the scalings. Those after a zero are not looked at."""
        product = self.one
        for scaling in scalings:
            total = sum(counts[p] for p in scaling.members)
            if not scaling.least <= total <= scaling.most:
                return self.zero
            if scaling.curve is not None:
                product = product * self._entry(scaling, total, counts)
            if product == 0:
                break
        return product

    def _entry(self, scaling: Scaling, total: int, counts: Counts) -> Any:
        assert scaling.curve is not None
        written = scaling.curve[min(total - scaling.first, len(scaling.curve) - 1)]
        value = self._read(written, scaling.members, scaling.station, counts, scaling.key)
        if isinstance(value, Fraction) and (
            value < 0
            or (value == 0 and scaling.allowed is Allowed.POSITIVE)
            or (value > 1 and scaling.allowed is Allowed.PROBABILITY)
        ):
            cause = f"at n = {total} the value is {float(value) if abs(value) < 1e300 else 'huge'}."
            raise self.view.error(scaling.key, cause, f"It must be {scaling.allowed.value}.")
        return self.number(value)

    def _read(
        self, value: Value, members: tuple[int, ...], station: int | None, counts: Counts, key: str
    ) -> Any:
        try:
            return self.scope.value(
                value,
                lambda leaf: sum(counts[p] for p in self.view.counted(leaf, members, station)),
            )
        except UnboundParameterError:
            raise
        except ExpressionError as error:
            raise self._error(key, counts, error.cause, error.fix) from None

    def _error(self, key: str, counts: Counts, cause: str, fix: str) -> ModelError:
        return self.view.error(key, f"in the state ({self.describe(counts)}), {cause}", fix)

    def describe(self, counts: Counts) -> str:
        return listing([f"{self.view.pair_name(p)} = {n}" for p, n in enumerate(counts)], 12)

    def routing(self, p: int, counts: Counts) -> dict[int, Any]:
        """The possible destinations from a pair, with the moving job still counted there."""
        if p in self._routings:
            return self._routings[p]
        view = self.view
        i, key = view.station_of[p], view.key(p, "routing")
        shares = {q: self._read(s, view.at[i], i, counts, key) for q, s in view.routes[p].items()}
        total = sum(shares.values())
        numeric = all(isinstance(share, Fraction) for share in shares.values())
        if numeric and (min(shares.values()) < 0 or abs(total - 1) > SUM_IS_RESCALED):
            cause = "these are not probabilities that sum to 1."
            raise self._error(key, counts, cause, "They must be so in every state.")
        routing = {q: self.number(share / total) for q, share in shares.items() if share != 0}
        if not view.is_adaptive(p):
            self._routings[p] = routing
        return routing

    def random_refusal(self, p: int, q: int) -> ModelError:
        return self.view.error(
            f"stations.{self.view.names[self.view.station_of[q]]}.acceptance",
            f"it refuses at random, which has no meaning under BAS at {self.view.pair_name(p)}.",
            "Use a capacity, or RS or BBS blocking.",
        )


def _unchanged(value: Any) -> Any:
    return value


def _require_defined(view: View) -> None:
    """Decline the combinations of features to which the model format gives no meaning."""
    if not view.has_routing:
        raise NotApplicableError("This needs `routing`, and the model gives `visits`.")
    if any(station.saturated for station in view.stations):
        if len(view.classes) > 1:
            raise NotApplicableError("With classes, a saturated station's jobs have no class.")
        if view.arrival_control(0) or view.departure_control(0):
            raise NotApplicableError("Population limits cannot hold back a saturated station.")
    swaps = view.network.deadlock == "swap" and Blocking.BAS in view.mechanisms
    if swaps and view.limits_classes.any():
        raise NotApplicableError("A swap could break the limits that a station has for a class.")
