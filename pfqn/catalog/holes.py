"""PF2: with few free places, the holes form a network in which nothing blocks.

A job that moves from i to j moves a hole from j to i, at the rate q_ji = μ_i p_ij whenever j has
a hole. With H ≤ min B a station can be empty only by holding every hole, so that rate never
depends on i. The holes then have the weights ε_i^h, where ε is stationary for q.
"""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import nowhere
from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.catalog.weights import Factors, Weights, repeated_service
from pfqn.model.layout import UNLIMITED


@condition("no more holes than the smallest capacity")
def has_few_holes(subject: Subject) -> Verdict:
    layout = subject.layout
    if (unlimited := layout.room == UNLIMITED).any():
        return False, f"there is no capacity at {layout.named(unlimited)}"
    if not (layout.is_closed and layout.has_routing and layout.size > 1):
        return False, "holes need a closed network with routing between stations"
    holes, smallest = int(layout.room.sum()) - layout.jobs, int(layout.room.min())
    if holes <= smallest:
        return True, f"{holes} holes, and the smallest capacity is {smallest}"
    enough = f"it would hold with {layout.jobs + holes - smallest} jobs"
    return False, f"{holes} holes, but the smallest capacity is {smallest}; {enough}"


@condition("single servers with constant rates")
def has_plain_servers(subject: Subject) -> Verdict:
    layout = subject.layout
    varying = np.minimum(layout.servers, layout.room) > 1
    if subject.has_classes:
        return False, "it is examined only for one class"
    for i, station in enumerate(layout.stations):
        if station.rate_factors is not None:
            most = int(layout.most[i])
            varying[i] |= most == UNLIMITED or (
                len(layout.table(i, "rate_factors", subject.tabulator.rate_factors, most).values)
                > 1
            )
    return nowhere(layout, varying, "at every station", "the rate at {} depends on the jobs there")


def hole_weights(subject: Subject) -> Weights:
    layout = subject.layout
    moves = layout.moves
    senders, targets = layout.senders[moves], layout.targets[moves]
    speeds = subject.rates.copy()
    for i, constant in subject.rate_factors.items():
        speeds[i] *= constant.values[0]
    rates = speeds[senders] * subject.probabilities[moves]
    epsilon = subject.stationary(targets, senders, rates)
    # This scale makes g_i(n) = μ_(i-1)^n on a cycle.
    epsilon = epsilon / rates[targets == 0].sum()
    zeros = np.zeros(layout.size, dtype=np.int64)
    factors = Factors(layout.jobs, zeros, layout.most, zeros + 1, 1 / epsilon, {})
    return Weights(factors, repeated_service(subject))
