"""PF3: a central server, whose routing may depend on the state."""

from __future__ import annotations

import numpy as np

from pfqn.catalog.class_hub_routing import hub_routing_of
from pfqn.catalog.conditions import mechanisms_of
from pfqn.catalog.form import Verdict, condition
from pfqn.catalog.hub_routing import separate
from pfqn.catalog.weights import (
    HubRouting,
    Weights,
    product,
    repeated_service,
    standard_factors,
    standard_weights,
)
from pfqn.model.expressions.curves import Table
from pfqn.model.mechanisms import DRAWS_FIRST
from pfqn.structure.topology import central_servers
from pfqn.structure.view import View


@condition("central server")
def is_central_server(view: View) -> Verdict:
    if hubs := central_servers(view):
        return True, f"{view.names[hubs[0]]} is the hub"
    return False, "no station is the only destination of all the others"


@condition("routing of the form w_j(n_j) · w(N - n_hub)")
def routing_separates(view: View) -> Verdict:
    if not view.adaptive.any():
        return True, "the probabilities are constant"
    if np.flatnonzero(view.adaptive).tolist() != central_servers(view):
        return (
            False,
            f"the routing at {view.named(view.adaptive)} reads the state, but not as a hub's",
        )
    if (early := view.adaptive & view.uses(*DRAWS_FIRST)).any():
        return False, (
            f"{mechanisms_of(view, early)}, so it reads the state when service starts; "
            "the form needs RS-RD, which reads it when the job moves"
        )
    if not (view.is_closed and not view.regions):
        return False, "it is examined only in a closed network without regions"
    found = hub_routing_of(view) if view.has_classes else separate(view)
    if isinstance(found, str):
        return False, found
    return True, "it factors in every state"


def central_server_weights(view: View) -> Weights:
    """Detailed balance on each spoke gives Π_{l < N - n_hub} w(l) · Π_j Π_{l < n_j} w_j(l)."""
    arithmetic = view.arithmetic
    if not view.adaptive.any():
        return standard_weights(view)
    separation = separate(view)
    assert not isinstance(separation, str)
    hub = int(np.argmax(view.adaptive))
    factors = standard_factors(view, visits=arithmetic.full(view.size, 1))
    shared = separation.shared
    by_hub_jobs = Table(shared.values[::-1], view.jobs - shared.end)
    factors.curves[hub] = product(
        factors.curves.get(hub), Table(1 / by_hub_jobs.values, by_hub_jobs.origin)
    )
    for j, own in separation.own.items():
        factors.curves[j] = product(factors.curves.get(j), Table(own.values, own.origin + 1))
        factors.high[j] = separation.most[j]
    # With the rim at its fullest the hub's factor is Π w(l); `factors` has 1 there.
    factors.low[hub] = view.jobs - separation.most_on_rim
    log_constant = arithmetic.log(shared.at(np.arange(separation.most_on_rim))).sum()

    from_hub = (view.senders == hub) & view.moves
    transfers = repeated_service(view, view.refusable_arcs | from_hub)
    transfers.free[hub] = arithmetic.number(0)
    transfers.shares[transfers.senders == hub] = arithmetic.number(1)
    loops = bool(view.destinations[hub] == view.size)
    hub_routing = HubRouting(hub, separation.stopped(by_hub_jobs, view.jobs), separation.own, loops)
    return Weights(factors, transfers, hub_routing, log_constant=log_constant)
