"""The ways to solve a network. Each raises `NotApplicableError` or `TooLargeError` if it cannot."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

from pfqn.catalog.classification import examine
from pfqn.catalog.form import ProductForm, Property
from pfqn.catalog.forms import FORMS, form_of
from pfqn.errors import DeadlockError, NotApplicableError, TooLargeError, printable
from pfqn.model.features import (
    BALKING,
    BASIC,
    CALENDAR_FAILURES,
    MARKOVIAN,
    NORMAL_AND_PARETO,
    PATIENCE,
    PRIORITIES,
    SIMULATED_ONLY,
    Support,
)
from pfqn.model.network import Network
from pfqn.model.unbound import require_values
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.numerics.budget import Budget
from pfqn.planner.classifying import useful_rewrites
from pfqn.productform.multichain import METHODS as FOR_CLASSES
from pfqn.productform.single_chain.solver import cheapest_first, solve_form
from pfqn.results import Figures, Result
from pfqn.results.building import by_routing
from pfqn.structure.view import View

if TYPE_CHECKING:
    from pfqn.equivalence.search import Found
    from pfqn.markov.cache import ChainCache


@dataclass(frozen=True)
class Request:
    network: Network
    method: str
    exact: bool
    arithmetic: Arithmetic
    budget: Budget
    seed: int
    precision: float
    symmetry: bool
    chain_cache: ChainCache | None = None
    # Ends a simulation, in the place of `precision`, once its figures answer the caller's question.
    decides: Callable[[Figures], bool] | None = None

    @property
    def is_hurried(self) -> bool:
        """Whether an approximation can follow, so that a slow exact route may give up."""
        return self.method == "auto" and not self.exact

    @cached_property
    def view(self) -> View:
        return View(self.network, self.budget)

    @cached_property
    def rewrites(self) -> list[Found]:
        return list(useful_rewrites(self.view))

    def by_chain(self, view: View) -> Result:
        from pfqn.markov.solver import solve_chain

        return solve_chain(view, self.arithmetic, self.symmetry, self.chain_cache, self.is_hurried)

    def routed(self, solve: Callable[[View], Result]) -> Result:
        require_values(self.network)
        if self.view.has_routing:
            return solve(self.view)
        return by_routing(self.network, lambda network: solve(View(network, self.budget)))


def product_form(request: Request, method: str = "auto") -> Result:
    view = request.view.using(request.arithmetic)
    view.require_no_deadlock()
    if form := form_of(view):
        return _by_form(view, form, method)
    require_values(request.network)
    source = (
        f"{printable(request.network.source)}: "
        if request.network.source and method != "auto"
        else ""
    )
    reasons = "" if method == "auto" else f"\n{examine(view).reasons()}"
    raise NotApplicableError(f"{source}no product form in the catalog applies.{reasons}")


def _by_form(view: View, form: ProductForm, method: str) -> Result:
    result = _solved(view, form, method)
    view.stop_the_clock()
    return result


def _solved(view: View, form: ProductForm, method: str) -> Result:
    if Property.OWN_SOLVER in form.properties and not view.is_one_closed_class:
        from pfqn.productform.loss.solver import solve_limited

        return solve_limited(view, form, method)
    if not view.is_one_closed_class or method in FOR_CLASSES:
        from pfqn.productform.multichain.solver import solve_classes

        return solve_classes(view, form, method)
    weights = form.weights(view)
    if method != "auto":
        return solve_form(view, form, weights, method)
    first, second = cheapest_first(weights.factors)
    try:
        return solve_form(view, form, weights, first, has_alternative=True)
    except TooLargeError as error:
        with suppress(TooLargeError):
            return solve_form(view, form, weights, second)
        need = str(error).partition("\n")[0]
        fix = "No other exact method fits either. Raise max_memory, or make the model smaller."
        raise type(error)(f"{need}\n  {fix}") from None


def rewritten_form(request: Request) -> Result:
    for found in request.rewrites:
        view = found.view.using(request.arithmetic)
        if form := form_of(view):
            return found.rewrite.map_result(_by_form(view, form, "auto"))
    raise NotApplicableError(
        f"none of {len(request.rewrites)} equivalent networks has a product form."
    )


def single_station(request: Request) -> Result:
    if request.view.size > 1 or request.arithmetic.digits:
        raise NotApplicableError("the model is no M/G/1 queue, or `digits` is set.")
    from pfqn.markov import embedded, erlang_a, priority_queue

    require_values(request.network)
    if erlang_a.applies(request.view):
        return erlang_a.solve_erlang_a(request.view)
    if priority_queue.applies(request.view):
        return priority_queue.solve_by_rank(request.view)
    return embedded.solve_single_server(request.view)


def chain(request: Request) -> Result:
    return request.routed(request.by_chain)


def smallest_chain(request: Request) -> Result:
    least = min(request.rewrites, key=lambda found: found.view.jobs, default=None)
    if least and least.view.jobs < request.view.jobs:
        with suppress(DeadlockError):  # that is reported in the user's own counts, below
            return least.rewrite.map_result(request.by_chain(least.view))
    return chain(request)


def simulation(request: Request) -> Result:
    from pfqn.simulation.solver import simulate

    return request.routed(
        lambda view: simulate(view, request.seed, request.precision, request.decides)
    )


def decomposition(request: Request) -> Result:
    from pfqn.approximate.decomposition import decompose

    require_values(request.network)
    if request.view.has_classes or not request.view.has_routing:
        from pfqn.planner.linearizing import linearized, plain_demands

        if demands := plain_demands(request.view):
            return linearized(demands)
    return decompose(request.view)


def is_for_linearizer(request: Request) -> bool:
    """If no algorithm fits such a product form, no chain does, and a simulation is slow."""
    from pfqn.planner.linearizing import plain_demands

    return len(request.view.chains) > 1 and plain_demands(request.view) is not None


def _from_marginals(request: Request, method: str) -> Result:
    from pfqn.planner.bounding import for_qrf
    from pfqn.planner.marginals import estimate

    return request.routed(lambda view: estimate(for_qrf(view), method))


class Route(NamedTuple):
    """A way to solve, and the features that it supports."""

    solve: Callable[[Request], Result]
    supports: Support


_OF_FORMS = Support().union(*(form.supports for form in FORMS))

EXACT = {
    "product form": Route(product_form, _OF_FORMS),
    "rewrite": Route(rewritten_form, _OF_FORMS),
    "M/G/1": Route(single_station, BASIC | PRIORITIES | PATIENCE | BALKING | NORMAL_AND_PARETO),
    "markov": Route(smallest_chain, MARKOVIAN),
}
# Simulation comes first, since it has intervals.
APPROXIMATE = {
    "simulation": Route(simulation, MARKOVIAN | SIMULATED_ONLY),
    "decomposition": Route(decomposition, BASIC | CALENDAR_FAILURES),
}
METHODS = {
    **{
        m: Route(partial(product_form, method=m), _OF_FORMS)
        for m in ("convolution", "mva", *FOR_CLASSES)
    },
    "markov": Route(chain, MARKOVIAN),
    **{m: Route(partial(_from_marginals, method=m), BASIC) for m in ("mem", "mmi")},
    **APPROXIMATE,
}
