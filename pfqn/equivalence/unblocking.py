"""Networks without blocking whose distribution, on the feasible states, gives that with it."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np

from pfqn.catalog.conditions import has_no_regions, is_closed
from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.catalog.forms import PF2, PF4
from pfqn.equivalence.conditions import has_no_classes
from pfqn.equivalence.mapping import state_by_state
from pfqn.equivalence.rule import DISTRIBUTION, Rule, Step, edited, with_room
from pfqn.model.curves import Table
from pfqn.model.expression import parse
from pfqn.model.frozen import FrozenMap
from pfqn.model.service import Service

_ONLY = (DISTRIBUTION,)


@condition("a limit that can bind")
def can_block(subject: Subject) -> Verdict:
    found = bool(subject.layout.refuses.any())
    return found, "there is one" if found else "nothing blocks"


def _unlimited(subject: Subject, changes: Mapping[str, Mapping[str, Any]], power: int = 1) -> Step:
    layout, free = subject.layout, with_room(None) | {"acceptance": None}
    # Limits on the population act through the mechanisms.
    kept = layout.mechanisms if layout.limits else [None] * layout.size
    changes = {
        name: free | {"blocking": mechanism} | dict(changes.get(name, {}))
        for name, mechanism in zip(layout.names, kept, strict=True)
    }
    network = edited(subject.layout.network, changes, blocking=None)
    return Step(network, _ONLY, back=partial(state_by_state, subject, power))


def _at_rate(rate: Any) -> dict[str, Any]:
    return {
        "service": Service("plain", (("rate", float(rate)),)),
        "rate_factors": None,
        "servers": 1,
    }


def _slowed(subject: Subject) -> Step | str:
    """f*(k) = f(k) / b(k - 1)"""
    layout, changes = subject.layout, {}
    if not layout.is_closed and layout.most.max() > 10**6:
        return "needs a capacity at every station of an open network"
    for i, accepts in subject.acceptances.items():
        factors = subject.rate_factors.get(i, Table(accepts.values[:1] * 0 + 1, 1))
        counts = np.arange(1, min(layout.most[i], max(factors.end, accepts.end + 1)) + 1)
        changes[layout.names[i]] = {
            "rate_factors": tuple(
                (factors.at(counts) / accepts.at(counts - 1)).astype(float).tolist()
            )
        }
    for i, station in enumerate(layout.stations):
        # The factors beyond a capacity are free. An open station needs them to be stable.
        if layout.room[i] < layout.jobs and (station.rate_factors or not layout.is_closed):
            counts = np.arange(1, layout.most[i] + 1)
            own = changes.get(layout.names[i], {}).get("rate_factors")
            table = (
                Table(np.array(own), 1)
                if own
                else subject.rate_factors.get(i, Table(np.ones(1), 1))
            )
            beyond = 1.0 if layout.is_closed else max(1.0, 2 * float(subject.flows.loads[i]))
            changes[layout.names[i]] = {
                "rate_factors": (*table.at(counts).astype(float).tolist(), beyond)
            }
    return _unlimited(subject, changes)


def _same_routing(subject: Subject) -> Step:
    """μ* = x ε"""
    rates = subject.visits / PF2.weights(subject).factors.demands
    return _unlimited(subject, dict(zip(subject.layout.names, map(_at_rate, rates), strict=True)))


def _reversed(subject: Subject) -> Step:
    """p*_ij = μ_j p_ji / μ*, where μ* is the largest row sum, so that no p*_ii is negative."""
    layout, places = subject.layout, subject.places
    rows: list[dict[str, Fraction]] = [{} for _ in layout.names]
    for i, station in enumerate(layout.stations):
        speed = (
            subject.scope.value((station.rate_factors or (1,))[0], lambda _: 1)
            / subject.flows.means[i]
        )
        shares = {j: subject.scope.value(share) for j, share in places.routes[i].items()}
        for j in shares.keys() - {i}:
            rows[j][layout.names[i]] = speed * shares[j] / sum(shares.values())
    rate = max(sum(row.values()) for row in rows)
    changes = {}
    for name, row in zip(layout.names, rows, strict=True):
        row[name] = Fraction(rate - sum(row.values()))
        routing = {
            to: 1 if flow == rate else parse(str(flow / rate)) for to, flow in row.items() if flow
        }
        changes[name] = _at_rate(rate) | {"routing": FrozenMap(routing)}
    return _unlimited(subject, changes, -1)


SLOWED = Rule(
    name="unblock-reversible",
    source="Balsamo's survey, Table III, first row",
    summary="PF4 with no limits, and the rate factors f(k) / b(k - 1); π ∝ π*",
    preserves=_ONLY,
    conditions=(has_no_classes, can_block, has_no_regions, *PF4.conditions),
    apply=_slowed,
)
SAME_ROUTING = Rule(
    name="unblock-holes",
    source="Balsamo's survey, Table III, second row, corrected",
    summary="PF2 with no limits, and the rates x ε; π ∝ π*",
    preserves=_ONLY,
    conditions=(has_no_classes, can_block, is_closed, *PF2.conditions),
    apply=_same_routing,
)
REVERSED = Rule(
    name="unblock-reversed",
    source="Balsamo's survey, Table III, third row, corrected",
    summary="PF2 with no limits, and the routing of the holes; π ∝ 1 / π*",
    preserves=_ONLY,
    conditions=SAME_ROUTING.conditions,
    apply=_reversed,
)
