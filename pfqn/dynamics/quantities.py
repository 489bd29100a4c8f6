"""The rates and probabilities of a network in a given state, in the caller's kind of number."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

from pfqn.dynamics.state import UNDRAWN, Job
from pfqn.errors import ModelError, NotApplicableError, listing, printable
from pfqn.model.expressions.evaluation import UnboundParameterError, bind
from pfqn.model.expressions.parser import ExpressionError, Value, uses_state
from pfqn.model.mechanisms import Blocking, Choice
from pfqn.model.phases import Phases, phases_of
from pfqn.model.schema import Load
from pfqn.model.service import IMMEDIATE, Service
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
        self._by_load: dict[tuple[int, int], Phases] = {}

    @cached_property
    def services(self) -> list[Phases]:
        """One that is immediate stands here with the rate 1."""
        found: dict[Any, Phases] = {IMMEDIATE: Phases([self.one], [[self.zero]], [[self.one]])}
        for p in range(self.view.pair_count):
            if (service := self.view.service(p)) not in found:
                found[service] = self.phases(service, f"Service at {self.view.pair_name(p)}")
        return [found[self.view.service(p)] for p in range(self.view.pair_count)]

    def phases(self, time: Service, what: str, scale: Any = 1) -> Phases:
        """Those of a time that is multiplied by `scale`. `what` names it, if it has none."""
        try:
            phases = phases_of(time, self.scope)
        except NotApplicableError as error:
            raise NotApplicableError(
                f"{printable(what)} is not Markovian: {error}.\n"
                "  Fit it with `{ mean, scv }`, or use the method simulation."
            ) from None
        return phases._replace(
            start=[self.number(chance) for chance in phases.start],
            hidden=[[self.number(rate / scale) for rate in row] for row in phases.hidden],
            ending=[[self.number(rate / scale) for rate in row] for row in phases.ending],
        )

    @cached_property
    def streams(self) -> dict[int, Phases]:
        """The arrivals that are not Poisson, each as a MAP."""
        found = {}
        for p, time in self.view.streams.items():
            own = found[p] = self.phases(
                time, f"The time between arrivals at {self.view.pair_name(p)}"
            )
            if not own.is_shared:
                ending = [[row[0] * chance for chance in own.start] for row in own.ending]
                found[p] = own._replace(ending=ending, is_shared=True)
        return found

    @cached_property
    def patience(self) -> dict[int, Phases]:
        view = self.view
        given = {p: view.setting(p, "patience") for p in view.pairs if view.is_impatient.any()}
        return {
            p: self.phases(time, f"Patience at {view.pair_name(p)}")
            for p, time in given.items()
            if time
        }

    def load_at(self, p: int, jobs: int) -> int:
        """The fewest jobs with which a service is known to be the same as with these."""
        entry = self._entry_at(p, jobs)
        if entry is None:
            return 1
        is_steady = not entry.scale or (len(entry.scale) == 1 and not uses_state(entry.scale[0]))
        return self.view.count(entry.jobs) if is_steady else jobs

    def _entry_at(self, p: int, jobs: int) -> Load | None:
        begun = (own for own in self.view.by_load[p][::-1] if self.view.count(own.jobs) <= jobs)
        return next(begun, None)

    def service_of(self, job: Job) -> Phases:
        p, load = job.pair, job.load
        if load == UNDRAWN or (entry := self._entry_at(p, load)) is None:
            return self.services[p]
        if (p, load) not in self._by_load:
            counts = [load * (q == p) for q in self.view.pairs]
            scale = Quantities(self.view).factor(self.view.scale(p, entry), counts)
            what = f"Service at {self.view.pair_name(p)}"
            self._by_load[p, load] = self.phases(entry.service or self.view.service(p), what, scale)
        return self._by_load[p, load]

    @cached_property
    def clocks(self) -> dict[int, int]:
        """For each pair with a MAP, which of a state's `phases` it uses. Classes may share one."""
        keys = {p: self.view.key(p, "service") for p, s in enumerate(self.services) if s.is_shared}
        numbers = {key: k for k, key in enumerate(dict.fromkeys(keys.values()))}
        return {p: numbers[key] for p, key in keys.items()}

    @cached_property
    def stream_clocks(self) -> dict[int, int]:
        """The same for the `streams`, whose phases come next."""
        return {p: k for k, p in enumerate(self.streams, len(set(self.clocks.values())))}

    @cached_property
    def turns(self) -> dict[int, int]:
        """And for the pairs that route by round robin."""
        first = len(set(self.clocks.values())) + len(self.streams)
        pairs = (p for p, own in enumerate(self.view.choices) if own is Choice.ROUND_ROBIN)
        return {p: k for k, p in enumerate(pairs, first)}

    @cached_property
    def first_phases(self) -> tuple[int, ...]:
        streams = (
            next(k for k, c in enumerate(own.start) if c != 0) for own in self.streams.values()
        )
        return (*[0] * len(set(self.clocks.values())), *streams, *[0] * len(self.turns))

    def factor(self, scalings: Iterable[Scaling], counts: Counts) -> Any:
        """The product of the scalings. Those after a zero are not looked at."""
        product = self.one
        for scaling in scalings:
            total = scaling.total(counts)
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

    def endless_skipping(self, q: int) -> ModelError:
        return self.view.error(
            f"stations.{self.view.names[self.view.station_of[q]]}.blocking",
            "a job that skips it can be refused wherever it goes on to.",
            "Let some station on its way take it.",
        )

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
