"""The law of A, the number of Poisson arrivals during one service, with full relative accuracy."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.moments import scv_of, shape_of
from pfqn.model.phases import phases_of
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed

_MOST_ARRIVALS = 1e6
_AT_ONCE = 1024
# An integrand is followed until its logarithm has fallen by this much.
_FALL = 45


class ArrivalCounts(NamedTuple):
    """P(A = 0); P(A > k) for k below some size; and the sum of P(A > k) from there on."""

    none: float
    more: Array
    rest: float


def arrival_counts(service: Service, scope: Scope, rate: float, size: int) -> ArrivalCounts:
    load, kind, counts = rate * float(service.mean(scope)), service.kind, np.arange(size)
    if kind in ("deterministic", "uniform"):
        given = service.values(scope)
        low, high = (rate * float(given[key]) if key in given else load for key in ("low", "high"))
        return _of_bounded(low, high, size)
    if kind in ("gamma", "erlang"):
        shape = shape_of(service, scope)
        chance, kept = load / (load + shape), shape / (load + shape)

        def beyond(k: Array | int, a: float) -> Array:
            if chance < 0.5:
                return np.asarray(special.betainc(k + 1, a, chance))
            return np.asarray(special.betaincc(a, k + 1, kept))

        rest = load * beyond(size - 1, shape + 1) - size * beyond(size, shape)
        none = math.exp(-shape * math.log1p(load / shape))
        return ArrivalCounts(none, beyond(counts, shape), max(float(rest), 0))
    if kind == "lognormal":
        spread = math.sqrt(math.log1p(scv_of(service, scope)))
        centre = math.log(load) - spread**2 / 2
        return _by_quadrature(
            lambda u: special.log_ndtr((centre - u) / spread),
            lambda u: special.log_ndtr((u - centre) / spread),
            size,
        )
    if kind == "weibull":
        shape = shape_of(service, scope)
        centre = math.log(load) - math.lgamma(1 + 1 / shape)
        return _by_quadrature(
            lambda u: -np.exp(shape * (u - centre)),
            lambda u: (
                np.minimum(shape * (u - centre), 700)
                + np.log(special.exprel(-np.exp(np.minimum(shape * (u - centre), 700))))
            ),
            size,
        )
    return _of_phases(service, scope, rate, size)


def _of_bounded(low: float, high: float, size: int) -> ArrivalCounts:
    """A Poisson law whose mean is uniform between these. Its far tail underflows."""
    if high > _MOST_ARRIVALS:
        raise TooLargeError("Too many jobs arrive during one service to list their numbers.")
    counts = np.arange(size + int(high + 40 * math.sqrt(high)) + 400)
    if high - low <= 1e-3 * high and (high - low) ** 2 <= high:
        nodes, weights = np.polynomial.legendre.leggauss(24 if high > low else 1)
        means = low + (high - low) * (nodes + 1) / 2
        more = weights @ special.pdtrc(counts, means[:, None]) / 2
    else:
        chances = special.pdtrc(counts + 1, high) - special.pdtrc(counts + 1, low)
        more = np.cumsum(chances[::-1])[::-1] / (high - low)
    none = math.exp(-low) * special.exprel(low - high)
    return ArrivalCounts(float(none), more[:size], float(more[size:].sum()))


def _of_phases(service: Service, scope: Scope, rate: float, size: int) -> ArrivalCounts:
    start, hidden, ending = (np.array(own, dtype=float) for own in phases_of(service, scope)[:3])
    leaving = np.diag(hidden.sum(axis=1) + ending[:, 0]) - hidden
    step = rate * np.linalg.inv(leaving + rate * np.eye(len(start)))
    none, more = float(start @ step @ ending[:, 0]) / rate, np.zeros(size)
    for k in timed(range(size)):
        start = start @ step
        more[k] = start.sum()
    return ArrivalCounts(none, more, rate * float(np.linalg.solve(leaving.T, start).sum()))


Logarithm = Callable[[Array], Array]


def _by_quadrature(log_longer: Logarithm, log_shorter: Logarithm, size: int) -> ArrivalCounts:
    """A > k if the service outlasts arrival k + 1, whose time is gamma. u is its logarithm."""

    def outlasting(k: Array, u: Array) -> Array:
        return np.asarray(k * u - np.exp(u) - special.gammaln(k) + log_longer(u))

    with np.errstate(all="ignore"):
        none = _integrals(lambda u: u - np.exp(u) + log_shorter(u), 1)
        rest = _integrals(
            lambda u: u + np.log(special.gammainc(size, np.exp(u))) + log_longer(u), 1, size
        )
        more = []
        # The first integrands are the widest, and may need many more nodes.
        ends = [1, 5, 32, 200, *range(_AT_ONCE, size + _AT_ONCE + 1, _AT_ONCE)]
        for first, end in timed(own for own in pairwise(ends) if own[0] <= size):
            k = np.arange(first, min(end, size + 1))[:, None]
            more.append(_integrals(partial(outlasting, k), len(k)))
    return ArrivalCounts(float(none[0]), np.concatenate(more), float(rest[0]))


def _integrals(log: Logarithm, count: int, near: float = 1) -> Array:
    """Of exp(log(u)) for concave logs, one in each row, by the trapezoid rule until it settles."""
    low, high = np.full((count, 1), -800.0), np.full((count, 1), 700.0)
    for _ in range(70):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        a, b = np.nan_to_num(log(left), nan=-np.inf), np.nan_to_num(log(right), nan=-np.inf)
        rises = np.where(a == b, right < math.log(near), a < b)
        low, high = np.where(rises, left, low), np.where(rises, high, right)
    top = log(low)
    ends = []
    for sign in (-1, 1):
        reach = np.full((count, 1), 1e-9)
        while (short := log(low + sign * reach) > top - _FALL).any():
            reach = np.where(short, 1.3 * reach, reach)
        ends.append(low + sign * reach)
    seen = np.ravel(top > -800)
    for nodes in timed(2**k for k in range(7, 24) if count * 2**k <= 2**23):
        values = np.nan_to_num(
            np.exp(log(ends[0] + (ends[1] - ends[0]) * np.linspace(0, 1, nodes + 1)) - top)
        )
        fine, coarse = values.sum(axis=1), 2 * values[:, ::2].sum(axis=1)
        if (abs(fine - coarse) <= 1e-10 * fine)[seen].all():
            return np.where(seen, np.ravel(np.exp(top) * (ends[1] - ends[0])) * fine / nodes, 0)
    raise NotApplicableError("The arrivals during a service could not be integrated accurately.")
