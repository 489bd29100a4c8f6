"""PF3 with classes: a hub sends class r to j with the probability w_jr(n_j) · w_r(hub's counts).

Each expression must visibly be such a product. `w_jr` then weighs like an acceptance at j, and
`w_r` like a rate factor at the hub; whether the classes agree is the question of invariance.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from pfqn.catalog.hub_routing import Hub, factors_of, in_terms_of
from pfqn.model.expressions.parser import ONE, Expression, Node
from pfqn.model.expressions.tabulation import tabulate
from pfqn.model.station_reader import SUM_IS_FINE
from pfqn.numerics.arithmetic import Integers
from pfqn.structure.scaling import Allowed, Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View, finding

_MOST_STATES = 2_000_000


class ClassHubRouting(NamedTuple):
    """`scalings` has w_r for a pair of the hub, and w_jr for one on the rim.

    The hub always has at `least` so many jobs.
    """

    hub: int
    scalings: dict[int, Scaling]
    least: int


@finding
def hub_routing_of(view: View) -> ClassHubRouting | str | None:
    """The factors, or why there are none. None without classes, or with fixed routing."""
    if not (view.has_classes and view.adaptive.any()):
        return None
    if not view.is_closed:
        return "the network is not closed"
    index = int(np.argmax(view.adaptive))
    scalings = {}
    for p in view.at[index]:
        if not view.is_adaptive(p):
            continue
        hub = Hub(view, {view.station_of[q]: share for q, share in view.routes[p].items()})
        shared = set()
        for q in (q for q in view.routes[p] if q != p):
            j = view.station_of[q]
            if not view.at[j : j + 1] or j == index or not (parts := _split(hub, j)):
                return f"the probability of {view.pair_name(q)} is not written as such a product"
            scalings[q] = _scaling(view.at[j], j, parts[0], view.key(p, "routing"), 0)
            shared.add(parts[1])
        if len(shared) > 1:
            return f"the probabilities from {view.pair_name(p)} read the hub in different ways"
        for tree in shared:
            scalings[p] = _scaling(view.at[index], index, tree, view.key(p, "routing"), 1)
    return _checked(view, index, scalings)


def _split(hub: Hub, j: int) -> tuple[Node, Node] | None:
    own, shared = [ONE], [ONE]
    jobs = Node("number", value=hub.view.scope.value(hub.view.jobs))
    on_rim = Node("add", (jobs, Node("neg", (Node("n"),))))
    for factor in factors_of(hub.trees[j]):
        leaves = [leaf for leaf in factor.leaves() if leaf.op in ("n", "jobs")]
        if leaves and all(leaf.op == "n" for leaf in leaves):
            shared.append(factor)
        elif any(leaf.op == "n" and leaf.value for leaf in leaves):
            return None
        elif part := in_terms_of(hub, factor, j):
            own.append(part)
        elif part := in_terms_of(hub, factor, None):
            shared.append(_substituted(part, on_rim))
        else:
            return None
    return Node("mul", tuple(own)), Node("mul", tuple(shared))


def _substituted(tree: Node, count: Node) -> Node:
    if tree.op == "n":
        return count
    return tree._replace(args=tuple(_substituted(arg, count) for arg in tree.args))


def _scaling(members: tuple[int, ...], station: int, tree: Node, key: str, first: int) -> Scaling:
    state = frozenset({Node("n"), *(leaf for leaf in tree.leaves() if leaf.op == "n")})
    curve = (Expression(repr(tree), tree, frozenset(), state),)
    return Scaling(members, 0, UNLIMITED, curve, first, station, key, Allowed.NOT_NEGATIVE)


def _checked(view: View, hub: int, scalings: dict[int, Scaling]) -> ClassHubRouting | str:
    """Look at the routing in every state: the totals on the rim, and the classes at the hub."""
    most = {}
    for j in (j for j in range(view.size) if j != hub):
        counts = np.arange(min(view.most_at[j], _MOST_STATES) + 1)
        open_to = [
            view.along(scalings[q], counts) > 0 if q in scalings else counts >= 0
            for q in view.at[j]
        ]
        most[j] = int(np.argmin(np.append(np.any(open_to, axis=0)[:-1], False)))
    shares = (s for p in view.at[hub] for s in view.routes[p].values())
    read = {
        leaf.value
        for s in shares
        if isinstance(s, Expression)
        for leaf in s.state
        if leaf.op == "n"
    }
    own = [p for p in view.at[hub] if view.classes[view.class_of[p]] in read]
    shape = [n + 1 for n in most.values()] + [view.most_in[p] + 1 for p in own]
    if np.prod(shape, dtype=float) > _MOST_STATES:
        return "there are too many states in which to check the routing"
    grid = np.indices(shape).reshape(len(shape), -1)
    at_hub = view.jobs - grid[: len(most)].sum(axis=0)
    named = grid[len(most) :].sum(axis=0)
    others = sum(view.most_in[p] for p in view.at[hub] if p not in own)
    possible = (
        (at_hub > 0)
        & (at_hub <= view.most_at[hub])
        & (named <= at_hub)
        & (at_hub - named <= others)
    )
    totals = {hub: at_hub, **dict(zip(most, grid, strict=False))}
    by_class = {
        view.classes[view.class_of[p]]: row for p, row in zip(own, grid[len(most) :], strict=True)
    }
    for p in (p for p in view.at[hub] if p in scalings):
        rows = possible & (by_class.get(view.classes[view.class_of[p]], at_hub) > 0)

        def count(leaf: Node, rows: Integers = rows) -> Integers:
            own = at_hub if leaf.value is None else by_class.get(leaf.value, 0 * at_hub)
            counts: Integers = totals[view.index[leaf.value]] if leaf.op == "jobs" else own
            return counts[rows]

        values = np.array(
            [
                tabulate(s.tree, count, view.scope, view.arithmetic).astype(float)
                if isinstance(s, Expression)
                else np.full(rows.sum(), s)
                for s in view.routes[p].values()
            ]
        )
        if not ((values >= 0).all() and (abs(values.sum(axis=0) - 1) <= SUM_IS_FINE).all()):
            return f"those from {view.pair_name(p)} do not sum to 1 in every state"
    return ClassHubRouting(hub, scalings, max(0, view.jobs - sum(most.values())))
