"""A network whose parameters without values are positive symbols."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import sympy

from pfqn.dynamics.chain import Chain
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.state import State
from pfqn.errors import Fault, ModelError, NotApplicableError, TimeLimitError
from pfqn.model.expressions.evaluation import EXACT, Scope, UnboundParameterError, bind
from pfqn.model.expressions.parser import uses_state
from pfqn.model.features import BASIC, SIZES, SKIP, require_support
from pfqn.model.network import Network, require_network
from pfqn.numerics.budget import Budget
from pfqn.numerics.progress import Progress
from pfqn.numerics.stationary import eliminate
from pfqn.structure.scaling import Allowed
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.symbolic.algebra import Algebra, Exact
from pfqn.symbolic.assumptions import Assumptions
from pfqn.symbolic.domain import Domain, Relation
from pfqn.symbolic.families.terms import UndecidableError
from pfqn.symbolic.sizes import Sizes

SUPPORTS = BASIC | SKIP | SIZES


def _is_open(value: Any) -> bool:
    """Whether it holds a symbol, and does not show that it is positive."""
    return bool(getattr(value, "free_symbols", None)) and not value.is_positive


@contextmanager
def deciding(time_limit: float | None) -> Iterator[Budget]:
    """The budget of a proof, which is undecided if that runs out."""
    budget = Budget.of(time_limit=time_limit)
    try:
        with budget.enforced("The proof"):
            yield budget
    except UndecidableError as error:
        raise NotApplicableError(f"undecided: {error}.") from None
    except TimeLimitError as error:
        raise TimeLimitError(f"undecided: {str(error).removeprefix('undecided: ')}") from None


class Values(ABC):
    """The values that the symbols of a model may take, and the rates of its chain in them."""

    symbols: dict[str, Any]
    domain: Domain
    has_ranges: bool
    budget: Budget
    progress: Progress

    @property
    @abstractmethod
    def rates(self) -> list[dict[int, Exact]]:
        """The generator on the recurrent states, without its diagonal."""

    @property
    def generality(self) -> str:
        """The values of the symbols that a claim is for, as a clause."""
        clause = f", for all positive {', '.join(self.symbols)}" * bool(self.symbols)
        return clause + " that make the model valid" * self.has_ranges

    def tick(self, message: str) -> None:
        if self.budget.seconds < 0:
            raise TimeLimitError(f"undecided: the time limit ran out ({message}).\n  Raise it.")
        self.progress.show(message)

    @abstractmethod
    def points(self, values: Iterable[Any]) -> Iterator[dict[Any, Any]]:
        """Small rational values of the symbols, under which the model is valid."""

    def values_at(self, point: dict[Any, Any]) -> dict[str, Any]:
        values = {symbol.name: value for symbol, value in point.items()}
        return values | {name: own.subs(point) for name, own in self.symbols.items()}


class Setting(Values):
    """Counts, such as the population and the capacities, must have values.

    In a `general` claim, a parameter that stands for a size is a symbol wherever else it is used.
    """

    most_states = 200_000

    def __init__(
        self,
        network: Network,
        assume: Any,
        budget: Budget,
        general: bool = False,
        algebra: Algebra | None = None,
    ) -> None:
        require_network(network)
        require_support(network, SUPPORTS, "a proof")
        self.network, self.progress, self.algebra = network, Progress(), algebra or Algebra()
        try:
            self.view = View(network, budget)
        except UnboundParameterError as error:
            cause = f"the count {error.name} has no value. With `general`, any value will do."
            raise ModelError(Fault("parameters", cause, error.fix), network.source) from None
        names = {name for _, value in network.expressions() for name in value.names}
        free = {
            name: sympy.Symbol(name, positive=True)
            for name in sorted(names - network.parameters.keys())
        }
        self.budget, self.sizes = budget, Sizes(self.view)
        values = bind(network.parameters, EXACT, free).values
        names = self.sizes.aliases.keys() - (values.keys() - self.sizes.parameters)
        self.assumptions = Assumptions(assume, values, names)
        valid = list(self._validity(bind(network.parameters, EXACT, free))) if free else []
        self.has_ranges = bool(valid)
        equal, self.domain = self.assumptions.resolved(free.values(), valid)
        self.symbols = {name: s.subs(equal) for name, s in free.items()}
        varying = {
            name: sympy.Symbol(name, positive=True, integer=True)
            for name in (self.sizes.parameters if general else ())
        }
        self.bound = self.symbols | varying
        self.quantities = Quantities(self.view, self.algebra.number, self.bound, EXACT)

    def _validity(self, scope: Scope) -> Iterator[Relation]:
        """What the rates and the probabilities that read no count must meet."""
        view = self.view
        given = [*view.arrivals.values(), *(s for route in view.routes for s in route.values())]
        scalings = {g for p in view.pairs for g in (*view.filters[p], *view.speed(p))}
        given += [value for scaling in scalings for value in scaling.curve or ()]
        gaps = [scope.value(value) for value in given if not uses_state(value)]
        gaps += [view.service(p).mean(scope) for p in view.pairs]
        yield from (Relation(">", gap) for gap in dict.fromkeys(gaps) if _is_open(gap))
        for scaling in (scaling for scaling in scalings if scaling.allowed is Allowed.PROBABILITY):
            rests = (1 - scope.value(v) for v in scaling.curve or () if not uses_state(v))
            yield from (Relation(">=", gap) for gap in rests if _is_open(gap))

    @property
    def is_finite(self) -> bool:
        return max(self.view.most_at) < UNLIMITED

    @cached_property
    def chain(self) -> Chain:
        if not self.is_finite:
            raise NotApplicableError("The chain is infinite.\n  Give capacities, or a `max`.")
        return Chain(self.view, self.algebra.number, self.symbols, self.most_states, EXACT)

    @cached_property
    def rates(self) -> list[dict[int, Exact]]:
        return self.chain.rates()

    def chances(self, p: int) -> dict[int, Exact]:
        return self.quantities.routing(p, ())

    @cached_property
    def means(self) -> list[Exact]:
        scope = self.quantities.scope
        return [self.algebra.number(self.view.service(p).mean(scope)) for p in self.view.pairs]

    def stationary(self, rows: Sequence[Mapping[int, Any]]) -> list[Exact]:
        own = [{j: rate for j, rate in row.items() if j != i} for i, row in enumerate(rows)]
        weights = eliminate(own, self.algebra.one)
        return [weight / weights[0] for weight in weights]

    @cached_property
    def visits(self) -> list[Exact]:
        """x: 1 at the first pair of a closed chain, and the flow itself in an open one."""
        view, visits = self.view, [self.algebra.one] * self.view.pair_count
        for chain in view.chains:
            if chain.pairs and not any(map(view.is_adaptive, chain.pairs)):
                entering = {
                    p: r for p, r in self.quantities.arrival_rates.items() if p in chain.pairs
                }
                nodes = [view.pair_count] * bool(entering) + list(chain.pairs)
                if chain.population is None and not entering:
                    continue
                rows = [entering if p == view.pair_count else self.chances(p) for p in nodes]
                found = self.stationary(
                    [{nodes.index(q): x for q, x in row.items()} for row in rows]
                )
                for p in chain.pairs:
                    visits[p] = found[nodes.index(p)]
        return visits

    def points(self, values: Iterable[Any]) -> Iterator[dict[Any, Any]]:
        rates = {rate.expr for row in self.chain.transitions for rate, *_ in row}
        rates |= {self.algebra.number(1 - v).expr for v in self._acceptances()} - {sympy.S.Zero}
        free = set().union(*(value.free_symbols for value in (*rates, *values)))
        for point in self.domain.points(free):
            if all(rate.xreplace(point).is_positive for rate in rates):
                yield point

    def _acceptances(self) -> Iterator[Any]:
        """So that a symbol in one is given a value of at most 1."""
        for scaling in {scaling for own in self.view.filters for scaling in own if scaling.curve}:
            for counts in {state.counts for state in self.chain.states[:200]}:
                yield self.quantities.factor([scaling], counts).expr

    def describe(self, state: State) -> dict[str, int]:
        return {self.view.pair_name(p): n for p, n in enumerate(state.counts)}
