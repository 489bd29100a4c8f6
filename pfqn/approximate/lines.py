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
from pfqn.approximate.line_constants import FOR_LINES, FOR_OTHERS
from pfqn.approximate.repairs import completion_moments
from pfqn.errors import NotApplicableError
from pfqn.model.mechanisms import REDRAWS, Blocking, Discipline
from pfqn.numerics.arithmetic import Array
from pfqn.results.measures import Totals
from pfqn.structure.stability import overload, require_capacity
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_TOLERANCE = 1e-7
_MOST_SWEEPS = 200_000
# Where a line has stretches that are almost equally slow, the flows between them settle last, and
# the throughput hardly depends on them. So a line gets few sweeps, and its flows may differ a bit.
LINE_GAP = 0.01
_LONG, _LONG_SWEEPS, _SHORT_SWEEPS = 60, 146, 2000
_MOST_SERVERS = 100_000


def schedule(stations: int) -> tuple[bool, int]:
    """Whether a line is swept as a long one, and the most sweeps that it gets."""
    return (True, _LONG_SWEEPS) if stations > _LONG else (False, _SHORT_SWEEPS)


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
    repeating = view.refusable & ~view.uses(Blocking.BAS, Blocking.LOSS)
    for i, station in enumerate(view.stations):
        service, repeats = view.service(i), repeating[i]
        in_order = station.discipline in (Discipline.FCFS, Discipline.RAND) and service.is_renewal()
        if modes := station.failure_modes:
            unfit[i] |= repeats or not in_order or any(own.clock != "work" for own in modes)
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
    means, scvs = completion_moments(view)
    given = {
        "mean": means,
        "scv": scvs,
        "servers": np.minimum(view.servers, view.room),
        "room": np.where(saturated, 0, np.where(view.room < UNLIMITED, view.room, -1)),
        "arrivals": [view.arrival_rates.get(i, 0) for i in view.pairs],
        "extra": extra,
        "service": means,
    }
    table = np.column_stack(
        [np.asarray(given.get(name, 0 * rank), float)[order] for name in FIELDS]
    )
    links = np.column_stack([rank[senders], rank[targets], chances, lossy]).reshape(-1, 4)
    by_sender, edges = np.argsort(rank[senders], kind="stable"), np.arange(view.size + 1)
    ends = np.searchsorted(rank[targets], edges), np.searchsorted(rank[senders][by_sender], edges)
    is_line = len(view.entries) == 1 and len(set(senders)) == len(senders) and not lossy.any()
    constants = FOR_LINES if is_line and holds.all() else FOR_OTHERS
    is_line &= bool((view.destinations == 1).all() and (view.room[order[1:]] < UNLIMITED).all())
    is_long, most = schedule(view.size) if is_line else (False, _MOST_SWEEPS)
    sweeps, change = sweep(table, links, by_sender, *ends, constants, is_long, _TOLERANCE, most)
    found = dict(zip(FIELDS, table[rank].T, strict=True))
    is_near = is_line and max(np.ptp(found["flow"]) / found["flow"].max(), change) < LINE_GAP
    if not ((change < _TOLERANCE or is_near) and np.isfinite(table).all()):
        raise NotApplicableError(
            f"The decomposition did not converge in {sweeps:,} sweeps.\n  Use simulation."
        )
    if is_line and change >= _TOLERANCE:
        _with_flow(found, order[0], float(np.median(found["flow"])))
    loads = found["offers"] * found["service"] / found["servers"]
    for i in (i for i in order if found["room"][i] < 0 and loads[i] >= 1):
        cause = overload(view, i, loads[i], True).faults[0].cause
        raise NotApplicableError(f"By decomposition, {cause}\n  Use simulation.")
    totals = _totals(found, senders, targets, chances, lossy)
    if any(fails := [bool(station.failure_modes) for station in view.stations]):
        working = np.minimum(totals["leaving"] / view.rates.astype(float), totals["useful"])
        totals |= {"useful": working, "down": (totals["useful"] - working) * fails}
    return totals, f"two-station subsystems, {sweeps:,} sweeps"


def _with_flow(found: dict[str, Array], first: int, flow: float) -> None:
    """Give a line's first station the flow on which the others agree."""
    if found["room"][first] > 0:
        found["admitted"][first] = min(flow / found["arrivals"][first], 1)
    found["flow"][first] = flow


def _totals(
    found: dict[str, Array], senders: Array, targets: Array, chances: Array, lossy: Array
) -> dict[str, Array]:
    """Flows are carried down from the sources, so that they are conserved exactly."""
    flow = np.where(found["room"] == 0, found["flow"], found["arrivals"] * found["admitted"])
    lost = found["arrivals"] * (1 - found["admitted"])
    entering = flow.copy()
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
        "admitted": entering,
        "offered": np.maximum(entering, found["arrivals"]),
    }
