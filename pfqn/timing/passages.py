"""The method `markov` for a time: one marked job is followed through the exact chain."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn._kernels.markov.events import TALLIES, Events
from pfqn.dynamics.start import OTHER_START
from pfqn.dynamics.timer import WAITING, Timer
from pfqn.markov.building import Graph, build
from pfqn.markov.listing import listed
from pfqn.markov.packed import column
from pfqn.markov.rows import NotCompiledError
from pfqn.markov.solver import on_order
from pfqn.markov.truncation import solve_readable
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.timing.entries import entries_of
from pfqn.timing.marking import Marking
from pfqn.timing.phase_type import PhaseType, absorption_of

_UNMARKED_SHARE = 0.15


class Followed(NamedTuple):
    """The marked job's chain, its outcome in each state, and the share of a server that it has."""

    graph: Graph
    start: Array
    outcomes: Integers
    shares: Array | None
    has_other_start: bool
    doubt: str | None


def by_chain(view: View, timer: Timer, most_listed: int, is_hurried: bool) -> PhaseType:
    """A chain that the kernel cannot build may have `most_listed` states.

    If it `is_hurried`, it gives up where the chain is slow even without the marked job.
    """
    view.require_no_deadlock()
    needs_shares = timer.kind == WAITING and not timer.ends_at_service(view)
    try:
        found = _compiled(view, timer, needs_shares, _UNMARKED_SHARE if is_hurried else 1)
    except NotCompiledError:
        found = _readable(view, timer, needs_shares, most_listed)
    speeds = (
        None if found.shares is None else np.where(found.shares > 1 - 1e-13, 0, 1 - found.shares)
    )
    counts = np.isin(found.outcomes, timer.counted)
    absorption = absorption_of(found.graph, found.start, counts, view.budget, speeds)
    if absorption is None:
        raise timer.never_ends(view)
    steps = [f"markov: a marked job in a chain of {absorption.size:,} states", *on_order(view)]
    steps += [OTHER_START] * found.has_other_start + [found.doubt or ""] * bool(found.doubt)
    return PhaseType(absorption, "markov", steps, not found.doubt, max(view.most_at) >= UNLIMITED)


def _compiled(view: View, timer: Timer, needs_shares: bool, share: float) -> Followed:
    solution, firsts, flows, doubt = entries_of(view, timer, True, share)
    encoding, has_other_start, shares = solution.encoding, solution.has_other_start, None
    del solution
    states, graph = build(encoding, firsts)
    if needs_shares:
        busy = np.array([TALLIES.index("busy")])
        labels, (table,) = Events(encoding).labelled(states, [timer.goal], busy)
        shares = table[:, 1::2].sum(axis=1)[labels[0]]
    start = np.append(flows / flows.sum(), np.zeros(graph.size - len(flows)))
    outcomes = column(states, encoding.fields[encoding.status])
    return Followed(graph, start, outcomes, shares, has_other_start, doubt)


def _readable(view: View, timer: Timer, needs_shares: bool, most_states: int) -> Followed:
    solution, ceilings, _, doubt = solve_readable(view, Arithmetic(), most_states)
    marking = Marking(view, timer, ceilings)
    starts = marking.entries(solution.states, solution.law.probabilities.tolist())
    if not starts:
        raise timer.never_starts(view)
    states, graph, start = listed(starts, marking.events, view.budget, 3 * most_states)
    outcomes = np.array([marking.outcome(state) for state in states])
    shares = np.array([marking.share(state) for state in states]) if needs_shares else None
    return Followed(graph, start, outcomes, shares, solution.has_other_start, doubt)
