"""Networks without blocking whose distribution, on the feasible states, gives that with it."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from pfqn.catalog.conditions import has_no_regions, is_closed
from pfqn.catalog.form import Property, Verdict, condition
from pfqn.catalog.forms import has_form
from pfqn.catalog.holes import hole_weights
from pfqn.equivalence.conditions import has_no_classes
from pfqn.equivalence.mapping import state_by_state
from pfqn.equivalence.rule import DISTRIBUTION, Rule, Step, edited, with_room
from pfqn.model.expressions.curves import Table
from pfqn.model.expressions.parser import parse
from pfqn.model.features import BASIC
from pfqn.model.frozen import FrozenMap
from pfqn.model.service import Service
from pfqn.structure.view import View

_ONLY = (DISTRIBUTION,)


@condition("a limit that can bind")
def can_block(view: View) -> Verdict:
    found = bool(view.refuses.any())
    return found, "there is one" if found else "nothing blocks"


def _unlimited(view: View, changes: Mapping[str, Mapping[str, Any]], power: int = 1) -> Step:
    free = with_room(None) | {"acceptance": None}
    # Limits on the population act through the mechanisms.
    kept = view.mechanisms if view.limits else [None] * view.size
    changes = {
        name: free | {"blocking": mechanism} | dict(changes.get(name, {}))
        for name, mechanism in zip(view.names, kept, strict=True)
    }
    network = edited(view.network, changes, blocking=None)
    return Step(network, _ONLY, back=partial(state_by_state, view, power))


def _at_rate(rate: Any) -> dict[str, Any]:
    return {
        "service": Service("plain", (("rate", float(rate)),)),
        "rate_factors": None,
        "servers": 1,
    }


def _slowed(view: View) -> Step | str:
    """f*(k) = f(k) / b(k - 1)"""
    changes = {}
    if not view.is_closed and view.most.max() > 10**6:
        return "needs a capacity at every station of an open network"
    for i, accepts in view.acceptances.items():
        factors = view.rate_factors.get(i, Table(accepts.values[:1] * 0 + 1, 1))
        counts = np.arange(1, min(view.most[i], max(factors.end, accepts.end + 1)) + 1)
        changes[view.names[i]] = {
            "rate_factors": tuple(
                (factors.at(counts) / accepts.at(counts - 1)).astype(float).tolist()
            )
        }
    for i, station in enumerate(view.stations):
        # The factors beyond a capacity are free. An open station needs them to be stable.
        if view.room[i] < view.jobs and (station.rate_factors or not view.is_closed):
            counts = np.arange(1, view.most[i] + 1)
            own = changes.get(view.names[i], {}).get("rate_factors")
            table = (
                Table(np.array(own), 1) if own else view.rate_factors.get(i, Table(np.ones(1), 1))
            )
            beyond = 1.0 if view.is_closed else max(1.0, 2 * float(view.loads[i]))
            changes[view.names[i]] = {
                "rate_factors": (*table.at(counts).astype(float).tolist(), beyond)
            }
    return _unlimited(view, changes)


def _same_routing(view: View) -> Step:
    """μ* = x ε"""
    rates = view.visits / hole_weights(view).factors.demands
    return _unlimited(view, dict(zip(view.names, map(_at_rate, rates), strict=True)))


def _reversed(view: View) -> Step:
    """p*_ij = μ_j p_ji / μ*, where μ* is the largest row sum, so that no p*_ii is negative."""
    rows: list[dict[str, Fraction]] = [{} for _ in view.names]
    for i, station in enumerate(view.stations):
        speed, route = 1 / view.means[i], view.routes[i]
        if station.rate_factors:
            speed *= view.scope.value(station.rate_factors[0], lambda _: 1)
        flows = dict.fromkeys(route, speed)
        if len(route) > 1:
            shares = {j: view.scope.value(share) for j, share in route.items()}
            flows = {j: speed * share / sum(shares.values()) for j, share in shares.items()}
        for j in flows.keys() - {i}:
            rows[j][view.names[i]] = flows[j]
    rate = max(sum(row.values()) for row in rows)
    changes, service = {}, _at_rate(rate)
    for name, row in zip(view.names, rows, strict=True):
        row[name] = Fraction(rate - sum(row.values()))
        routing = {
            to: 1 if flow == rate else parse(str(flow / rate)) for to, flow in row.items() if flow
        }
        changes[name] = service | {"routing": FrozenMap(routing)}
    return _unlimited(view, changes, -1)


SLOWED = Rule(
    name="unblock-reversible",
    source="Balsamo's survey, Table III, first row",
    summary="a reversible network with no limits, and the rate factors f(k) / b(k - 1); π ∝ π*",
    preserves=_ONLY,
    conditions=(has_no_classes, can_block, has_no_regions, has_form(Property.TRUNCATION)),
    apply=_slowed,
    supports=BASIC,
)
SAME_ROUTING = Rule(
    name="unblock-holes",
    source="Balsamo's survey, Table III, second row, corrected",
    summary="few free places: no limits, and the rates x ε; π ∝ π*",
    preserves=_ONLY,
    conditions=(has_no_classes, can_block, is_closed, has_no_regions, has_form(Property.HOLES)),
    apply=_same_routing,
    supports=BASIC,
)
REVERSED = Rule(
    name="unblock-reversed",
    source="Balsamo's survey, Table III, third row, corrected",
    summary="few free places: no limits, and the routing of the holes; π ∝ 1 / π*",
    preserves=_ONLY,
    conditions=SAME_ROUTING.conditions,
    apply=_reversed,
    supports=BASIC,
)
