"""From a product form's weights to the measures of every station."""

from __future__ import annotations

from typing import Any

import numpy as np

from pfqn.catalog.weights import Factors, Weights, product
from pfqn.errors import NotApplicableError
from pfqn.model.expressions.curves import Table
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.productform.single_chain.engine import Engine
from pfqn.productform.single_chain.law import ProductLaw
from pfqn.productform.single_chain.rewards import Packer, Rows, alone, paired
from pfqn.results import Stations
from pfqn.results.building import stations_of
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# Below this, a double no longer has ten digits to spare for a quotient.
SMALLEST = 1e-280


def measure(view: View, weights: Weights, engine: Engine) -> tuple[Stations, Any]:
    """The stations of a result, and log G.

    Each measure is a sum of positive terms of its own. In particular `blocked` is not taken as a
    difference, so that it is accurate however small it is.
    """
    arithmetic = view.arithmetic
    factors, dropped = engine.narrowed(weights.factors, weights.factors.low, weights.factors.high)
    rewards, terms, places = questions(view, weights)
    log_g, values = engine.expect(factors, rewards, terms)
    found = {name: values[own] for name, own in places.items()}
    transfers = weights.transfers

    def by_sender(name: str) -> Array:
        return arithmetic.sums(transfers.senders, transfers.shares * found[name], view.size)

    jobs, busy = found["jobs"], found["busy"]
    useful = transfers.free * busy + by_sender("accepted")
    wasted = by_sender("refused")
    work = transfers.free * found["work"] + by_sender("accepted work")
    if weights.hub_routing and weights.hub_routing.loops:
        hub = weights.hub_routing.hub
        useful[hub] = max(useful[hub], busy[hub] - wasted[hub])
        work[hub] = max(work[hub], found["work"][hub] - by_sender("refused work")[hub])

    law = ProductLaw(engine, factors, view.most, weights.blocked_sets)
    if weights.blocked_sets:
        log_g = law.log_g
        jobs, busy, useful, wasted, work = (
            x * law.unblocked for x in (jobs, busy, useful, wasted, work)
        )
    for blocked_set, chance in zip(weights.blocked_sets, law.blocked_set_chances, strict=True):
        serving = min(blocked_set.target_jobs, int(view.servers[blocked_set.target]))
        for i, count, active, stalled in (
            (blocked_set.sender, blocked_set.sender_jobs, blocked_set.active, blocked_set.held),
            (
                blocked_set.target,
                blocked_set.target_jobs,
                serving * blocked_set.useful,
                serving * blocked_set.wasted,
            ),
        ):
            jobs[i] += chance * count
            busy[i] += chance * (active + stalled)
            useful[i] += chance * active
            wasted[i] += chance * stalled
            work[i] += chance * active * _rate_factor(view, i, count)

    most = view.most * arithmetic.number(1)
    totals = {"jobs": np.minimum(jobs, most), "busy": np.minimum(busy, most), "useful": useful}
    totals |= {"wasted": wasted, "leaving": work * view.rates, "lost": 0 * work}
    stations = stations_of(view, totals, law, arithmetic, _lone_times(view, factors, jobs, work))
    return stations, log_g + dropped + weights.log_constant


def questions(view: View, weights: Weights) -> tuple[Rows, Integers, dict[str, Integers]]:
    """The rewards, the terms, and where among those each of these expectations is.

    By station: jobs, busy servers, and work (busy servers times the rate factor).

    By transfer: the sender's busy servers, and its work, while the target accepts or refuses.
    """
    hub_routing = weights.hub_routing
    senders, targets = weights.transfers.senders, weights.transfers.targets
    stations = np.arange(view.size)
    packer = Packer(view.arithmetic.dtype)
    varying = view.rate_factors

    def variant(base: Integers, curves: dict[int, Table], **columns: Any) -> Integers:
        """`base`, but with new rewards at the stations that have these curves."""
        having = np.fromiter(curves, dtype=np.int64, count=len(curves))
        own = {key: value[having] if np.ndim(value) else value for key, value in columns.items()}
        rewards = base.copy()
        rewards[having] = packer.add(having, **own, curves=dict(enumerate(curves.values())))
        return rewards

    def serving(base: Integers, curves: dict[int, Table]) -> Integers:
        return variant(base, curves, first=1, servers=view.servers)

    busy = packer.add(stations, first=1, servers=view.servers)
    work = serving(busy, varying)
    blocks = {
        "jobs": alone(packer.add(stations, first=1, servers=UNLIMITED)),
        "busy": alone(busy),
        "work": alone(work),
    }
    accepts = refuses = stations[:0]
    if len(senders):
        room = view.room
        one = view.arithmetic.full(1, 1)
        accepting, refusing = dict(view.acceptances), {}
        for j, table in view.refusals.items():
            # A full station refuses for certain, whatever its acceptance says there.
            below = table.at(np.arange(room[j])) if room[j] < view.jobs else table.values
            refusing[j] = Table(np.concatenate([below, one if room[j] < view.jobs else one[:0]]))
        starts = np.where(view.refuses_at_random, 0, room)
        if hub_routing:
            hub, hub_factor = hub_routing.hub, hub_routing.hub_factor
            busy = serving(busy, {hub: hub_factor})
            if hub in varying:
                work = serving(work, {hub: product(varying[hub], hub_factor)})
            else:
                work = np.where(stations == hub, busy, work)
            for j, own in hub_routing.rim_factors.items():
                accepting[j] = product(accepting.get(j), own)
                refusing[j] = product(refusing.get(j), own)
        accepts = packer.add(stations, last=room - 1, curves=accepting)[targets]
        refuses = packer.add(stations, first=starts, curves=refusing)[targets]
    blocks["accepted"] = paired(busy[senders], accepts)
    blocks["refused"] = paired(busy[senders], refuses)
    blocks["accepted work"] = paired(work[senders], accepts)
    if hub_routing and hub_routing.loops:
        blocks["refused work"] = paired(work[senders], refuses)

    # Without rate factors, work is the same reward as busy; ask for each term once.
    rewards = packer.packed()
    terms = np.concatenate(list(blocks.values()))
    keys = terms[:, 0] * (len(rewards.rows) + 1) + terms[:, 1]
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    ends = np.cumsum([len(block) for block in blocks.values()])
    return rewards, terms[firsts], dict(zip(blocks, np.split(places, ends[:-1]), strict=True))


def _rate_factor(view: View, station: int, count: int) -> Any:
    factors = view.rate_factors.get(station)
    return 1 if factors is None else factors.at(count)


def _lone_times(view: View, factors: Factors, jobs: Array, work: Array) -> dict[int, Any]:
    """The response times of the stations so seldom visited that a job is always alone there."""
    if view.arithmetic.digits or not (faint := (factors.high > 0) & (work < SMALLEST)).any():
        return {}
    if (lost := faint & (view.refusable | (jobs > 1e-20))).any():
        raise NotApplicableError(
            f"The throughput of {view.named(lost)} is too small for a double.\n"
            "  Solve with `digits=20`, which has no limit on exponents."
        )
    return {
        i: 1 / (view.rates[i] * _rate_factor(view, i, 1)) for i in np.flatnonzero(faint).tolist()
    }
