"""PF2: with few free places, the holes form a network in which nothing blocks.

A job that moves from i to j moves a hole from j to i, at the rate q_ji = μ_i p_ij whenever j has
a hole. With H ≤ min B a station can be empty only by holding every hole, so that rate never
depends on i. The holes then have the weights ε_i^h, where ε is stationary for q.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import nowhere
from pfqn.catalog.form import Verdict, condition
from pfqn.catalog.weights import Factors, Weights, repeated_service
from pfqn.numerics.stationary import stationary
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View


@condition("no more holes than the smallest capacity")
def has_few_holes(view: View) -> Verdict:
    if (unlimited := view.room == UNLIMITED).any():
        return False, f"there is no capacity at {view.named(unlimited)}"
    if not (view.is_closed and view.has_routing and view.size > 1):
        return False, "holes need a closed network with routing between stations"
    holes, smallest = int(view.room.sum()) - view.jobs, int(view.room.min())
    if holes <= smallest:
        return True, f"{holes} holes, and the smallest capacity is {smallest}"
    enough = f"it would hold with {view.jobs + holes - smallest} jobs"
    return False, f"{holes} holes, but the smallest capacity is {smallest}; {enough}"


@condition("single servers with constant rates")
def has_plain_servers(view: View) -> Verdict:
    varying = np.minimum(view.servers, view.room) > 1
    if view.has_classes:
        return False, "it is examined only for one class"
    for i, station in enumerate(view.stations):
        if station.rate_factors is not None:
            most = int(view.most[i])
            varying[i] |= most == UNLIMITED or (
                len(view.table(i, "rate_factors", view.tabulator.rate_factors, most).values) > 1
            )
    return nowhere(view, varying, "at every station", "the rate at {} depends on the jobs there")


def hole_weights(view: View) -> Weights:
    moves = view.moves
    senders, targets = view.senders[moves], view.targets[moves]
    speeds = view.rates.copy()
    for i, constant in view.rate_factors.items():
        speeds[i] *= constant.values[0]
    rates = speeds[senders] * view.probabilities[moves]
    epsilon = stationary(view.size, targets, senders, rates, view.arithmetic, view.budget)
    # This scale makes g_i(n) = μ_(i-1)^n on a cycle.
    epsilon = epsilon / rates[targets == 0].sum()
    zeros = np.zeros(view.size, dtype=np.int64)
    factors = Factors(view.jobs, zeros, view.most, zeros + 1, 1 / epsilon, {})
    return Weights(factors, repeated_service(view))
