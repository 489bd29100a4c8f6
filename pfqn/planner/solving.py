"""Choosing how to solve a network, and saying why when nothing can."""

from __future__ import annotations

from contextlib import suppress

from pfqn.catalog.classification import examine
from pfqn.catalog.form import ProductForm, Subject
from pfqn.catalog.forms import FORMS
from pfqn.errors import (
    DeadlockError,
    Fault,
    ModelError,
    NotApplicableError,
    TooLargeError,
    printable,
    quote,
    suggestion,
)
from pfqn.model.arithmetic import Arithmetic, arithmetic_for
from pfqn.model.budget import Budget, whole_argument
from pfqn.model.evaluation import UnboundParameterError
from pfqn.model.layout import layout_of
from pfqn.model.network import Network, require_network
from pfqn.model.unbound import require_values
from pfqn.model.visits import by_routing, has_visits
from pfqn.planner.classifying import useful_rewrites
from pfqn.productform.solver import METHODS, cheapest_first, solve_form
from pfqn.results import Result

# These names are reserved for methods that this release does not have.
_UNAVAILABLE = ("mem", "mmi", "decomposition", "simulation")


def solve(
    network: Network,
    method: str = "auto",
    digits: int | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    seed: int | None = None,
    *,
    symmetry: bool = True,
) -> Result:
    """The stationary measures of a network.

    `auto` takes the cheapest exact method that fits; a named method never falls back to another.
    `digits` solves in mpmath. `seed` is for methods that draw random numbers; exact ones do not.
    """
    require_network(network)
    method = _method(method)
    arithmetic = arithmetic_for(digits)
    budget = Budget.of(threads, max_memory)
    if seed is not None:
        whole_argument("seed", seed, 0, 2**64 - 1)
    try:
        with arithmetic.precision():
            return _exactly(network, method, arithmetic, budget, symmetry)
    except UnboundParameterError:
        require_values(network)
        raise


def _exactly(
    network: Network, method: str, arithmetic: Arithmetic, budget: Budget, symmetry: bool
) -> Result:
    precise = arithmetic if arithmetic.digits else None
    if method != "markov":
        subject = Subject(layout_of(network, budget), precise)
        try:
            return _solve(subject, _form(subject), method)
        except NotApplicableError:
            if method != "auto":
                raise
    smallest = None
    for found in useful_rewrites(network, budget) if method == "auto" else ():
        subject = Subject(found.subject.layout, precise)
        if form := next((form for form in FORMS if form.applies(subject)), None):
            return found.rewrite.map_result(_solve(subject, form, method))
        if subject.layout.jobs < (smallest.subject.layout if smallest else layout_of(network)).jobs:
            smallest = found
    from pfqn.markov.solver import solve_chain

    if smallest:
        with suppress(DeadlockError):  # that is reported in the user's own counts, below
            return smallest.rewrite.map_result(
                solve_chain(smallest.subject.layout, arithmetic, symmetry)
            )
    if has_visits(network):
        return by_routing(
            network, lambda routed: solve_chain(layout_of(routed, budget), arithmetic, symmetry)
        )
    return solve_chain(layout_of(network, budget), arithmetic, symmetry)


def _method(given: object) -> str:
    method = str(given).strip().lower()
    if method in _UNAVAILABLE:
        raise NotApplicableError(
            f"This release of pfqn has no method {method}.\n  Use auto, {' or '.join(METHODS)}."
        )
    if method not in ("auto", "markov", *METHODS):
        fix = suggestion(given, ("auto", *METHODS))
        raise ModelError(Fault("method", f"there is no method {quote(given)}.", fix))
    return method


def _form(subject: Subject) -> ProductForm:
    layout = subject.layout
    if subject.deadlock and not subject.has_classes:
        raise subject.deadlock.error(layout)
    for form in FORMS:
        if form.applies(subject):
            return form
    require_values(layout.network)
    raise _no_form(layout.network, examine(subject).reasons())


def _no_form(network: Network, reasons: str) -> NotApplicableError:
    source = f"{printable(network.source)}: " if network.source else ""
    return NotApplicableError(f"{source}no product form in the catalog applies.\n{reasons}")


def _solve(subject: Subject, form: ProductForm, method: str) -> Result:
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
        try:
            return solve_form(subject, form, weights, second)
        except TooLargeError:
            need = str(error).partition("\n")[0]
            fix = "No other method fits either. Raise max_memory, or make the model smaller."
            raise TooLargeError(f"{need}\n  {fix}") from None
