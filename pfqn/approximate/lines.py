"""Two-station decomposition of open and saturated feed-forward networks.

Each station is a birth-death chain between the effective rates of its neighbours: a sender's time
includes its starvation, and the station's own includes its blocking (Hillier and Boling 1967;
Dallery and Frein 1993). Both times are steadier than exponential ones, and that counts as a longer
buffer, as in Buzacott and Shanthikumar 1993.
"""

from __future__ import annotations

from graphlib import CycleError, TopologicalSorter

import numpy as np

from pfqn._kernels.markov.decomposition import FIELDS, sweep
from pfqn.errors import NotApplicableError
from pfqn.model.mechanisms import REDRAWS, Blocking, Discipline
from pfqn.model.moments import scv_of
from pfqn.numerics.arithmetic import Array
from pfqn.results.measures import Totals
from pfqn.structure.stability import overload, require_capacity
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# The weight of variability in a buffer's length. It was fitted on lines other than those of
# benchmarks/accuracy.py.
_STEADINESS = 1.25
_TOLERANCE = 1e-7
_MOST_SWEEPS = 200_000
_MOST_SERVERS = 100_000


def _order(view: View) -> list[int]:
    graph: dict[int, list[int]] = {j: [] for j in range(view.size)}
    for i, j in view.arc_list(view.targets < view.size):
        graph[j].append(i)
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError:
        raise NotApplicableError(
            "Decomposition of an open network needs routing with no feedback."
        ) from None


def _require_supported(view: View) -> None:
    unfit = (
        view.refusable
        & (view.destinations > 1)
        & view.uses(*REDRAWS, Blocking.BBS_O, Blocking.RECIRCULATE)
    )
    unfit |= (
        view.server_not_occupied
        | view.refuses_at_random
        | (np.minimum(view.servers, view.room) > _MOST_SERVERS)
    )
    for i, station in enumerate(view.stations):
        service, repeats = (
            view.service(i),
            view.refusable[i] and not view.uses(Blocking.BAS, Blocking.LOSS)[i],
        )
        in_order = station.discipline in (Discipline.FCFS, Discipline.RAND) and service.is_renewal()
        unfit[i] |= bool(station.rate_factors) or not (
            service.is_exponential(view.scope) or (in_order and not repeats)
        )
    if unfit.any() or view.limits:
        what = view.named(unfit) if unfit.any() else "the population"
        raise NotApplicableError(
            f"Decomposition does not cover the rules of {what}.\n  Use simulation."
        )


def decompose_line(view: View) -> tuple[Totals, str]:
    order = _order(view)
    _require_supported(view)
    require_capacity(view)
    rank, arcs = np.argsort(order), np.flatnonzero(view.moves)
    arcs = arcs[np.argsort(rank[view.targets[arcs]], kind="stable")]
    senders, targets = view.senders[arcs], view.targets[arcs]
    chances = np.array([float(view.chances[i][j]) for i, j in zip(senders, targets, strict=True)])
    lossy, holds = view.uses(Blocking.LOSS)[senders], view.uses(Blocking.BAS)[senders]
    extra = np.bincount(targets, holds, view.size) > 0
    if (extra[targets] & ~holds & ~lossy & view.refuses[targets]).any():
        raise NotApplicableError(
            "Decomposition needs the senders of a station to block alike.\n  Use simulation."
        )
    saturated = np.array([station.saturated for station in view.stations])
    scvs = {service: scv_of(service, view.scope) for service in map(view.service, view.pairs)}
    given = {
        "mean": 1 / view.rates,
        "scv": [scvs[view.service(i)] for i in view.pairs],
        "servers": np.minimum(view.servers, view.room),
        "room": np.where(saturated, 0, np.where(view.room < UNLIMITED, view.room, -1)),
        "arrivals": [view.arrival_rates.get(i, 0) for i in view.pairs],
        "extra": extra,
        "service": 1 / view.rates,
    }
    table = np.column_stack(
        [np.asarray(given.get(name, 0 * rank), float)[order] for name in FIELDS]
    )
    links = np.column_stack([rank[senders], rank[targets], chances, lossy]).reshape(-1, 4)
    by_sender, edges = np.argsort(rank[senders], kind="stable"), np.arange(view.size + 1)
    ends = np.searchsorted(rank[targets], edges), np.searchsorted(rank[senders][by_sender], edges)
    sweeps, change = sweep(table, links, by_sender, *ends, _STEADINESS, _TOLERANCE, _MOST_SWEEPS)
    if not (change < _TOLERANCE and np.isfinite(table).all()):
        raise NotApplicableError(
            f"The decomposition did not converge in {sweeps:,} sweeps.\n  Use simulation."
        )
    found = dict(zip(FIELDS, table[rank].T, strict=True))
    loads = found["offers"] * found["service"] / found["servers"]
    for i in (i for i in order if found["room"][i] < 0 and loads[i] >= 1):
        cause = overload(view, i, loads[i], True).faults[0].cause
        raise NotApplicableError(f"By decomposition, {cause}\n  Use simulation.")
    return _totals(
        found, senders, targets, chances, lossy
    ), f"two-station subsystems, {sweeps:,} sweeps"


def _totals(
    found: dict[str, Array], senders: Array, targets: Array, chances: Array, lossy: Array
) -> Totals:
    """Flows are carried down from the sources, so that they are conserved exactly."""
    flow = np.where(found["room"] == 0, found["flow"], found["arrivals"] * found["admitted"])
    lost = found["arrivals"] * (1 - found["admitted"])
    for i, j, chance, loses in zip(senders, targets, chances, lossy, strict=True):
        share = found["admitted"][j] if loses else 1
        flow[j] += flow[i] * chance * share
        lost[j] += flow[i] * chance * (1 - share)
    useful = flow * found["mean"]
    busy = np.clip(flow * found["service"], useful, np.maximum(found["servers"], useful))
    jobs = np.maximum(found["jobs"], busy)
    return {
        "jobs": jobs,
        "busy": busy,
        "useful": useful,
        "wasted": busy - useful,
        "leaving": flow,
        "lost": lost,
    }
