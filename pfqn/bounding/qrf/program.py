"""The linear equations that the marginals of pairs of stations meet.

In each context, a pair's marginal sums to each station's own, and given one station's state the
others hold the rest of the jobs. The flow into each state of a station equals the flow out, and so
does that of each list of blocked jobs. These imply Theorems 4.1 to 4.5 and Table II of the paper.
Marginals that a symmetry makes equal share their unknowns, which keeps every optimum.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
from scipy import sparse

from pfqn.bounding.qrf.model import INSTEAD, Context, Model
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.results.measures import LINEAR, TOTALS, linear_measures, sharing

_BYTES_PER_UNKNOWN = 4000


class Program:
    """`matrix` x = `sums`, with x ≥ 0. The unknowns from each of `starts` to the next sum to at
    most 1. `copies` counts those that each stands for, and `is_pair` marks those of two stations.
    """

    def __init__(self, model: Model) -> None:
        self.model, self.size, self.starts = model, 0, [0]
        self._blocks: dict[Hashable, Integers] = {}
        self._limits: dict[Context, tuple[Integers, Integers]] = {}
        self._entries: list[tuple[Array, Array, Array]] = []
        self._rows: dict[Hashable, int] = {}
        self._height = 0
        self._costs: dict[tuple[int, str], list[tuple[Array, Array]]] = {}
        self._weights: list[tuple[Integers, float, bool]] = []
        orbits = model.symmetry.orbits
        self.leaders = sorted(set(orbits.tolist()))
        for w in self.leaders:
            self._add_station(w, int((orbits == w).sum()))
        for lists in {model.canonical(c._replace(full=()))[0] for c in model.contexts if c.lists}:
            self._row(("list", lists), 1)
        for context in model.contexts if len(model.contexts) > 1 else ():
            self._add_lists(context)
        rows, columns, values = (np.concatenate(own) for own in zip(*self._entries, strict=True))
        matrix = sparse.csr_array((values, (rows, columns)), (self._height, self.size))
        sums = np.zeros(self._height)
        sums[[row for key, row in self._rows.items() if key[0] == "one"]] = 1  # type: ignore[index]
        # What cancelled to rounding was meant to be zero; `magnitudes` bounds what that costs.
        magnitudes = sparse.csr_array((abs(values), (rows, columns)), matrix.shape)
        matrix = matrix.multiply(abs(matrix) > 1e-14 * magnitudes).tocsr()
        scales = abs(matrix).max(axis=1).toarray().ravel()
        used = np.flatnonzero(scales)
        scaling = sparse.diags_array(1 / scales[used])
        self.matrix, self.magnitudes = (scaling @ matrix[used]).tocsc(), scaling @ magnitudes[used]
        self.sums = sums[used] / scales[used]
        self.copies, self.is_pair = np.zeros(self.size), np.zeros(self.size, dtype=bool)
        for unknowns, weight, is_pair in self._weights:
            np.add.at(self.copies, unknowns, weight)
            self.is_pair[unknowns] = is_pair

    def unknowns(self, context: Context, *stations: int) -> Integers:
        """By the state of each of one or two stations; -1 where the marginal must be 0."""
        key = self.model.canonical(context, *stations)
        other = self.model.canonical(context, *stations[::-1])
        if other < key:
            return self._block(*other, False).T
        return self._block(*key, len(stations) == 2 and key == other)

    def _block(self, context: Context, stations: tuple[int, ...], mirrored: bool) -> Integers:
        if (context, stations) not in self._blocks:
            model = self.model
            if context not in self._limits:
                self._limits[context] = model.limits(context)
            (low, high), own = self._limits[context], list(stations)
            cells = np.prod([len(model.queues[i].jobs) for i in stations], dtype=float)
            model.view.budget.require(
                _BYTES_PER_UNKNOWN * (self.size + cells / 4), "The linear program of QRF", INSTEAD
            )
            model.view.budget.check_time("Assembling the linear program")
            jobs = np.meshgrid(*(model.queues[i].jobs for i in stations), indexing="ij")
            rest = model.view.jobs - np.sum(jobs, axis=0)
            possible = (rest >= low.sum() - low[own].sum()) & (rest <= high.sum() - high[own].sum())
            for i, counts in zip(stations, jobs, strict=True):
                possible &= (counts >= low[i]) & (counts <= high[i])
            possible = np.triu(possible) if mirrored else possible
            numbers = np.where(
                possible, self.size + np.cumsum(possible).reshape(possible.shape) - 1, -1
            )
            self._blocks[context, stations] = (
                np.maximum(numbers, numbers.T) if mirrored else numbers
            )
            self.size += int(possible.sum())
            self.starts += [self.size] * bool(possible.any())
        return self._blocks[context, stations]

    def _row(self, key: Hashable, count: int) -> int:
        if key not in self._rows:
            self._rows[key], self._height = self._height, self._height + count
        return self._rows[key]

    def _add(self, rows: Any, unknowns: Integers, values: Any) -> None:
        rows, unknowns, values = np.broadcast_arrays(rows, unknowns, values)
        kept = (unknowns >= 0) & (values != 0)
        self._entries.append((rows[kept], unknowns[kept], values[kept].astype(float)))

    def _cost(self, w: int, total: str, unknowns: Integers, values: Any) -> None:
        kept = unknowns >= 0
        self._costs.setdefault((w, total), []).append(
            (unknowns[kept], np.broadcast_to(values, kept.shape)[kept])
        )

    def total(self, station: int, name: str) -> Array:
        """The linear function that one of a station's totals is."""
        parts = self._costs[int(self.model.symmetry.orbits[station]), name]
        unknowns, weights = (np.concatenate(own) for own in zip(*parts, strict=True))
        return np.bincount(unknowns, weights, self.size)

    def cost(self, station: int, metric: str) -> Array:
        """The same for a measure."""
        name, servers = LINEAR[metric].total, sharing(self.model.view)[station]
        cost: Array = linear_measures({name: self.total(station, name)}, servers)[metric]
        return cost

    def _add_station(self, w: int, orbit: int) -> None:
        model, queue = self.model, self.model.queues[w]
        states = np.arange(len(queue.jobs))
        balance = self._row(("balance", w), len(states)) + states
        for (context, (v,)), times in Counter(
            model.canonical(c, w) for c in model.contexts
        ).items():
            own = self.unknowns(context, v)
            self._weights.append((own[own >= 0], times * orbit, False))
            self._add(self._row(("one", w), 1), own, times)
            self._add_own(context, v, w, balance, times)
            rest = self._row(("rest", context, v), len(states)) + states
            self._add(rest, own, queue.jobs - model.view.jobs)
            partners: dict[Hashable, list[int]] = {}
            for j in (j for j in range(model.size) if j != v):
                partners.setdefault(model.canonical(context, v, j), []).append(j)
            for j, *like in partners.values():
                pair, count = self.unknowns(context, v, j), 1 + len(like)
                self._weights.append((pair[pair >= 0], times * orbit * count / 2, True))
                sums = self._row(("sum", context, v, j), len(states)) + states
                self._add(sums[:, None], pair, 1)
                self._add(sums, own, -1)
                self._add(rest[:, None], pair, count * model.queues[j].jobs)
                self._add_exchange(context, v, j, w, balance, times * count)

    def _speeds(self, context: Context, i: int) -> tuple[Array, Array]:
        """By state: the rate of the station's clock, and that at which services end."""
        queue = self.model.queues[i]
        clock = (self.model.working(context, i) * queue.speeds)[queue.jobs]
        return clock, clock * queue.ending.sum(axis=1)[queue.phase]

    def _flow(
        self,
        balance: Integers,
        i: int,
        unknowns: Integers,
        rates: Array,
        jobs: int,
        phase: Any = None,
    ) -> None:
        """From each state of station i, along the first axis, to the one with these changes."""
        queue, shape = self.model.queues[i], (-1, *[1] * (unknowns.ndim - 1))
        ends = (queue.jobs + jobs) * len(queue.ending) + (queue.phase if phase is None else phase)
        moves = (ends != np.arange(len(ends))) & (ends >= 0) & (ends < len(ends))
        self._add(balance[moves].reshape(shape), unknowns[moves], -rates[moves])
        self._add(balance[ends[moves]].reshape(shape), unknowns[moves], rates[moves])

    def _add_own(self, context: Context, i: int, w: int, balance: Integers, times: int) -> None:
        """Every change of phase, as if no job moved; and the measures, as if none were refused."""
        model, queue, own = self.model, self.model.queues[i], self.unknowns(context, i)
        clock, ending = self._speeds(context, i)
        for phase, rates in enumerate((queue.hidden + queue.ending).T):
            self._flow(balance, i, own, times * clock * rates[queue.phase], 0, phase)
        working, held = model.working(context, i)[queue.jobs], context.held(i)
        totals: list[Any] = [queue.jobs, working + held, working, held, ending, 0]
        for name, value in zip(TOTALS, totals, strict=True):
            self._cost(w, name, own, times * value)

    def _passing(self, context: Context, i: int, j: int) -> tuple[Array, Array]:
        """By the states of i and j, the chance that a finished job moves there, or is refused."""
        model, (here, there) = self.model, (self.model.queues[k].jobs for k in (i, j))
        chance, accepts = model.chance(i, j)[np.ix_(here, there)], model.queues[j].accepts[there]
        return chance * accepts, chance * (1 - accepts)

    def _add_exchange(
        self, context: Context, i: int, j: int, w: int, balance: Integers, times: int
    ) -> None:
        """What the services of i and of j do to the jobs at i."""
        model, queue, pair = self.model, self.model.queues[i], self.unknowns(context, i, j)
        clock, ending = self._speeds(context, i)
        if j in model.routes[i]:
            moving, refused = self._passing(context, i, j)
            if context.released(i)[1] == i:
                for phase, rates in enumerate(queue.ending.T):
                    flows = (times * clock * rates[queue.phase])[:, None] * moving
                    self._flow(balance, i, pair, flows, -1, phase)
                    self._flow(balance, i, pair, -flows, 0, phase)
            if not model.holds[i]:
                wasted = times * model.working(context, i)[queue.jobs, None] * refused
                self._cost(w, "useful", pair, -wasted)
                self._cost(w, "wasted", pair, wasted)
                self._cost(w, "leaving", pair, -times * ending[:, None] * refused)
        ending, last = self._speeds(context, j)[1], context.released(j)[1]
        if last == i:  # a job of i moves up, unless j's own comes to i in its place
            free = (
                k for k in model.routes[j] if k != i and model.limits(context)[0][k] < model.room[k]
            )
            share = sum(model.chance(j, k)[0, 0] for k in free)
            self._flow(balance, i, pair, np.broadcast_to(times * share * ending, pair.shape), -1)
        elif i in model.routes[j]:
            self._flow(balance, i, pair, times * ending * self._passing(context, j, i)[0].T, 1)

    def _add_lists(self, context: Context) -> None:
        model, lists = self.model, context._replace(full=())
        for i, j in ((a, b) for a in range(model.size) for b in model.routes[a]):
            waiting = dict(context.lists)
            changes = {0: lists.released(i)[0]} if i in waiting else {}
            if model.blocks(i, j):
                changes[1] = lists.with_list(j, (*waiting.get(j, ()), i))
            for refused, following in changes.items():
                if ("list", lists) in self._rows or ("list", following) in self._rows:
                    flows = (
                        self._speeds(context, i)[1][:, None] * self._passing(context, i, j)[refused]
                    )
                    for own, sign in ((lists, -1), (following, 1)):
                        if ("list", own) in self._rows:
                            self._add(
                                self._rows["list", own], self.unknowns(context, i, j), sign * flows
                            )
