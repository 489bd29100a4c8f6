"""The method `markov` for the time to deadlock."""

from __future__ import annotations

import numpy as np

from pfqn.dynamics.state import Counts
from pfqn.markov.building import Graph
from pfqn.markov.reached import Reached, first_ceilings, raised, reached
from pfqn.model.mechanisms import Blocking
from pfqn.numerics.arithmetic import Flags
from pfqn.numerics.budget import timed
from pfqn.structure.view import View
from pfqn.timing.phase_type import PhaseType, absorption_of, leading_to

# A queue with no limit is cut off where it gets before a deadlock with at most this chance.
_NEGLECTED = 1e-13


def deadlock_by_chain(view: View, counts: Counts, most_listed: int) -> PhaseType | None:
    """None if the network cannot deadlock from this start."""
    ceilings = first_ceilings(view, counts)
    while True:
        chain = reached(view, counts, ceilings, most_listed)
        is_deadlocked, hits = deadlocked(view, chain), {}
        if not is_deadlocked.any():
            return None
        graph = _stopped(chain.graph, is_deadlocked)
        for i, is_cut in chain.at_ceiling(ceilings).items():
            is_cut &= ~is_deadlocked
            hit = absorption_of(_stopped(graph, is_cut), chain.start, is_cut, view.budget)
            hits[i] = hit.moment(0) if hit else 0.0
        if sum(hits.values()) <= _NEGLECTED:
            break
        ceilings = raised(ceilings, hits)
    absorption = absorption_of(graph, chain.start, is_deadlocked, view.budget)
    assert absorption is not None  # every state is reached from the start
    step = f"markov: {absorption.size:,} states from which the network can deadlock"
    return PhaseType(absorption, "markov", [step], is_cut=bool(ceilings))


def _stopped(graph: Graph, ends: Flags) -> Graph:
    """Without the arcs out of the `ends`."""
    forward, backward = (
        (sources[kept], targets[kept], chances[kept])
        for sources, targets, chances in (graph.forward, graph.backward)
        for kept in [~ends[sources]]
    )
    return Graph(np.where(ends, 0, graph.outflows), forward, backward)


def deadlocked(view: View, chain: Reached) -> Flags:
    """The states in which some jobs will never move or finish a service again, and wait only for
    others of which the same is true.

    A job that is blocked behind a station whose last service is still going on is not yet one.
    """
    jobs, stuck = [], []
    for p in timed(view.pairs):
        i = view.station_of[p]
        table = {name: own[:, view.at[i].index(p)] for name, own in chain.tables[i].items()}
        work = table["leaving" if view.only_loops[p] else "moving"] + table["abandoned"]
        work = work + table["useful"] * (view.mechanisms[i] is Blocking.BAS)
        jobs.append(table["jobs"][chain.labels[i]])
        stuck.append((jobs[p] > 0) & ~leading_to(chain.graph, (work > 0)[chain.labels[i]]))
    states = np.flatnonzero(np.any(stuck, axis=0))
    counts, knot = np.array([own[states] for own in jobs]), np.array(stuck)[:, states]
    is_full = [counts[list(own)].sum(axis=0) >= view.room[i] for i, own in enumerate(view.at)]
    holding = [p for p in view.pairs if view.mechanisms[view.station_of[p]] is Blocking.BAS]
    holds = {(p, q): chain.holds((p, q))[states] for p in holding for q in view.routes[p]}
    while True:
        before = knot.copy()
        is_still = [(before | (counts == 0))[list(own)].all(axis=0) for own in view.at]
        # For each pair: whether its station is full, and whether that is sure to stay so.
        full = [is_full[i] for i in view.station_of[:-1]]
        stays = [
            is_still[view.station_of[q]] | (before[q] & (counts[q] >= view.most_in[q]))
            for q in view.pairs
        ]
        for i, own in timed(enumerate(view.at)):
            ways = {p: [q for q in view.routes[p] if q not in (*own, view.pair_count)] for p in own}
            if view.mechanisms[i] is Blocking.BAS:
                is_held = np.any([holds[p, q] for p in own for q in view.routes[p]], axis=0)
                waits = [holds[p, q] & full[q] & ~stays[q] for p in own for q in ways[p]]
                knot[list(own)] &= is_held & ~np.any(waits, axis=0)
                continue
            for p in (p for p in own if ways[p]):
                is_shut = np.any([full[q] & stays[q] for q in ways[p]], axis=0)
                knot[p] &= is_shut | ~np.any([full[q] for q in ways[p]], axis=0)
        if (before == knot).all():
            break
    found = np.zeros(chain.graph.size, bool)
    found[states[knot.any(axis=0)]] = True
    found[states] |= ~leading_to(chain.graph, found)[states]
    return found
