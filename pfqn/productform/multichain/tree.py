"""Tree convolution, for classes that visit few stations.

A subnetwork is an array over the classes that also have jobs outside it. Merging two of them is a
tensor contraction, so opt_einsum chooses the order. A second pass, from the root down, gives each
station the weights of all the others. Nothing is subtracted; underflow is bounded, and rounding is
checked by the constant that each station finds, and by the populations.

Source: Lam and Lien 1983.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.tree import convolve
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, awaited, timed
from pfqn.productform.multichain.problem import (
    TOLERANCE,
    Outpaced,
    Plan,
    Problem,
    Reward,
    Solution,
    Term,
    UncertifiedError,
    by_second,
    log_factorials,
    queue_terms,
    solution_of,
)
from pfqn.productform.multichain.tilting import table_size, tilt

Classes = tuple[int, ...]

_MOST_AXES, _MANY_LEAVES = 30, 500
# An entry that underflows is this much more of G than of its own array, at most.
_LOG_MAGNIFIED = math.log(1e40)
_SECONDS_PER_MERGE, _SECONDS_PER_RUN, _SECONDS_PER_PRODUCT = 4e-5, 8e-9, 3e-10
_SECONDS_PER_ENTRY = 1e-8


class _Tree(NamedTuple):
    """The leaves are the stations, and then the delay of each class that visits one.

    Each of the `merges` makes the next node. `classes` has the axes of every node.
    """

    classes: list[Classes]
    merges: list[tuple[int, int]]


class _Table(NamedTuple):
    """Its weights are `values` · exp(`log_scale`). They were computed at exp(`log_unit`)."""

    classes: Classes
    values: Array
    log_scale: Any
    log_unit: Any


def _leaves(problem: Problem) -> list[Classes]:
    visits = problem.demands > 0
    stations = [tuple(np.flatnonzero(row).tolist()) for row in timed(visits)]
    return stations + [(r,) for r in np.flatnonzero(visits.any(axis=0)).tolist()]


def _tree(leaves: list[Classes], sizes: list[int]) -> _Tree:
    from opt_einsum.paths import greedy

    names = [frozenset(map(str, own)) for own in leaves]
    order = partial(greedy, names, frozenset(), {str(r): size for r, size in enumerate(sizes)})
    path = awaited(order) if len(leaves) > _MANY_LEAVES else order()
    everywhere, inside = Counter(r for own in leaves for r in own), list(map(Counter, leaves))
    tree, waiting = _Tree(list(leaves), []), list(range(len(leaves)))
    for positions in timed(own for own in path if len(own) == 2):
        a, b = (waiting.pop(k) for k in sorted(positions, reverse=True))
        both = inside[a] + inside[b]
        inside.append(Counter({r: n for r, n in both.items() if n < everywhere[r]}))
        waiting.append(len(tree.classes))
        tree.classes.append(tuple(sorted(inside[-1])))
        tree.merges.append((a, b))
    return tree


def plan(
    problem: Problem, terms: Sequence[Term], budget: Budget, best: float
) -> Plan | Outpaced | None:
    leaves, sizes = _leaves(problem), (problem.populations + 1).tolist()
    passes = len(by_second(terms))

    def size(classes: Any) -> float:
        return math.prod(float(sizes[r]) for r in classes)

    if max(map(len, leaves)) > _MOST_AXES:
        return None
    seconds = 2e-3 + 3e-7 * table_size(problem) + 3 * _SECONDS_PER_MERGE * len(leaves) * passes
    seconds += _SECONDS_PER_ENTRY * sum(size(own) * (5 + passes * len(own)) for own in leaves)
    memory = 24 * sum(map(size, leaves)) + 100 * table_size(problem)
    if seconds > best or memory > budget.memory:
        return Outpaced("tree", seconds, memory)
    tree = _tree(leaves, sizes)
    if max(map(len, tree.classes)) > _MOST_AXES:
        return None
    for node, pair in timed(enumerate(tree.merges, len(leaves))):
        a, b, c = (set(tree.classes[k]) for k in (*pair, node))
        shared = sorted(a & b & c)
        products = size(a | b) * math.prod(sizes[r] / 2 + 0.5 for r in shared)
        along = sizes[shared[-1]] / 2 if shared else 1
        parts = sorted(map(size, (a - b, b - a, a & b - c)))
        runs = products / along * (2 / parts[2] + 1 / parts[1])
        work = 3 * _SECONDS_PER_PRODUCT * products + _SECONDS_PER_RUN * runs
        seconds += passes * (work + _SECONDS_PER_ENTRY * (size(a) + size(b) + size(c)))
    entries = list(map(size, tree.classes))
    memory = 24 * sum(entries) + 64 * max(entries) + 100 * table_size(problem)
    return Plan("tree", seconds, memory, lambda _: _solve(problem, terms, tree))


def _scaled(classes: Classes, values: Array, log_unit: Any) -> _Table:
    top = values.max() or 1.0
    return _Table(classes, values / top, log_unit + np.log(np.longdouble(top)), log_unit)


def _from_logs(classes: Classes, logs: Array) -> _Table:
    top = logs.max()
    return _Table(classes, np.exp(np.asarray(logs - top, float)), top, top)


class _Network:
    def __init__(self, problem: Problem, tree: _Tree) -> None:
        self.problem, self.tree, self.watch = problem, tree, Watch()
        self.sizes, self.tilt = (problem.populations + 1).tolist(), tilt(problem)
        self.factorials = log_factorials(problem.jobs)
        stations, leaves = len(problem.demands), len(tree.classes) - len(tree.merges)
        self.totals = [self._outer(own, np.arange) for own in timed(tree.classes[:stations])]
        self.leaves = [self._station(i) for i in timed(range(stations))]
        self.leaves += [self._delay(r) for (r,) in tree.classes[stations:leaves]]

    def _outer(self, classes: Classes, along: Any) -> Array:
        parts = (along(self.sizes[r]) for r in classes)
        return np.asarray(reduce(np.add.outer, parts, np.int64(0)))

    def _powers(self, r: int, base: Any) -> Array:
        """log(base^k / k!)"""
        counts = np.arange(self.sizes[r])
        if not base:
            return np.where(counts > 0, -np.inf, np.longdouble(0))
        logs: Array = counts * np.log(base) - self.factorials[counts]
        return logs

    def _station(self, i: int) -> _Table:
        classes, most = self.tree.classes[i], self.problem.most[i]
        by_total = np.full(self.problem.jobs + 1, -np.inf, np.longdouble)
        by_total[: most + 1] = self.tilt.logs[i][: most + 1] + self.factorials[: most + 1]
        splits = (self._powers(r, self.tilt.shares[i, r]) for r in classes)
        logs = reduce(np.add.outer, splits, np.zeros((), np.longdouble)) + by_total[self.totals[i]]
        return _from_logs(classes, np.asarray(logs))

    def _delay(self, r: int) -> _Table:
        mean = self.tilt.thinking[r]
        return _from_logs((r,), self._powers(r, mean) - mean)

    def _merged(self, left: _Table, right: _Table, kept: Classes) -> _Table:
        """The jobs of a shared class add up: to any number if it is `kept`, and else to all."""
        if left.values.size > right.values.size:  # the kernel's runs lie along the right one
            left, right = right, left
        shared = [r for r in left.classes if r in right.classes and r in kept]
        ended = [r for r in left.classes if r not in kept]
        a, b = ([r for r in own.classes if r in kept and r not in shared] for own in (left, right))

        def arranged(table: _Table, values: Array, *groups: list[int]) -> Array:
            order = [table.classes.index(r) for group in groups for r in group]
            shape = [math.prod(self.sizes[r] for r in group) for group in groups]
            return np.ascontiguousarray(values.transpose(order)).reshape(shape)

        turned = np.flip(right.values, tuple(map(right.classes.index, ended)))
        first = arranged(left, left.values, a, ended, shared)
        second = arranged(right, np.asarray(turned), ended, shared, b)
        out = np.zeros((len(first), *second.shape[1:]))
        convolve(out, first, second, np.array([self.sizes[r] for r in shared] or [1]), self.watch)
        order = a + shared + b
        values = out.reshape([self.sizes[r] for r in order]).transpose(list(map(order.index, kept)))
        return _scaled(kept, values, left.log_scale + right.log_scale)

    def surroundings(self, rewards: Sequence[Reward]) -> tuple[list[_Table], list[_Table], Any]:
        """Each leaf, and all the others together; and the log of the most that underflow costs."""
        tree, inside = self.tree, list(self.leaves)
        for i, values in rewards:
            factors = (values / (values.max() or 1)).astype(float)
            own = inside[i].values * factors[np.minimum(self.totals[i], len(values) - 1)]
            log_unit = inside[i].log_scale + np.log(values.max() or 1)
            inside[i] = _scaled(inside[i].classes, np.asarray(own), log_unit)
        for node, (a, b) in timed(enumerate(tree.merges, len(inside))):
            inside.append(self._merged(inside[a], inside[b], tree.classes[node]))
        outside = {len(inside) - 1: _Table((), np.ones(()), 0, 0)}
        exposure = inside[-1].log_unit
        for a, b in timed(reversed(tree.merges)):
            above = outside.pop(len(inside) - 1)
            inside.pop()
            for own, other in ((a, b), (b, a)):
                outside[own] = rest = self._merged(above, inside[other], tree.classes[own])
                units = inside[own].log_unit + rest.log_scale, inside[own].log_scale + rest.log_unit
                exposure = max(exposure, *units)
        return inside, [outside[k] for k in range(len(inside))], exposure

    def weights(self, own: _Table, rest: _Table, short: int | None, log_unit: Any) -> Array:
        """Those of a leaf's states, if the network is a job of one class `short`."""
        others = np.asarray(np.flip(rest.values))
        if short is not None:
            axis = own.classes.index(short)
            others = np.roll(others, -1, axis)
            np.moveaxis(others, axis, 0)[-1] = 0
        scale = np.exp(own.log_scale + rest.log_scale - log_unit)
        return np.asarray(own.values * others * float(scale))

    def constant(self, inside: list[_Table], outside: list[_Table], exposure: Any) -> Any:
        """The log chance of the populations, on which all leaves must agree."""
        totals = np.array(
            [
                self.weights(*pair, None, exposure).sum()
                for pair in zip(inside, outside, strict=True)
            ]
        )
        agree = abs(totals - totals[0]) < TOLERANCE / 8 * totals[0]
        if not (agree.all() and math.log(totals[0]) > -_LOG_MAGNIFIED):
            raise UncertifiedError
        return exposure + np.log(totals[0])

    def by_jobs(self, i: int, weights: Array) -> Array:
        count = self.problem.most[i] + 1
        return np.bincount(self.totals[i].ravel(), weights.ravel(), count)[:count]


def _solve(problem: Problem, asked: Sequence[Term], tree: _Tree) -> Solution:
    network, terms = _Network(problem, tree), [*queue_terms(problem), *asked]
    factors, stations = network.tilt.factors, len(problem.demands)
    means = np.zeros((len(terms), len(factors)), np.longdouble)
    # A class that visits no queue is not in the tree.
    alone = np.flatnonzero(~problem.demands.any(axis=0))
    throughputs = np.zeros(len(factors), np.longdouble)
    throughputs[alone] = problem.populations[alone] / problem.think[alone]
    for second, positions in by_second(terms):
        inside, outside, exposure = network.surroundings([second] if second else [])
        if not second:
            log_chance = network.constant(inside, outside, exposure)
            for own, rest in zip(inside[stations:], outside[stations:], strict=True):
                (r,) = own.classes
                throughputs[r] = factors[r] * network.weights(own, rest, r, log_chance).sum()
        elif exposure - np.log(second.values.max() or 1) - log_chance > _LOG_MAGNIFIED:
            raise UncertifiedError
        for i in timed({terms[k].first.station for k in positions}):
            asking = [k for k in positions if terms[k].first.station == i]
            rewards = np.array([terms[k].first.values for k in asking])
            for r in timed(inside[i].classes):
                weights = network.weights(inside[i], outside[i], r, log_chance)
                means[asking, r] = factors[r] * (rewards @ network.by_jobs(i, weights))
    mean, jobs = network.tilt.thinking[alone], problem.populations[alone]
    log_chance += (jobs * np.log(mean) - mean - network.factorials[jobs]).sum()
    widest = max(map(len, tree.classes))
    note = f"{len(tree.merges):,} merges, with at most {widest} of the classes open at once"
    return solution_of(problem, network.tilt.log_scale + log_chance, throughputs, means, note)


def marginal(problem: Problem, station: int, rewards: Sequence[Reward]) -> Array:
    """The mean of the rewards' product, split by the jobs at one station."""
    network = _Network(problem, _tree(_leaves(problem), (problem.populations + 1).tolist()))
    inside, outside, exposure = network.surroundings([])
    log_chance = network.constant(inside, outside, exposure)
    if rewards:
        inside, outside, _ = network.surroundings(rewards)
    weights = network.weights(inside[station], outside[station], None, log_chance)
    return network.by_jobs(station, weights)
