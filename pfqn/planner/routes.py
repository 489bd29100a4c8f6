"""The ways to solve a network. Each raises `NotApplicableError` or `TooLargeError` if it cannot."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

from pfqn.catalog.classification import examine
from pfqn.catalog.form import ProductForm, Subject
from pfqn.catalog.forms import FORMS
from pfqn.errors import DeadlockError, NotApplicableError, TooLargeError, printable
from pfqn.model.arithmetic import Arithmetic
from pfqn.model.budget import Budget
from pfqn.model.layout import Layout, layout_of
from pfqn.model.network import Network
from pfqn.model.unbound import require_values
from pfqn.model.visits import by_routing
from pfqn.planner.classifying import useful_rewrites
from pfqn.productform.solver import cheapest_first, solve_form
from pfqn.results import Figures, Result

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

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.network, self.budget)

    @cached_property
    def rewrites(self) -> list[Found]:
        return list(useful_rewrites(self.network, self.budget))

    def subject(self, layout: Layout) -> Subject:
        return Subject(layout, self.arithmetic if self.arithmetic.digits else None)

    def by_chain(self, layout: Layout) -> Result:
        from pfqn.markov.solver import solve_chain

        return solve_chain(layout, self.arithmetic, self.symmetry, self.chain_cache)

    def routed(self, solve: Callable[[Layout], Result]) -> Result:
        require_values(self.network)
        if self.layout.has_routing:
            return solve(self.layout)
        return by_routing(self.network, lambda network: solve(layout_of(network, self.budget)))


def product_form(request: Request, method: str = "auto") -> Result:
    layout = request.layout
    subject = request.subject(layout)
    if subject.deadlock and not subject.has_classes:
        raise subject.deadlock.error(layout)
    if form := next((form for form in FORMS if form.applies(subject)), None):
        return _by_form(subject, form, method)
    require_values(request.network)
    source = (
        f"{printable(request.network.source)}: "
        if request.network.source and method != "auto"
        else ""
    )
    reasons = "" if method == "auto" else f"\n{examine(subject).reasons()}"
    raise NotApplicableError(f"{source}no product form in the catalog applies.{reasons}")


def _by_form(subject: Subject, form: ProductForm, method: str) -> Result:
    result = _solved(subject, form, method)
    # Distributions are computed on demand, whenever that is.
    subject.layout.budget = subject.layout.budget.untimed()
    return result


def _solved(subject: Subject, form: ProductForm, method: str) -> Result:
    if not subject.is_simple:
        from pfqn.productform.lattice.solver import solve_on_lattice

        return solve_on_lattice(subject, form, method)
    weights = form.weights(subject)
    if method != "auto":
        return solve_form(subject, form, weights, method)
    first, second = cheapest_first(weights.factors)
    try:
        return solve_form(subject, form, weights, first, has_alternative=True)
    except TooLargeError as error:
        with suppress(TooLargeError):
            return solve_form(subject, form, weights, second)
        need = str(error).partition("\n")[0]
        fix = "No other exact method fits either. Raise max_memory, or make the model smaller."
        raise type(error)(f"{need}\n  {fix}") from None


def rewritten_form(request: Request) -> Result:
    for found in request.rewrites:
        subject = request.subject(found.subject.layout)
        if form := next((form for form in FORMS if form.applies(subject)), None):
            return found.rewrite.map_result(_by_form(subject, form, "auto"))
    raise NotApplicableError(
        f"none of {len(request.rewrites)} equivalent networks has a product form."
    )


def single_server(request: Request) -> Result:
    if request.layout.size > 1 or request.arithmetic.digits:
        raise NotApplicableError("the model is no M/G/1 queue, or `digits` is set.")
    from pfqn.markov.embedded import solve_single_server

    require_values(request.network)
    return solve_single_server(request.layout)


def chain(request: Request) -> Result:
    return request.routed(request.by_chain)


def smallest_chain(request: Request) -> Result:
    least = min(request.rewrites, key=lambda found: found.subject.layout.jobs, default=None)
    if least and least.subject.layout.jobs < request.layout.jobs:
        with suppress(DeadlockError):  # that is reported in the user's own counts, below
            return least.rewrite.map_result(request.by_chain(least.subject.layout))
    return chain(request)


def simulation(request: Request) -> Result:
    from pfqn.approximate.simulation import simulate

    return request.routed(
        lambda layout: simulate(layout, request.seed, request.precision, request.decides)
    )


def decomposition(request: Request) -> Result:
    from pfqn.approximate.decomposition import decompose

    require_values(request.network)
    return decompose(request.layout)


def _from_marginals(request: Request, method: str) -> Result:
    from pfqn.planner.bounding import for_qrf
    from pfqn.qrf.estimates import estimate

    return request.routed(lambda layout: estimate(for_qrf(layout), method))


Route = Callable[[Request], Result]
EXACT: dict[str, Route] = {
    "product form": product_form,
    "rewrite": rewritten_form,
    "M/G/1": single_server,
    "markov": smallest_chain,
}
# Simulation comes first, since it has intervals.
APPROXIMATE: dict[str, Route] = {"simulation": simulation, "decomposition": decomposition}
METHODS: dict[str, Route] = {
    **{method: partial(product_form, method=method) for method in ("convolution", "mva")},
    "markov": chain,
    **{method: partial(_from_marginals, method=method) for method in ("mem", "mmi")},
    **APPROXIMATE,
}
