"""PF3: a central server, whose routing may depend on the state."""

from __future__ import annotations

import numpy as np

from pfqn.catalog.conditions import mechanisms_of
from pfqn.catalog.form import Subject, Verdict, condition
from pfqn.catalog.weights import (
    HubRouting,
    Weights,
    product,
    repeated_service,
    standard_factors,
    standard_weights,
)
from pfqn.model.curves import Table
from pfqn.model.mechanisms import DRAWS_FIRST
from pfqn.model.topology import central_servers


@condition("central server")
def is_central_server(subject: Subject) -> Verdict:
    layout = subject.layout
    if hubs := central_servers(layout):
        return True, f"{layout.names[hubs[0]]} is the hub"
    return False, "no station is the only destination of all the others"


@condition("routing of the form w_j(n_j) · w(N - n_hub)")
def routing_separates(subject: Subject) -> Verdict:
    layout = subject.layout
    if not layout.adaptive.any():
        return True, "the probabilities are constant"
    if np.flatnonzero(layout.adaptive).tolist() != central_servers(layout):
        return (
            False,
            f"the routing at {layout.named(layout.adaptive)} reads the state, but not as a hub's",
        )
    if (early := layout.adaptive & layout.uses(*DRAWS_FIRST)).any():
        return False, (
            f"{mechanisms_of(layout, early)}, so it reads the state when service starts; "
            "the form needs RS-RD, which reads it when the job moves"
        )
    if not (layout.is_closed and not layout.regions):
        return False, "it is examined only in a closed network without regions"
    found = subject.hub_routing if subject.has_classes else subject.separation
    if isinstance(found, str):
        return False, found
    return True, "it factors in every state"


def central_server_weights(subject: Subject) -> Weights:
    """Detailed balance on each spoke gives Π_{l < N - n_hub} w(l) · Π_j Π_{l < n_j} w_j(l)."""
    layout, arithmetic = subject.layout, subject.arithmetic
    if not layout.adaptive.any():
        return standard_weights(subject)
    separation = subject.separation
    assert not isinstance(separation, str)
    hub = int(np.argmax(layout.adaptive))
    factors = standard_factors(subject, visits=arithmetic.full(layout.size, 1))
    shared = separation.shared
    by_hub_jobs = Table(shared.values[::-1], layout.jobs - shared.end)
    factors.curves[hub] = product(
        factors.curves.get(hub), Table(1 / by_hub_jobs.values, by_hub_jobs.origin)
    )
    for j, own in separation.own.items():
        factors.curves[j] = product(factors.curves.get(j), Table(own.values, own.origin + 1))
        factors.high[j] = separation.most[j]
    # With the rim at its fullest the hub's factor is Π w(l); `factors` has 1 there.
    factors.low[hub] = layout.jobs - separation.most_on_rim
    log_constant = arithmetic.log(shared.at(np.arange(separation.most_on_rim))).sum()

    from_hub = (layout.senders == hub) & layout.moves
    transfers = repeated_service(subject, layout.refusable_arcs | from_hub)
    transfers.free[hub] = arithmetic.number(0)
    transfers.shares[transfers.senders == hub] = arithmetic.number(1)
    loops = bool(layout.destinations[hub] == layout.size)
    hub_routing = HubRouting(
        hub, separation.stopped(by_hub_jobs, layout.jobs), separation.own, loops
    )
    return Weights(factors, transfers, hub_routing, log_constant=log_constant)
