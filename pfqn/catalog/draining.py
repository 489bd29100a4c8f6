"""Showing that all states within some limits are reached: each can be drained to the same one."""

from __future__ import annotations

from pfqn.catalog.form import Verdict
from pfqn.numerics.graph import reachable, reversed_graph
from pfqn.structure.view import View


def is_never_refused(view: View, p: int, q: int) -> bool:
    return view.must_have_room(p, q) < 0 and not view.admission(p, q)


def can_be_drained(view: View, skips: bool) -> Verdict:
    """To the outside, or for a closed chain to one pair, by moves that nothing can refuse.

    A job that `skips` can go anywhere in its chain. No state may be transient.
    """
    outside = view.pair_count
    for chain in (own for own in view.chains if own.pairs):
        ends = [outside] if chain.population is None else chain.pairs
        moves: list[list[int]] = [[] for _ in range(outside + 1)]
        for p in chain.pairs:
            targets = ends if skips else view.routes[p]
            moves[p] = [q for q in targets if is_never_refused(view, p, q)]
        senders = reversed_graph(moves)
        if not any({*chain.pairs} <= reachable(senders, [end]).keys() for end in ends):
            name = view.pair_name(chain.pairs[0])
            return None, f"the jobs that visit {name} have no way out that is always open"
    return True, "the jobs can always be cleared to where nothing limits them"
