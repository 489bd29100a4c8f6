"""Solving one product form by one method."""

from __future__ import annotations

import warnings

import numpy as np

from pfqn.catalog.conditions import is_reversible
from pfqn.catalog.form import ProductForm, Subject
from pfqn.catalog.weights import Factors, Weights
from pfqn.errors import PfqnWarning
from pfqn.model.arithmetic import Arithmetic
from pfqn.model.budget import Budget
from pfqn.model.totals import of_one_class, out_of_range
from pfqn.productform.compiled import MOST_FOR_BUZEN, Convolution, MeanValues
from pfqn.productform.engine import Engine
from pfqn.productform.measures import measure
from pfqn.productform.rewards import tightened
from pfqn.productform.shortcuts import plain_network
from pfqn.results import Figures, Result

METHODS = ("convolution", "mva")


def engine_for(method: str, arithmetic: Arithmetic, budget: Budget) -> Engine:
    if arithmetic.digits is None:
        return (
            MeanValues(arithmetic, budget) if method == "mva" else Convolution(arithmetic, budget)
        )
    from pfqn.productform.precise import PreciseConvolution, PreciseMeanValues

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
    subject: Subject,
    form: ProductForm,
    weights: Weights,
    method: str,
    has_alternative: bool = False,
) -> Result:
    layout, arithmetic = subject.layout, subject.arithmetic
    require_in_range(weights.factors)
    engine = engine_for(method, arithmetic, layout.budget)
    engine.has_alternative = has_alternative
    with np.errstate(under="ignore"):
        columns, log_g, law = measure(subject, weights, engine)
    engine.has_alternative = False  # the distributions must come from this engine
    columns = {name: arithmetic.published(column) for name, column in columns.items()}
    if arithmetic.digits is None and not all(np.isfinite(c).all() for c in columns.values()):
        raise out_of_range("The measures")
    steps = [f"{form.name} applies: {form.summary}", *(f"{method}: {n}" for n in engine.notes)]
    if caveat := _reversibility_caveat(subject, form):
        warnings.warn(caveat, PfqnWarning, stacklevel=4)
        steps.append(caveat)
    return Result(
        method=method,
        exact=True,
        product_form=form.name,
        steps=tuple(steps),
        stations=of_one_class(layout, Figures(columns), law),
        log_normalizing_constant=arithmetic.published(np.array([log_g])).item(),
        digits=arithmetic.digits,
        delay_stations=layout.delays,
    )


def _reversibility_caveat(subject: Subject, form: ProductForm) -> str | None:
    digits = subject.arithmetic.digits
    if not digits or is_reversible not in form.conditions or subject.imbalance is None:
        return None
    if subject.imbalance.size <= subject.arithmetic.number(10) ** -digits:
        return None
    return (
        f"The routing is reversible only to {float(subject.imbalance.size):.0e}, so later digits "
        'are not certain. Write its probabilities as fractions, such as "1/3".'
    )
