"""PF3 with classes: a hub sends class r to j with the probability w_jr(n_j) · w_r(hub's counts).

Each expression must visibly be such a product. `w_jr` then weighs like an acceptance at j, and
`w_r` like a rate factor at the hub; whether the classes agree is the question of invariance.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pfqn.catalog.hub_routing import Hub, factors_of, in_terms_of
from pfqn.model.arithmetic import Integers
from pfqn.model.expression import ONE, Expression, Node
from pfqn.model.flows import Flows
from pfqn.model.layout import UNLIMITED
from pfqn.model.places import Allowed, Scaling
from pfqn.model.station_reader import SUM_IS_FINE
from pfqn.model.tabulation import tabulate

if TYPE_CHECKING:
    from pfqn.catalog.form import Subject

_MOST_STATES = 2_000_000


class ClassHubRouting(NamedTuple):
    """`scalings` has w_r for a place of the hub, and w_jr for one on the rim.

    The hub always has at `least` so many jobs.
    """

    hub: int
    scalings: dict[int, Scaling]
    least: int


def hub_routing_of(subject: Subject) -> ClassHubRouting | str:
    places, layout = subject.places, subject.layout
    if not layout.is_closed:
        return "the network is not closed"
    index = int(np.argmax(layout.adaptive))
    scalings = {}
    for p in places.at[index]:
        if not places.is_adaptive(p):
            continue
        hub = Hub(subject, {places.station[q]: share for q, share in places.routes[p].items()})
        shared = set()
        for q in (q for q in places.routes[p] if q != p):
            j = places.station[q]
            if not places.at[j : j + 1] or j == index or not (parts := _split(hub, j)):
                return f"the probability of {places.name(q)} is not written as such a product"
            scalings[q] = _scaling(places.at[j], j, parts[0], places.key(p, "routing"), 0)
            shared.add(parts[1])
        if len(shared) > 1:
            return f"the probabilities from {places.name(p)} read the hub in different ways"
        for tree in shared:
            scalings[p] = _scaling(places.at[index], index, tree, places.key(p, "routing"), 1)
    return _checked(subject.flows, index, scalings)


def _split(hub: Hub, j: int) -> tuple[Node, Node] | None:
    own, shared = [ONE], [ONE]
    jobs = Node("number", value=hub.traffic.scope.value(hub.layout.jobs))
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


def _checked(flows: Flows, hub: int, scalings: dict[int, Scaling]) -> ClassHubRouting | str:
    """Look at the routing in every state: the totals on the rim, and the classes at the hub."""
    places, layout = flows.places, flows.layout
    most = {}
    for j in (j for j in range(layout.size) if j != hub):
        counts = np.arange(min(places.most_at[j], _MOST_STATES) + 1)
        open_to = [
            flows.along(scalings[q], counts) > 0 if q in scalings else counts >= 0
            for q in places.at[j]
        ]
        most[j] = int(np.argmin(np.append(np.any(open_to, axis=0)[:-1], False)))
    shares = (s for p in places.at[hub] for s in places.routes[p].values())
    read = {
        leaf.value
        for s in shares
        if isinstance(s, Expression)
        for leaf in s.state
        if leaf.op == "n"
    }
    own = [p for p in places.at[hub] if places.classes[places.kind[p]] in read]
    shape = [n + 1 for n in most.values()] + [places.most[p] + 1 for p in own]
    if np.prod(shape, dtype=float) > _MOST_STATES:
        return "there are too many states in which to check the routing"
    grid = np.indices(shape).reshape(len(shape), -1)
    at_hub = layout.jobs - grid[: len(most)].sum(axis=0)
    named = grid[len(most) :].sum(axis=0)
    others = sum(places.most[p] for p in places.at[hub] if p not in own)
    possible = (
        (at_hub > 0)
        & (at_hub <= places.most_at[hub])
        & (named <= at_hub)
        & (at_hub - named <= others)
    )
    totals = {hub: at_hub, **dict(zip(most, grid, strict=False))}
    by_class = {
        places.classes[places.kind[p]]: row for p, row in zip(own, grid[len(most) :], strict=True)
    }
    for p in (p for p in places.at[hub] if p in scalings):
        rows = possible & (by_class.get(places.classes[places.kind[p]], at_hub) > 0)

        def count(leaf: Node, rows: Integers = rows) -> Integers:
            own = at_hub if leaf.value is None else by_class.get(leaf.value, 0 * at_hub)
            counts: Integers = totals[layout.index[leaf.value]] if leaf.op == "jobs" else own
            return counts[rows]

        values = np.array(
            [
                tabulate(s.tree, count, flows.scope, flows.arithmetic).astype(float)
                if isinstance(s, Expression)
                else np.full(rows.sum(), s)
                for s in places.routes[p].values()
            ]
        )
        if not ((values >= 0).all() and (abs(values.sum(axis=0) - 1) <= SUM_IS_FINE).all()):
            return f"those from {places.name(p)} do not sum to 1 in every state"
    return ClassHubRouting(hub, scalings, max(0, layout.jobs - sum(most.values())))
