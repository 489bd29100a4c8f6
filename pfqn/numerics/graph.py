"""Searches on graphs that are given as lists of neighbours.

They are written out here because importing scipy would double the start-up time of `pfqn solve`.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterable, Sequence

from pfqn.numerics.budget import timed

Neighbours = Sequence[Iterable[int]]


def reversed_graph(successors: Neighbours) -> list[list[int]]:
    predecessors: list[list[int]] = [[] for _ in successors]
    for node, targets in enumerate(successors):
        for target in targets:
            predecessors[target].append(node)
    return predecessors


def reachable(successors: Neighbours, starts: Iterable[int]) -> dict[int, int]:
    """Each node that can be reached, in breadth-first order, with the node it was reached from."""
    parents = dict.fromkeys(starts, -1)
    queue = list(parents)
    for node in queue:
        for target in successors[node]:
            if target not in parents:
                parents[target] = node
                queue.append(target)
    return parents


def closed_components(successors: Neighbours) -> list[list[int]]:
    """The strongly connected components that no arc leaves."""
    predecessors = reversed_graph(successors)
    # The last root of a sweep of backward searches lies in a closed component, and so does
    # each earlier root that cannot reach a component already found.
    seen: set[int] = set()
    roots = []
    for node in range(len(successors)):
        if node not in seen:
            roots.append(node)
            _flood(predecessors, [node], seen)
    seen.clear()
    components = []
    for root in reversed(roots):
        if root not in seen:
            components.append(sorted(reachable(successors, [root])))
            _flood(predecessors, [root], seen)
    return sorted(components)


def _flood(neighbours: Neighbours, stack: list[int], seen: set[int]) -> None:
    seen.update(stack)
    while stack:
        for other in neighbours[stack.pop()]:
            if other not in seen:
                seen.add(other)
                stack.append(other)


def lightest_cycle(successors: Neighbours, weights: Sequence[int], limit: int) -> list[int] | None:
    """The cycle of least total node weight, if that is at most `limit`.

    Dijkstra runs from each node in turn. The node is then removed, and with it every node that
    can no longer lie on a cycle, so rings and trees of cycles take linear time.
    """
    outgoing = [set(targets) for targets in successors]
    incoming = [set(sources) for sources in reversed_graph(successors)]

    def remove(stack: list[int]) -> None:
        while stack:
            node = stack.pop()
            for near, far in ((outgoing, incoming), (incoming, outgoing)):
                while near[node]:
                    other = near[node].pop()
                    far[other].discard(node)
                    if not far[other]:
                        stack.append(other)

    nodes = range(len(successors))
    remove([i for i in nodes if weights[i] > limit or not (outgoing[i] and incoming[i])])
    best = None
    for start in timed(sorted(nodes, key=lambda i: -len(outgoing[i]))):
        parents: dict[int, int] = {}
        heap = [(weights[start], start, -1)] if outgoing[start] else []
        while heap and heap[0][0] <= limit:
            weight, node, parent = heapq.heappop(heap)
            if node in parents:
                continue
            parents[node] = parent
            if start in outgoing[node]:
                best, limit = [node], weight - 1
                while best[-1] != start:
                    best.append(parents[best[-1]])
                best.reverse()
                break
            for target in outgoing[node]:
                heapq.heappush(heap, (weight + weights[target], target, node))
        remove([start])
    return best
