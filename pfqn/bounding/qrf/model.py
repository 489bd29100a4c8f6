"""A closed network as QRF sees it: each station's own states, and the lists of blocked jobs."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.start import first_counts
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.model.expressions.parser import Expression, Node
from pfqn.model.expressions.tabulation import tabulate
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.structure.deadlock import certain_deadlock, may_deadlock
from pfqn.structure.symmetry import Symmetry, find_symmetry
from pfqn.structure.view import View

_MOST_CONTEXTS = 20_000
_MOST_PAIRS = 2_000_000
INSTEAD = "Use the method decomposition or simulation."


class Context(NamedTuple):
    """The blocked jobs as (destination, senders in order), and the stations known to be full."""

    lists: tuple[tuple[int, tuple[int, ...]], ...] = ()
    full: tuple[int, ...] = ()

    def held(self, i: int) -> int:
        return sum(senders.count(i) for _, senders in self.lists)

    def with_list(self, j: int, senders: tuple[int, ...]) -> Context:
        lists = dict(self.lists) | {j: senders}
        return self._replace(lists=tuple(sorted(item for item in lists.items() if item[1])))

    def released(self, i: int) -> tuple[Context, int]:
        """Once a job has left i and blocked ones have moved up; and the station with one fewer."""
        context = self
        while senders := dict(context.lists).get(i):
            context, i = context.with_list(i, senders[1:]), senders[0]
        return context, i


class Queue(NamedTuple):
    """A state is jobs · phases + phase. `speeds` and `accepts` are by the number of jobs."""

    jobs: Integers
    phase: Integers
    hidden: Array
    ending: Array
    speeds: Array
    accepts: Array


class Model:
    def __init__(self, view: View) -> None:
        _require_supported(view)
        self.view, self.size = (view, view.size)
        self.quantities = Quantities(self.view, float)
        self.room, self.most = view.room.tolist(), view.most.tolist()
        self.holds = view.uses(Blocking.BAS).tolist()
        view.budget.require(200.0 * sum(self.most), "The stations' own states", INSTEAD)
        self.queues = [self._queue(i) for i in range(self.size)]
        self.routes = [[j for j in route if j != i] for i, route in enumerate(self.view.routes)]
        self._chances: dict[tuple[int, int], Array] = {}
        # A job that leaves one of these lets a blocked one in, so a third station is involved.
        self.waited_for = {j for i in range(self.size) for j in self.routes[i] if self.blocks(i, j)}
        self.watched = {
            j for i in self.waited_for for j in self.routes[i] if self.room[j] < view.jobs
        }
        for i in np.flatnonzero(view.adaptive):
            self._check_routing(int(i))
        if any(
            view.refuses_at_random[self.routes[i]].any() or view.adaptive[i]
            for i in self.waited_for
        ):
            raise NotApplicableError(
                "QRF needs fixed routing, and no random refusals, where jobs wait under BAS."
            )

    def blocks(self, i: int, j: int) -> bool:
        if self.holds[i] and self.view.refuses_at_random[j]:
            raise self.quantities.random_refusal(i, j)
        return bool(self.holds[i] and self.room[j] < self.view.jobs)

    def _queue(self, i: int) -> Queue:
        service, station = self.quantities.services[i], self.view.stations[i]
        ending = np.array(service.ending)
        if service.is_per_job:
            if min(self.view.servers[i], self.most[i]) > 1 or (
                station.discipline in (Discipline.PS, Discipline.LCFS_PR) and self.most[i] > 1
            ):
                raise NotApplicableError(
                    f"QRF needs one job at a time in the phases of {self.view.names[i]}."
                )
            ending = ending * np.array(service.start)
        counts = np.arange(self.most[i] + 1)
        speeds, accepts = np.ones(len(counts)), (counts < self.room[i]).astype(float)
        for values, scalings, reached in (
            (speeds, self.view.speed(i), counts > 0),
            (accepts, self.view.filters[i], counts < self.most[i]),
        ):
            for scaling in scalings:
                self.view.require_in_range(
                    scaling, own := self.view.along(scaling, counts), counts, reached
                )
                values *= np.where(reached, own, 0).astype(float)
        jobs, phase = np.divmod(np.arange(len(counts) * service.size), service.size)
        return Queue(jobs, phase, np.array(service.hidden), ending, speeds, accepts)

    def _check_routing(self, i: int) -> None:
        names = self.view.names
        for j in self.routes[i]:
            share = self.view.routes[i][j]
            if isinstance(share, Expression) and any(
                leaf.op == "jobs" and leaf.value not in (names[i], names[j]) for leaf in share.state
            ):
                raise NotApplicableError(
                    f"For QRF, routing from {names[i]} to {names[j]} may read only those two."
                )
        counts = list(first_counts(self.view))
        if counts[i]:
            for j, chance in self.quantities.routing(i, counts).items():
                if j != i and abs(self._chance(i, j)[counts[i], counts[j]] - chance) > 1e-12:
                    raise NotApplicableError(
                        f"For QRF, the routing of {names[i]} must sum to exactly 1."
                    )

    def chance(self, i: int, j: int) -> Array:
        if (i, j) not in self._chances:
            self._chances[i, j] = self._chance(i, j)
        return self._chances[i, j]

    def _chance(self, i: int, j: int) -> Array:
        """p_ij by the jobs at i and at j."""
        shape, share = (self.most[i] + 1, self.most[j] + 1), self.view.routes[i].get(j, 0)
        if not self.view.adaptive[i]:
            return np.broadcast_to(self.quantities.routing(i, ()).get(j, 0.0), shape)
        if not isinstance(share, Expression):
            return np.broadcast_to(float(share), shape)
        here, there = np.indices(shape).reshape(2, -1)

        def count(leaf: Node) -> Integers:
            counts: Integers = (
                there if leaf.op == "jobs" and leaf.value == self.view.names[j] else here
            )
            return counts

        values = tabulate(share.tree, count, self.view.scope, self.view.arithmetic).astype(float)
        return np.asarray(np.clip(np.nan_to_num(values), 0, 1)).reshape(shape)

    def working(self, context: Context, i: int) -> Array:
        """The servers that are not blocked, by the number of jobs."""
        busy = np.minimum(np.arange(self.most[i] + 1), self.view.servers[i])
        return np.asarray(np.maximum(busy - context.held(i), 0))

    def limits(self, context: Context) -> tuple[Integers, Integers]:
        """The fewest and the most jobs at each station."""
        low, high = np.zeros(self.size, np.int64), self.view.most.copy()
        high[[j for j in self.watched if j not in context.full]] -= 1
        for _, senders in context.lists:
            np.add.at(low, list(senders), 1)
        for j in (*context.full, *dict(context.lists)):
            low[j] = self.room[j]
        return low, high

    @cached_property
    def contexts(self) -> list[Context]:
        """Lists of blocked jobs grow factorially, so they are counted as they are made."""
        lists, jobs = [Context()], self.view.jobs
        arcs = [(i, j) for i in range(self.size) for j in self.routes[i] if self.blocks(i, j)]
        seen, most = (
            set(lists),
            min(_MOST_CONTEXTS, _MOST_PAIRS // self.size**2) >> len(self.watched),
        )
        for context in lists:
            for i, j in arcs:
                longer = context.with_list(j, (*dict(context.lists).get(j, ()), i))
                fits = longer.held(i) <= min(self.view.servers[i], self.most[i])
                if fits and longer not in seen and self.limits(longer)[0].sum() <= jobs:
                    seen.add(longer)
                    lists.append(longer)
            if len(lists) > most:
                raise TooLargeError(
                    f"QRF would need more than {most:,} lists of blocked jobs, "
                    f"or too many pairs of stations.\n  {INSTEAD}"
                )
        sets = list(product(*(((), (j,)) for j in sorted(self.watched))))
        contexts = (own._replace(full=sum(full, ())) for own in lists for full in sets)
        return [
            c
            for c in contexts
            if ((ends := self.limits(c))[0] <= ends[1]).all()
            and ends[0].sum() <= jobs <= ends[1].sum()
        ]

    @cached_property
    def symmetry(self) -> Symmetry:
        colours: list[Any] = [
            (
                self.room[i],
                self.holds[i],
                int(self.view.servers[i]),
                *(own.tobytes() for own in queue[2:]),
            )
            for i, queue in enumerate(self.queues)
        ]
        found = None
        if not self.view.adaptive.any():
            found = find_symmetry(
                colours, [self.quantities.routing(i, ()) for i in range(self.size)]
            )
        return found or Symmetry([], np.arange(self.size)[None])

    def canonical(self, context: Context, *stations: int) -> tuple[Context, tuple[int, ...]]:
        """One of the contexts and stations that a symmetry makes of these."""
        twins, images = self.symmetry
        if not twins and len(images) == 1:
            return context, stations
        listed = (k for j, senders in context.lists for k in (j, *senders))
        named = list(dict.fromkeys((*stations, *listed, *context.full)))
        found = []
        for image in images[:, named].tolist():
            free = {own[0]: iter(own) for own in twins}
            to = {
                i: next(free[self._kinds[k]]) if self._kinds[k] in free else k
                for i, k in zip(named, image, strict=True)
            }
            lists = tuple(sorted((to[j], tuple(to[i] for i in own)) for j, own in context.lists))
            found.append(
                (
                    tuple(to[i] for i in stations),
                    Context(lists, tuple(sorted(to[j] for j in context.full))),
                )
            )
        own, moved = min(found)
        return moved, own

    @cached_property
    def _kinds(self) -> list[int]:
        kinds: list[int] = self.symmetry.kinds.tolist()
        return kinds


def _require_supported(view: View) -> None:
    if (
        not (not view.has_classes and view.is_closed and view.size > 1 and view.jobs)
        or view.regions
    ):
        raise NotApplicableError(
            "QRF needs one closed class on two stations or more, and no regions."
        )
    others = view.refusable & ~view.uses(Blocking.BAS, Blocking.RS_RD)
    if (others := others | view.server_not_occupied).any():
        raise NotApplicableError(
            f"QRF needs BAS or RS-RD, or an equivalent; not what {view.named(others)} has."
        )
    if (view.adaptive & view.uses(Blocking.BBS_SO, Blocking.BBS_SNO)).any():
        raise NotApplicableError("QRF needs routing that reads the state when a job moves.")
    if deadlock := certain_deadlock(view):
        raise deadlock.error(view)
    unswapped = View(replace(view.network, deadlock="error"))
    if certain_deadlock(unswapped) or (may_deadlock(unswapped) and not _always_moves(unswapped)):
        raise NotApplicableError("QRF needs a network that is sure not to deadlock, nor to swap.")


def _always_moves(view: View) -> bool:
    """Stations that draw again get stuck only together with all of their destinations."""
    if view.adaptive.any():
        return False
    stuck = view.room < view.jobs
    for _ in view.names:
        free = view.any_arc(view.moves & ~stuck[view.targets])
        stuck = stuck & ~(free & ~view.uses(Blocking.BAS))
    return not (stuck & ~view.uses(Blocking.BAS)).any()
