"""The moves of a network of any size, as expressions in its job counts.

The dynamics are asked in one state, with an unknown in the place of each rate factor, acceptance
and routing probability. Each unknown is then replaced by its expression in any state.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import sympy

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.rules import Dynamics
from pfqn.dynamics.state import Counts, Job, Line, State
from pfqn.model.expressions.curves import Curve
from pfqn.model.expressions.evaluation import EXACT
from pfqn.model.expressions.parser import ONE, Node, Value
from pfqn.model.expressions.trees import (
    ZERO,
    all_of,
    applied,
    named,
    over,
    product_of,
    substituted,
    sum_of,
    tree_of,
)
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import KEEPS_DESTINATION, Blocking, Discipline
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.symbolic.families.evaluation import UNKNOWN
from pfqn.symbolic.families.family import Rule
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.translation import from_sympy

# An expression for the jobs at each pair.
Jobs = Sequence[Node]


class Expressions:
    """`values` has each parameter in the family's variables, and `rooms` each finite capacity.

    With `free`, each curve is a positive function about which nothing is known. A station serves
    no more jobs than its entry in `served`, and takes more only from senders that use BAS.
    """

    def __init__(
        self,
        setting: Setting,
        values: Mapping[str, Node],
        rooms: Mapping[int, Node],
        mechanisms: Sequence[Blocking | None],
        served: Mapping[int, Node],
        free: bool = False,
    ) -> None:
        self.setting, self.view, self.sizes = setting, setting.view, setting.sizes
        self.values, self.rooms, self.mechanisms = values, rooms, mechanisms
        self.served, self.free = served, free
        self.jobs = [named(count) for count in self.sizes.counts]

    def constant(self, value: Any) -> Node:
        """From sympy."""
        return substituted(from_sympy(value), self.values)

    def shifted(self, steps: Mapping[int, int]) -> Jobs:
        return [sum_of([own, steps.get(p, 0)]) for p, own in enumerate(self.jobs)]

    def total(self, jobs: Jobs, members: Iterable[int] | Mapping[int, int]) -> Node:
        places = members if isinstance(members, Mapping) else dict.fromkeys(members, 1)
        return sum_of(product_of([size, jobs[p]]) for p, size in places.items())

    def read(self, value: Value | Node, jobs: Jobs, members: Sequence[int], i: int | None) -> Node:
        def convert(node: Node) -> Node:
            if node.op in ("n", "jobs"):
                return self.total(jobs, self.view.counted(node, tuple(members), i))
            if node.op == "name":
                return self.values.get(node.value, node)
            return Node(node.op, tuple(map(convert, node.args)), node.value)

        return convert(tree_of(value))

    def curve(
        self, curve: Curve | None, first: int, jobs: Jobs, members: Sequence[int], i: int | None
    ) -> Node:
        """A list is halved, so that a long one is not nested deeply."""
        if not curve or not (half := len(curve) // 2):
            return self.read(curve[0], jobs, members, i) if curve else ONE
        parts = (curve[:half], first), (curve[half:], first + half)
        test = applied("<", self.total(jobs, members), first + half)
        return applied("if", test, *(self.curve(*own, jobs, members, i) for own in parts))

    def _unknown(self, name: str, jobs: Jobs, members: Iterable[int]) -> Node:
        return Node(UNKNOWN, (self.total(jobs, members),), name)

    def work(self, p: int, jobs: Jobs) -> Node:
        """The servers that work on a pair's jobs, times the rate factor."""
        view, i = self.view, self.view.station_of[p]
        own, servers = view.at[i], int(view.servers[i])
        if self.free:
            return self._unknown(f"f_{view.names[i]}", jobs, own)
        present = self.total(jobs, own)
        share = over(jobs[p], present) if present != jobs[p] else ONE
        if i in self.served and (servers > 1 or view.speed(p)):
            present = applied("min", present, self.served[i])
            jobs = [present if q == own[0] else ZERO for q in view.pairs]
        factor = [self.curve(g.curve, g.first, jobs, own, i) for g in view.speed(p)]
        if self.sizes.varies(written := view.stations[i].servers):
            varying = applied("min", present, substituted(tree_of(written), self.values))
            return product_of([share, varying, *factor])
        busy = present if servers >= UNLIMITED else applied("min", present, servers)
        return product_of([share, busy if servers > 1 else ONE, *factor])

    def acceptances(self, p: int, q: int, jobs: Jobs) -> list[Node]:
        """The curves that a job from p meets at q."""
        view, j = self.view, self.view.station_of[q]
        if q == view.pair_count:
            return []
        station, own = view.stations[j], view.at[j]
        if self.free:
            return [self._unknown(f"b_{view.names[j]}", jobs, own)] * (p not in own)
        curves = [(station.acceptance, own)]
        for name, part in station.classes.items():
            curves.append((part.acceptance, tuple(self.sizes.members(j, (name,)))))
        for group in station.groups.values():
            curves.append((group.acceptance, tuple(self.sizes.members(j, group.classes))))
        return [
            self.curve(curve, 0, jobs, members, j)
            for curve, members in curves
            if curve and q in members and p not in members
        ]

    def is_in_line(self, j: int) -> int | None:
        """The destination whose refusal takes a place at this station, under BBS-SNO."""
        view = self.view
        if self.mechanisms[j] is not Blocking.BBS_SNO or view.destinations[j] > 1:
            return None
        (k,) = view.targets[view.senders == j].tolist()
        return k if k != j and {j, k} <= self.rooms.keys() else None

    def _has_room(self, j: int, jobs: Jobs, depth: int = 1) -> Node:
        present = self.total(jobs, self.view.at[j])
        test, k = applied("<", present, self.rooms[j]), self.is_in_line(j)
        if k is None or depth == self.view.size:
            return test
        spare = applied("<", sum_of([present, 1]), self.rooms[j])
        return all_of([test, applied("or", spare, self._has_room(k, jobs, depth + 1))])

    def admits(self, p: int, q: int, jobs: Jobs) -> Node:
        i, j = self.view.station_of[p], self.view.station_of[q]
        tests = [self._has_room(j, jobs)] if i != j and j in self.rooms else []
        if j in self.served and i != j and self.mechanisms[i] is not Blocking.BAS:
            tests.append(applied("<", self.total(jobs, self.view.at[j]), self.served[j]))
        for places, least, most in self.sizes.refusing:
            change = places.get(q, 0) - places.get(p, 0)
            after = sum_of([self.total(jobs, places), change])
            tests += [applied("<=", after, named(most))] if most and change > 0 else []
            tests += [applied(">=", after, named(least))] if least and change < 0 else []
        return _only_if(tests, product_of(self.acceptances(p, q, jobs)))

    def control(self, scaling: Scaling, jobs: Jobs) -> Node:
        """a(n) or d(n), without the limits."""
        if self.free:
            return self._unknown("a" if "arrival" in scaling.key else "d", jobs, scaling.members)
        return self.curve(scaling.curve, scaling.first, jobs, scaling.members, None)

    def limited_control(self, scaling: Scaling, jobs: Jobs) -> Node:
        total, (_, least, most) = self.total(jobs, scaling.members), self.sizes.control(scaling.key)
        op, limit = ("<", most) if scaling.key.endswith("arrival_factors") else (">", least)
        tests = [applied(op, total, named(limit))] if limit else []
        return _only_if(tests, self.control(scaling, jobs))

    def routing(self, p: int, jobs: Jobs) -> dict[int, Node]:
        view, i = self.view, self.view.station_of[p]
        shares = {q: self.read(own, jobs, view.at[i], i) for q, own in view.routes[p].items()}
        return {q: over(share, sum_of(shares.values())) for q, share in shares.items()}

    def rules(self) -> Iterator[Rule]:
        view, counts = self.view, self.sizes.counts
        probe = _Probe(self)
        for (p, q), rate in probe.rates().items():
            tree = substituted(from_sympy(rate), {**self.values, **probe.quantities.meanings})
            ends = (
                ("arrival" if p == view.pair_count else view.pair_name(p)),
                ("exit" if q == view.pair_count else view.pair_name(q)),
            )
            change = {counts[k]: tree_of(step) for k, step in ((p, -1), (q, 1)) if k < len(counts)}
            if p == view.pair_count:
                yield Rule(" -> ".join(ends), tree, ONE, change)
                continue
            rate = product_of([self.work(p, self.jobs), tree])
            yield Rule(" -> ".join(ends), rate, applied(">", self.jobs[p], 0), change)


def _only_if(tests: list[Node], value: Node) -> Node:
    return applied("if", all_of(tests), value, 0) if tests else value


def remembers_refusals(view: View, i: int, mechanism: Blocking | None) -> bool:
    """Whether a refusal of this station's jobs would add to a state of job counts."""
    has_choice = any(len(view.routes[p]) > 1 for p in view.at[i])
    return mechanism in (Blocking.BAS, None) or (mechanism in KEEPS_DESTINATION and has_choice)


class _Unknowns(Quantities):
    def __init__(self, view: View, expressions: Expressions) -> None:
        setting = expressions.setting
        super().__init__(view, setting.algebra.number, setting.bound, EXACT)
        self.expressions = expressions
        self.meanings: dict[str, Node] = {}
        self._names: dict[Node, str] = {}

    def unknown(self, tree: Node) -> Any:
        if tree == ONE:
            return self.one
        self.meanings[self._names.setdefault(tree, f"?{len(self._names)}")] = tree
        return self.number(sympy.Symbol(self._names[tree], positive=True))

    def jobs(self, counts: Sequence[int]) -> Jobs:
        return self.expressions.shifted({p: n - 1 for p, n in enumerate(counts)})

    def factor(self, scalings: Iterable[Scaling], counts: Sequence[int]) -> Any:
        controls = (own for own in scalings if not own.key.endswith("rate_factors"))
        trees = (self.expressions.limited_control(own, self.jobs(counts)) for own in controls)
        return self.unknown(product_of(trees))

    def routing(self, p: int, counts: Sequence[int]) -> dict[int, Any]:
        if not self.view.is_adaptive(p):
            return super().routing(p, counts)
        shares = self.expressions.routing(p, self.jobs(counts))
        return {q: self.unknown(share) for q, share in shares.items()}


class _Probe(Dynamics):
    """The state with one job at each pair, in which every station shares one server.

    A station that would remember a refusal repeats the service instead. A general proof takes such
    a station only where the two are the same chain.
    """

    quantities: _Unknowns

    def __init__(self, expressions: Expressions) -> None:
        view = expressions.view
        stations = {
            name: replace(
                station,
                servers=1,
                discipline=Discipline.PS,
                blocking=Blocking.RS_RD
                if mechanism is Blocking.BBS_SNO or remembers_refusals(view, i, mechanism)
                else mechanism,
            )
            for i, ((name, station), mechanism) in enumerate(
                zip(view.network.stations.items(), expressions.mechanisms, strict=True)
            )
        }
        stations = {
            name: replace(own, capacity=None, waiting_room=None) for name, own in stations.items()
        }
        shared = View(replace(view.network, stations=FrozenMap(stations)), view.budget)
        super().__init__(_Unknowns(shared, expressions))

    def admits(self, counts: Counts, p: int, q: int) -> Any:
        unknowns = self.quantities
        return unknowns.unknown(unknowns.expressions.admits(p, q, unknowns.jobs(counts)))

    def rates(self) -> dict[tuple[int, int], Any]:
        """From each pair to each other, or the outside, for one whole server."""
        view, found = self.view, dict[tuple[int, int], Any]()
        lines = tuple(Line(tuple(map(Job, own))) for own in view.at)
        for event in self.transitions(State((1,) * view.pair_count, lines)):
            change = [n - 1 for n in event.state.counts]
            p, q = (*change, -1).index(-1), (*change, 1).index(1)
            if any(change):
                jobs = 1 if p == view.pair_count else len(view.at[view.station_of[p]])
                found[p, q] = found.get((p, q), 0) + event.rate.expr * jobs
        return {move: sympy.factor(rate) for move, rate in found.items()}
