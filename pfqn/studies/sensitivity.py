"""`pfqn.sensitivity`: the derivatives of the measures by the numbers of a model.

A product form or a chain is solved once, together with its first-order response to a change of its
loads or rates. Only the way from a model's keys to those, and from the totals to the measures, is
differenced. Where neither applies, whole solves are.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from fractions import Fraction
from functools import cache, cached_property, partial

import numpy as np

from pfqn.approximate.decomposition import MeansOnly
from pfqn.catalog.forms import form_of
from pfqn.errors import (
    Fault,
    ModelError,
    NotApplicableError,
    TimeLimitError,
    TooLargeError,
    UndecidedError,
    quote,
)
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.numerics.arithmetic import Arithmetic, Array
from pfqn.numerics.budget import Budget, timed
from pfqn.planner.routes import METHODS
from pfqn.planner.solving import request_of, run
from pfqn.results import Result, Stations
from pfqn.results.building import stations_of
from pfqn.results.measures import ALL_MEASURES, SYSTEM_MEASURES, Totals
from pfqn.results.system import system_of
from pfqn.structure.view import View
from pfqn.structure.visits import with_routing
from pfqn.studies.directions import Direction, Directions

TIME_LIMIT = 600.0
QUOTIENT = "difference quotient"
_STEPS = Fraction(1, 2**17), Fraction(1, 2**21)
_QUOTIENT_STEPS = Fraction(1, 2**10), Fraction(1, 2**14), Fraction(1, 2**18)
# A product form's chain is only worth building if it is small.
_SMALL_CHAIN = 3 * 10**7
_DECLINED = NotApplicableError, TooLargeError

# The measures of all stations and of the system, in one row, for a model moved by a step.
Figures = Callable[[Fraction], Array]
# The same for any model nearby, to first order.
Response = Callable[[Network], Array]


class Sensitivities(dict[str, dict[str, dict[str, float]]]):
    """[station][measure][name] is a derivative, and so is `system[measure][name]`.

    `methods[name]` says how they were found, and `at[name]` where. `result` is the solution.
    """

    system: dict[str, dict[str, float]]
    methods: dict[str, str]
    at: dict[str, float]
    result: Result


def sensitivity(
    network: Network,
    names: str | Collection[str] | None = None,
    *,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
) -> Sensitivities:
    """The derivative of every measure by rates, means, probabilities or parameters.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        names: Parameters, or keys as `--set` takes them, such as "stations.cpu.rate". The other
            destinations make room for "stations.cpu.routing.disk" in proportion, and
            "stations.cpu.speed" divides all of a station's service times. By default every rate,
            mean, visit count, routing probability and parameter that the model gives.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default 600.

    Returns:
        `[station][measure][name]` is a derivative, and so is `system[measure][name]`.
        `methods[name]` is "covariance", "adjoint" or "tangent", which are right to 1e-8, or starts
        with "difference quotient". `at[name]` is the number itself, and `result` the solution.

    Example:
        >>> queue = pfqn.tandem([2], arrival_rate=1)  # its length is 1 / (rate - 1)
        >>> found = pfqn.sensitivity(queue, "stations.s1.rate")
        >>> round(found["s1"]["queue_length"]["stations.s1.rate"], 8)
        -1.0

    Source:
        docs/sensitivities.md.
    """
    require_network(network)
    require_values(network)
    budget = Budget.of(threads, max_memory, TIME_LIMIT if time_limit is None else time_limit)
    directions = Directions(network)
    if names is None:
        names = [name for name, own in directions.known.items() if own.is_usual]
    elif isinstance(names, str) or not isinstance(names, Collection):
        names = [names]
    wanted = {str(name): directions.named(str(name)) for name in names}
    with budget.enforced("The sensitivities"), np.errstate(under="ignore"):
        study = _Study(directions, budget)
        rows = {name: study.derivatives(name, own) for name, own in wanted.items()}

    def column(k: int) -> dict[str, float]:
        return {name: float(row[k]) + 0.0 for name, (_, row) in rows.items()}

    size = len(network.stations)
    found = Sensitivities(
        (station, {measure: column(k * size + i) for k, measure in enumerate(ALL_MEASURES)})
        for i, station in enumerate(network.stations)
    )
    system = enumerate(SYSTEM_MEASURES, len(ALL_MEASURES) * size)
    found.system = {
        measure: column(k)
        for k, measure in system
        if not np.isnan([study.base[k], *column(k).values()]).any()
    }
    found.methods = {name: method for name, (method, _) in rows.items()}
    found.at = {name: float(own.value) for name, own in wanted.items()}
    found.result = study.result
    return found


def _row(stations: Stations) -> Array:
    """A system measure that the method cannot give is NaN."""
    columns, system = stations.figures.columns, system_of(stations, Arithmetic())
    each = [columns.get(measure, 0 * columns["throughput"]) for measure in ALL_MEASURES]
    whole = np.array([getattr(system, measure) for measure in SYSTEM_MEASURES], float)
    return np.concatenate([*each, whole])


class _Study:
    def __init__(self, directions: Directions, budget: Budget) -> None:
        self.directions, self.network, self.budget = directions, directions.network, budget
        self.method = "auto"
        # The limit that ruled out a better method than differences.
        self.hindrance: TooLargeError | None = None
        self.result = self._first_solution()
        self.base = _row(self.result.stations)
        # The starved share is known to so many places, and any other figure to so many digits.
        is_share = np.repeat([own == "starved" for own in ALL_MEASURES], len(self.network.stations))
        self.scales = np.maximum(abs(self.base), np.append(is_share, [0] * len(SYSTEM_MEASURES)))

    def _first_solution(self) -> Result:
        """Derivatives take many solves, so an exact one gets a tenth of the time, if it can."""
        try:
            return self._solved(self.network, self.budget.part(0.1))
        except UndecidedError:
            raise
        except _DECLINED as error:
            self.method = "decomposition"
            with suppress(*_DECLINED):
                result = self._solved(self.network, self.budget)
                self.hindrance = error if isinstance(error, TooLargeError) else None
                return result
            if not isinstance(error, TimeLimitError):
                raise
        self.method = "auto"
        return self._solved(self.network, self.budget)

    @contextmanager
    def _trying(self, is_at_the_limits: bool = True) -> Iterator[None]:
        """A method may decline. If the user's limits are why, that is remembered."""
        try:
            yield
        except _DECLINED as error:
            if isinstance(error, TooLargeError) and is_at_the_limits:
                self.hindrance = self.hindrance or error

    def _solved(self, network: Network, budget: Budget) -> Result:
        request = request_of(network, self.method, exact=self.method == "auto")
        return run(replace(request, budget=budget))

    def _response(self, respond: Callable[[View], Totals], view: View) -> Array:
        return _row(stations_of(view, respond(view), MeansOnly(), Arithmetic()))

    def _checked(
        self, respond: Callable[[View], Totals], view_of: Callable[[Network], View]
    ) -> Response | None:
        """A first-order model must give the solution's own figures, before anything is moved."""
        row = self._response(respond, view_of(self.network))
        if (
            row.shape != self.base.shape
            or (abs(row - self.base) > 1e-7 * self.scales + 1e-200).any()
        ):
            return None
        return lambda network: (
            row if network is self.network else self._response(respond, view_of(network))
        )

    @cached_property
    def _by_covariances(self) -> Response | None:
        from pfqn.productform.multichain.covariances import by_covariances

        view_of = partial(View, budget=self.budget)
        with self._trying():
            return self._checked(by_covariances(view_of(self.network)), view_of)
        return None

    def _chain(self, memory: int) -> tuple[str, Response | None]:
        from pfqn.markov.adjoint import ByChain

        budget = self.budget._replace(memory=min(memory, self.budget.memory))

        def view_of(network: Network) -> View:
            view = View(network, budget)
            return view if view.has_routing else View(with_routing(network), budget)

        with (
            self._trying(budget.memory == self.budget.memory),
            budget.part(0.3).enforced("The chain"),
        ):
            view_of(self.network).require_support(METHODS["markov"].supports, "the chain")
            chain = ByChain(view_of(self.network))
            return "adjoint" if chain.is_adjoint else "tangent", self._checked(chain, view_of)
        return "", None

    @cached_property
    def _by_small_chain(self) -> tuple[str, Response | None]:
        return self._chain(_SMALL_CHAIN)

    @cached_property
    def _by_chain(self) -> tuple[str, Response | None]:
        return self._chain(self.budget.memory)

    def _responses(self, nearby: Network) -> Iterator[tuple[str, Response | None]]:
        if self.method != "auto":
            return
        has_form = bool(self.result.product_form)
        if has_form:
            yield "covariance", self._by_covariances
        is_cheap = has_form and form_of(View(nearby, self.budget)) is not None
        yield self._by_small_chain if is_cheap else self._by_chain

    def derivatives(self, name: str, direction: Direction) -> tuple[str, Array]:
        """The method, and the derivative of each figure of a row."""
        moved, unit = cache(partial(self.directions.moved, direction)), float(direction.value or 1)
        with suppress(ModelError):  # the number is at the end of its range
            for method, response in self._responses(moved(_STEPS[0])):
                if response and (slopes := self._slopes(response, moved)) is not None:
                    return method, slopes / unit
        label = QUOTIENT if self.method == "auto" else f"{QUOTIENT} of an approximation"
        figures = cache(lambda step: _row(self._solved(moved(step), self.budget).stations))
        return label, self._quotient(name, figures) / unit

    def _slopes(self, response: Response, moved: Callable[[Fraction], Network]) -> Array | None:
        """Where the figures bend little, a central difference is right to the square of that."""
        with self._trying():
            for step in timed(_STEPS):
                up, down = response(moved(step)), response(moved(-step))
                bend = abs(up - 2 * response(self.network) + down)
                if not (bend > 5e-5 * abs(up - down) + 1e-9 * self.scales + 1e-280).any():
                    slopes: Array = (up - down) / (2 * float(step))
                    return slopes
        return None

    def _quotient(self, name: str, figures: Figures) -> Array:
        """From both sides; or from one, if the other has no valid model."""
        failure = None
        for quotient in (_central, _forward, _backward):
            for step in _QUOTIENT_STEPS:
                try:
                    rise, doubt = quotient(lambda k, step=step: figures(k * step) - self.base)
                except (ModelError, NotApplicableError) as error:
                    failure = str(error).partition("\n")[0]
                    continue
                # A figure that is 0 has no scale of its own.
                noise = 1e-9 * np.where(self.scales > 0, self.scales, np.inf)
                if not (doubt > 1e-4 * abs(rise) + noise + 1e-280).any():
                    slopes: Array = rise / float(step)
                    return slopes
                failure = None
            if failure is None:
                break
        raise self._refusal(name, failure)

    def _refusal(self, name: str, failure: str | None) -> Exception:
        """Only differences of exact solutions, with no better method ruled out, show a kink."""
        kind: type[Exception] = NotApplicableError
        fix = "Leave it out, or use `pfqn sweep` to try its values."
        rough = "differences of an approximation are too rough here."
        if self.hindrance and (self.method != "auto" or not failure):
            kind, (reason, _, fix) = type(self.hindrance), str(self.hindrance).partition("\n  ")
            rough = rough if self.method != "auto" else "differences are too rough here."
            failure = f"{rough} The exact way was ruled out: {reason}"
            if kind is TimeLimitError:
                failure = f"{rough} The time limit is too short for the exact way."
                fix = "Raise time_limit to at least 20 times what one exact solve takes."
        elif self.method != "auto" and not failure:
            failure = f"no exact method applies, and {rough}"
        cause = (
            f"no derivative by {quote(name)} was found: {failure or 'the measures jump or bend.'}"
        )
        return kind(Fault("names", cause, fix).describe(self.network.source))


def _central(rise: Callable[..., Array]) -> tuple[Array, Array]:
    """The rise over one step, to fourth order; and a measure of its doubt, which sees a kink."""
    near, far = rise(1) - rise(-1), rise(2) - rise(-2)
    kink = 4 * (rise(1) + rise(-1)) - (rise(2) + rise(-2))
    return (8 * near - far) / 12, abs(2 * near - far) / 12 + abs(kink) / 4


def _forward(rise: Callable[..., Array]) -> tuple[Array, Array]:
    third = 3 * rise(1) - 3 * rise(2) + rise(3)
    return (4 * rise(1) - rise(2)) / 2 + third / 3, abs(third) / 3


def _backward(rise: Callable[..., Array]) -> tuple[Array, Array]:
    fall, doubt = _forward(lambda k: rise(-k))
    return -fall, doubt
