"""Solving one product form by one method."""

from __future__ import annotations

import warnings

import numpy as np

from pfqn.catalog.conditions import is_reversible
from pfqn.catalog.form import ProductForm
from pfqn.catalog.weights import Factors, Weights
from pfqn.errors import PfqnWarning
from pfqn.numerics.arithmetic import Arithmetic, out_of_range
from pfqn.numerics.budget import Budget
from pfqn.productform.single_chain.compiled import MOST_FOR_BUZEN, Convolution, MeanValues
from pfqn.productform.single_chain.engine import Engine
from pfqn.productform.single_chain.measures import measure
from pfqn.productform.single_chain.one_full import measure_one_full
from pfqn.productform.single_chain.rewards import tightened
from pfqn.productform.single_chain.shortcuts import plain_network
from pfqn.results import Result
from pfqn.structure.view import View

METHODS = ("convolution", "mva")


def engine_for(method: str, arithmetic: Arithmetic, budget: Budget) -> Engine:
    if arithmetic.digits is None:
        return (
            MeanValues(arithmetic, budget) if method == "mva" else Convolution(arithmetic, budget)
        )
    from pfqn.productform.single_chain.precise import PreciseConvolution, PreciseMeanValues

    if method == "mva":
        return PreciseMeanValues(arithmetic, budget)
    return PreciseConvolution(arithmetic, budget)


def cheapest_first(factors: Factors) -> tuple[str, ...]:
    """MVA is the faster only where one pass of it gives every measure."""
    low, high = tightened(factors.low, factors.high, factors.population)
    plain = plain_network(factors._replace(low=low, high=high))
    unlimited = (factors.high == factors.population).all()
    return METHODS[::-1] if plain and unlimited and plain.population <= MOST_FOR_BUZEN else METHODS


def require_in_range(factors: Factors) -> None:
    """Long doubles must keep headroom for the products of a demand, a curve and a tilt."""
    if factors.demands.dtype == object:
        return
    limit = np.finfo(np.longdouble).max ** np.longdouble(0.2)
    arrays = [factors.demands, *(curve.values for curve in factors.curves.values())]
    if not (1 / limit < factors.demands.min() and all(a.max() < limit for a in arrays)):
        raise out_of_range("The visit ratios or rate factors")


def solve_form(
    view: View,
    form: ProductForm,
    weights: Weights,
    method: str,
    has_alternative: bool = False,
) -> Result:
    arithmetic = view.arithmetic
    require_in_range(weights.factors)
    engine = engine_for(method, arithmetic, view.budget)
    engine.has_alternative = has_alternative
    with np.errstate(under="ignore"):
        if weights.one_full:
            stations, log_g = measure_one_full(view, weights.factors, engine)
        else:
            stations, log_g = measure(view, weights, engine)
    engine.has_alternative = False  # the distributions must come from this engine
    steps = [f"{form.name} applies: {form.summary}", *(f"{method}: {n}" for n in engine.notes)]
    if caveat := _reversibility_caveat(view, form):
        warnings.warn(caveat, PfqnWarning, stacklevel=4)
        steps.append(caveat)
    return Result(
        method=method,
        exact=True,
        product_form=form.name,
        steps=tuple(steps),
        stations=stations,
        log_normalizing_constant=arithmetic.published(np.array([log_g])).item(),
        digits=arithmetic.digits,
        delay_stations=view.delays,
    )


def _reversibility_caveat(view: View, form: ProductForm) -> str | None:
    digits = view.arithmetic.digits
    if not digits or is_reversible not in form.conditions or view.imbalance is None:
        return None
    if view.imbalance.size <= view.arithmetic.number(10) ** -digits:
        return None
    return (
        f"The routing is reversible only to {float(view.imbalance.size):.0e}, so later digits "
        'are not certain. Write its probabilities as fractions, such as "1/3".'
    )
