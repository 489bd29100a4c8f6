"""Deciding whether a hub's routing is p_j = w_j(n_j) · w(T), where T is the jobs on the rim.

There are two proofs. If each expression is visibly a product of such parts, only those parts
need a table, at any size. Otherwise every state is examined, which needs a small network.
"""

from __future__ import annotations

from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pfqn.errors import listing
from pfqn.model.expressions.curves import Table
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.expressions.parser import ONE, Expression, ExpressionError, Node, Value
from pfqn.model.expressions.tabulation import tabulate
from pfqn.model.station_reader import SUM_IS_FINE
from pfqn.numerics.budget import timed
from pfqn.structure.view import View, finding

MOST_EVALUATIONS = 200_000
_WITHIN = 1e-13

# A constant, and the coefficient of each station's job count.
Linear = tuple[Fraction, dict[int, Fraction]]


class Separation(NamedTuple):
    """w over T and each w_j over n_j, with the most jobs that the routing lets onto the rim.

    If `halts`, w is zero at `most_on_rim`, which is one past the end of its table.
    """

    shared: Table
    own: dict[int, Table]
    most: dict[int, int]
    most_on_rim: int
    halts: bool = False

    def stopped(self, by_hub_jobs: Table, population: int) -> Table:
        """w by the jobs at the hub, with its zero."""
        if not self.halts:
            return by_hub_jobs
        values = np.concatenate([by_hub_jobs.values[:1] * 0, by_hub_jobs.values])
        return Table(values, population - self.most_on_rim)


@finding
def separate(view: View) -> Separation | str:
    """The factors, or the reason why there are none."""
    arcs = np.flatnonzero(view.senders == np.argmax(view.adaptive))
    hub = Hub(view, {int(view.targets[arc]): view.shares[arc] for arc in arcs})
    return _by_structure(hub) or _by_states(hub)


class Hub:
    """The station whose routing reads the state, with its `shares` by destination."""

    def __init__(self, view: View, shares: dict[int, Value]) -> None:
        self.view = view
        self.index = int(np.argmax(view.adaptive))
        self.rim = [j for j in range(view.size) if j != self.index]
        self.trees: dict[int, Node] = {}
        for target, share in shares.items():
            if not isinstance(share, Expression):
                tree = Node("number", value=view.scope.value(share))
            elif missing := share.names - view.scope.values.keys():
                raise UnboundParameterError(min(missing))
            else:
                tree = share.tree
            self.trees[target] = tree

    def station(self, leaf: Node) -> int:
        return self.index if leaf.op == "n" else self.view.index[leaf.value]

    def probabilities(self, state: tuple[int, ...]) -> dict[int, Fraction]:
        """Raises `ExpressionError` unless they are probabilities that sum to 1."""
        shares = {
            j: self.view.scope.evaluate(tree, lambda leaf: state[self.station(leaf)])
            for j, tree in self.trees.items()
        }
        total = sum(shares.values())
        if min(shares.values()) < 0:
            raise ExpressionError("a probability is negative.", "Wrap it in max(0, ...).")
        if abs(total - 1) > SUM_IS_FINE:
            cause = f"the probabilities sum to {float(min(total, 1e300)):.10g}."
            raise ExpressionError(cause, "They must sum to 1 in every state.")
        return {j: share / total for j, share in shares.items()}

    def describe(self, state: tuple[int, ...]) -> str:
        return listing([f"{name} = {n}" for name, n in zip(self.view.names, state, strict=True)])


def _by_structure(hub: Hub) -> Separation | None:
    view = hub.view
    arithmetic, jobs = view.arithmetic, view.jobs
    parts = {j: _split(hub, j) for j in hub.rim}
    if hub.index in hub.trees or jobs == 0 or None in parts.values():
        return None
    size = 8 * arithmetic.bytes_per_number * (int(view.most[hub.rim].sum()) + jobs)
    view.budget.require(size, "Tabulating the routing")
    table = partial(tabulate, scope=view.scope, arithmetic=arithmetic)
    own, most, shared_trees = {}, {}, {}
    for j, part in parts.items():
        assert part is not None
        values = table(part[0], np.arange(min(view.room[j], jobs - 1) + 1))
        positive = np.append(values > 0, False)
        end = int(np.argmin(positive))
        if end == 0 or (end < len(values) and values[end] != 0):
            return None
        own[j], most[j], shared_trees[j] = values[: end + 1], min(end, int(view.room[j])), part[1]
    if jobs >= sum(most.values()) + view.room[hub.index]:
        return None
    totals = np.arange(max(0, jobs - view.room[hub.index]), min(jobs - 1, sum(most.values())) + 1)
    tables = {tree: table(tree, totals) for tree in set(shared_trees.values())}
    shared = tables[shared_trees[hub.rim[0]]]
    if not all((values > 0).all() for values in tables.values()):
        return None
    for j in hub.rim:
        scale = tables[shared_trees[j]] / shared
        if not _near(scale, scale[0], scale[0]):
            return None
        own[j] = own[j] * scale[0]
    # The shares sum to 1 in every state if the w_j are lines of one slope, and 1/w is their sum.
    longest = max(own.values(), key=len)
    slope = (longest[-1] - longest[0]) / max(1, len(longest) - 1)
    if not all(_near(w, w[0] + slope * np.arange(len(w)), w.max()) for w in own.values()):
        return None
    start = sum(w[0] for w in own.values())
    if not _near(1 / shared, start + slope * totals, start + abs(slope) * totals):
        return None
    tabled = {j: Table(values) for j, values in own.items()}
    return Separation(Table(shared, int(totals[0])), tabled, most, min(jobs, sum(most.values())))


def _near(values: Any, wanted: Any, scale: Any) -> bool:
    return bool((abs(values - wanted) <= _WITHIN * scale).all())


def _split(hub: Hub, j: int) -> tuple[Node, Node] | None:
    """The parts of p_j that depend on n_j and on T, each as a function of `n`."""
    own, shared = [ONE], [ONE]
    for factor in factors_of(hub.trees[j]):
        if part := in_terms_of(hub, factor, j):
            own.append(part)
        elif part := in_terms_of(hub, factor, None):
            shared.append(part)
        else:
            return None
    return Node("mul", tuple(own)), Node("mul", tuple(shared))


def factors_of(tree: Node) -> Iterator[Node]:
    if tree.op == "mul":
        for arg in tree.args:
            yield from factors_of(arg)
    else:
        yield tree


def in_terms_of(hub: Hub, tree: Node, j: int | None) -> Node | None:
    """The tree as a function of n_j alone, or with no j, of T alone."""
    if all(leaf.op in ("number", "name") for leaf in tree.leaves()):
        return tree
    linear = _linear(hub, tree)
    if linear is None:
        args = [in_terms_of(hub, arg, j) for arg in tree.args]
        known = tuple(arg for arg in args if arg is not None)
        return tree._replace(args=known) if len(known) == len(args) else None
    constant, slopes = linear[0], {k: slope for k, slope in linear[1].items() if slope}
    at_hub = slopes.pop(hub.index, Fraction(0))  # the hub holds N - T
    if j is not None and not at_hub and slopes.keys() <= {j}:
        slope = slopes.get(j, Fraction(0))
    elif j is None and len(slopes) in (0, len(hub.rim)) and len(set(slopes.values())) <= 1:
        slope = next(iter(slopes.values()), Fraction(0)) - at_hub
    else:
        return None
    term = Node("mul", (Node("number", value=slope), Node("n")))
    return Node("add", (Node("number", value=constant + at_hub * hub.view.jobs), term))


def _linear(hub: Hub, tree: Node) -> Linear | None:
    if tree.op in ("n", "jobs"):
        return Fraction(0), {hub.station(tree): Fraction(1)}
    if all(leaf.op in ("number", "name") for leaf in tree.leaves()):
        try:
            return hub.view.scope.evaluate(tree), {}
        except ExpressionError:
            return None
    if tree.op not in ("add", "neg", "mul"):
        return None
    parts = [part for arg in tree.args if (part := _linear(hub, arg)) is not None]
    varying = [part for part in parts if part[1]]
    if len(parts) < len(tree.args) or (tree.op == "mul" and len(varying) > 1):
        return None
    scale = Fraction(-1 if tree.op == "neg" else 1)
    if tree.op == "mul":
        for constant, _ in (part for part in parts if not part[1]):
            scale *= constant
        parts = varying
    slopes: dict[int, Fraction] = {}
    for _, own in parts:
        for station, slope in own.items():
            slopes[station] = slopes.get(station, 0) + scale * slope
    return scale * sum(constant for constant, _ in parts), slopes


def _by_states(hub: Hub) -> Separation | str:
    view = hub.view
    start = _first_state(hub)
    if isinstance(start, str):
        return start
    seen, queue = {start}, [start]
    # p_j by (j, n_j, T), and a state in which it was seen
    shares: dict[tuple[int, int, int], tuple[Fraction, tuple[int, ...]]] = {}
    for state in timed(queue):
        if len(queue) * len(hub.rim) > MOST_EVALUATIONS:
            return (
                "there are too many states to examine; write each probability as a product of "
                "a function of jobs[STATION] and a function of n"
            )
        moves = []
        if state[hub.index] < view.room[hub.index]:
            moves = [(j, hub.index) for j in hub.rim if state[j]]
        for j, share in _shares(hub, state).items():
            first, other = shares.setdefault(
                (j, state[j], view.jobs - state[hub.index]), (share, state)
            )
            if abs(first - share) > _WITHIN * share:
                return (
                    f"the probability of {view.names[j]} differs between "
                    f"({hub.describe(other)}) and ({hub.describe(state)})"
                )
            if share and state[j] < view.room[j]:
                moves.append((hub.index, j))
        if not moves and view.jobs:
            return f"no job can move in the state ({hub.describe(state)})"
        for following in {_moved(state, *move) for move in moves} - seen:
            seen.add(following)
            queue.append(following)
    most = {j: max(state[j] for state in queue) for j in hub.rim}
    return _fitted(hub, shares, most, view.jobs - min(state[hub.index] for state in queue))


def _shares(hub: Hub, state: tuple[int, ...]) -> dict[int, Fraction]:
    if not state[hub.index]:
        return {}
    try:
        shares = hub.probabilities(state)
    except ExpressionError as error:
        key = f"stations.{hub.view.names[hub.index]}.routing"
        cause = f"in the state ({hub.describe(state)}), {error.cause}"
        raise hub.view.error(key, cause, error.fix) from None
    return {j: shares[j] for j in hub.rim}


def _moved(state: tuple[int, ...], sender: int, target: int) -> tuple[int, ...]:
    counts = list(state)
    counts[sender] -= 1
    counts[target] += 1
    return tuple(counts)


def _first_state(hub: Hub) -> tuple[int, ...] | str:
    """Start with every job at the hub, and let out as many as it cannot hold."""
    view = hub.view
    state = tuple(view.jobs * (i == hub.index) for i in range(view.size))
    if (view.jobs - view.room[hub.index]) * len(hub.rim) > MOST_EVALUATIONS:
        return "there are too many jobs to examine the routing state by state"
    while state[hub.index] > view.room[hub.index]:
        try:
            shares = hub.probabilities(state)
            open_to = [j for j in hub.rim if shares[j] and state[j] < view.room[j]]
        except ExpressionError:  # the network is never in this state, so that is no fault
            open_to = [j for j in hub.rim if state[j] < view.room[j]]
        if not open_to:
            return f"the routing lets no more jobs leave the state ({hub.describe(state)})"
        state = _moved(state, hub.index, min(open_to, key=state.__getitem__))
    return state


def _fitted(
    hub: Hub,
    shares: dict[tuple[int, int, int], tuple[Fraction, tuple[int, ...]]],
    most: dict[int, int],
    most_on_rim: int,
) -> Separation | str:
    """Read w and the w_j off a spanning forest of the observations, and test them on the rest."""
    links: dict[Any, list[tuple[Any, Fraction]]] = {}
    for (j, count, total), (share, _) in shares.items():
        if share:
            links.setdefault(total, []).append(((j, count), share))
            links.setdefault((j, count), []).append((total, share))
    value: dict[Any, Fraction] = {}
    for root in links:
        queue = [] if root in value else [root]
        value.setdefault(root, Fraction(1))
        for node in queue:
            for other, share in links[node]:
                if other not in value:
                    value[other] = share / value[node]
                    queue.append(other)
    for (j, count, total), (share, state) in shares.items():
        if share:
            fits = abs(value[j, count] * value[total] - share) <= _WITHIN * share
        else:  # only a factor that is zero, at the end of its range, can explain this
            fits = (count == most[j] and (j, count) not in value) or (
                total == most_on_rim and total not in value
            )
        if not fits:
            name = hub.view.names[j]
            return f"the probability of {name} does not factor in the state ({hub.describe(state)})"

    array = hub.view.arithmetic.array
    halts = most_on_rim not in value
    totals = range(max(1, most_on_rim + (not halts)))
    own = {
        j: Table(array([value.get((j, k), Fraction(k < most[j])) for k in range(most[j] + 1)]))
        for j in hub.rim
    }
    shared = Table(array([value.get(total, Fraction(1)) for total in totals]))
    return Separation(shared, own, most, most_on_rim, halts and most_on_rim > 0)
