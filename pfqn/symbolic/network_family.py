"""A network as a family, on its job counts: where that is sound, and with which states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from pfqn.catalog.axes import controls
from pfqn.equivalence.after_service import ONE_MORE_PLACE
from pfqn.errors import ModelError
from pfqn.model.expressions.curves import reads_classes
from pfqn.model.expressions.evaluation import SymbolicConditionError
from pfqn.model.expressions.parser import ONE, Expression, Node
from pfqn.model.expressions.trees import (
    applied,
    factors_of,
    less,
    named,
    names_in,
    over,
    product_of,
    reads,
    substituted,
    sum_of,
    tree_of,
)
from pfqn.model.mechanisms import SUSPENDS, Blocking, Discipline
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.symbolic.candidates import Candidate, held_share, hole_weights, with_some_values
from pfqn.symbolic.families.family import Family, Rule
from pfqn.symbolic.families.invariants import invariants_of
from pfqn.symbolic.families.processes import definitions
from pfqn.symbolic.families.terms import UndecidableError
from pfqn.symbolic.families.weights import Formula, Ratios, Weight
from pfqn.symbolic.network_rules import Expressions, remembers_refusals
from pfqn.symbolic.setting import Setting
from pfqn.symbolic.translation import from_sympy

_MOVED_ON = "under BAS a blocked job counts at its destination"


class Reading(NamedTuple):
    """How the job counts are a Markov chain. `remarks` go into the scope of the claim."""

    rooms: dict[int, Node]
    mechanisms: list[Blocking | None]
    served: dict[int, Node]
    remarks: list[str]
    given: list[Node]


class NetworkFamily:
    """`shown` are the expressions of the candidate, whose parameters may stand for sizes."""

    def __init__(self, setting: Setting, shown: list[Node]) -> None:
        self.setting, self.view, self.sizes = setting, setting.view, setting.sizes
        sizes, network = setting.sizes, setting.network
        kept = {name: named(own[0]) for name, own in sizes.parameters.items()}
        kept |= {name: substituted(from_sympy(own), kept) for name, own in setting.symbols.items()}
        self.values = definitions(network.parameters, kept)
        del self.values["n"]
        keys = {size.key for size in sizes.sizes.values()}
        trees = [own.tree for key, own in network.expressions() if key not in keys]
        used = {
            name
            for own in (*trees, *shown, *setting.assumptions.on_sizes)
            for name in names_in(own)
        }
        self.shown = {name for own in shown for name in names_in(own)}
        self.ties = [
            applied("==", named(first), named(other))
            for name, (first, *others) in sizes.parameters.items()
            for other in (others if name in used else ())
        ]

    @cached_property
    def bare(self) -> Family:
        """Its sizes and the limits on its counts, without any rules."""
        view, sizes, setting = self.view, self.sizes, self.setting
        known = sizes.aliases | self.values
        assumed = [substituted(own, known) for own in setting.assumptions.on_sizes]
        if any(reads(own, sizes.counts) for own in assumed):
            raise view.error("assume", "an open network has no fixed N or H.", "Leave it out.")
        given = [*assumed, *self.ties]
        given += [
            applied(op, substituted(from_sympy(gap), self.values), 0)
            for op, gap in setting.domain.relations
        ]
        for i, station in enumerate(view.stations):
            servers = tree_of(int(view.servers[i]))
            if sizes.varies(station.servers):
                servers = substituted(tree_of(station.servers), self.values)
                given.append(applied(">=", servers, 1))
            if i in sizes.rooms and servers != ONE and view.servers[i] < UNLIMITED:
                given.append(applied(">=", named(sizes.rooms[i]), servers))
        for _, least, most in (*sizes.refusing, *sizes.controls.values()):
            given += [applied("<", named(least), named(most))] if least and most else []
        if view.is_closed and "H" in sizes.aliases:
            given.append(applied(">", sizes.aliases["H"], 0))
        symbols = {own.name for value in setting.symbols.values() for own in value.free_symbols}
        return Family(
            counts=sizes.counts,
            sizes={name: size.least for name, size in sizes.sizes.items()},
            symbols=sorted(symbols),
            rules=[],
            start=None,
            given=given,
            hints=list(self._limits(self._expressions(self._as_written))),
        )

    @cached_property
    def _as_written(self) -> Reading:
        rooms = {i: named(room) for i, room in self.sizes.rooms.items()}
        return Reading(rooms, list(self.view.mechanisms), {}, [], [])

    def _expressions(self, reading: Reading, free: bool = False) -> Expressions:
        return Expressions(self.setting, self.values, *reading[:3], free)

    def _limits(self, expressions: Expressions, closed: str = "==") -> Iterator[Node]:
        view, sizes, jobs = self.view, self.sizes, expressions.jobs
        for chain in view.chains:
            if chain.population is not None:
                total = sum_of(named(sizes.populations[r]) for r in chain.classes)
                yield applied(closed, expressions.total(jobs, chain.pairs), total)
        holding = view.uses(Blocking.BAS)[view.senders] & view.moves
        never_over = {
            i: own for i, own in expressions.served.items() if i not in view.targets[holding]
        }
        for i, room in {**expressions.rooms, **never_over}.items():
            yield applied("<=", expressions.total(jobs, view.at[i]), room)
        for places, least, most in (*sizes.refusing, *sizes.controls.values()):
            total = expressions.total(jobs, places)
            yield from (
                applied(op, total, named(own)) for op, own in ((">=", least), ("<=", most)) if own
            )

    def _hints(self, expressions: Expressions) -> Iterator[Node]:
        """A count gets no further than the first at which it takes no more jobs."""
        view, jobs = self.view, expressions.jobs
        for q in view.pairs:
            before = expressions.shifted({q: -1})
            chances = (
                [] if expressions.free else expressions.acceptances(view.pair_count, q, before)
            )
            for p in (p for p in view.pairs if q in view.routes[p] and view.is_adaptive(p)):
                shifted = expressions.shifted({q: -1, p: 1}) if p != q else jobs
                chances += factors_of(expressions.routing(p, shifted)[q])
            for chance in (own for own in chances if own.op != "inv"):
                if reads(chance, self.sizes.counts):
                    yield applied("or", applied("==", jobs[q], 0), applied(">", chance, 0))
        # Two stations that stop each other are never both full, unless in a deadlock.
        arcs = set(view.arc_list(view.moves))
        stopping = [i for i in expressions.rooms if expressions.mechanisms[i] is Blocking.BBS_O]
        pairs = [own for own in combinations(stopping, 2) if {own, own[::-1]} <= arcs]
        pairs = pairs if len(view.classes) == 1 else []
        pairs += [(i, k) for i in range(view.size) if (k := expressions.is_in_line(i)) is not None]
        for pair in pairs:
            totals = ((expressions.total(jobs, view.at[j]), expressions.rooms[j]) for j in pair)
            yield applied("or", *(applied("<", *own) for own in totals))

    def _may_be_refused(self, expressions: Expressions, i: int) -> bool:
        view = self.view
        moves = ((p, q) for p in view.at[i] for q in view.routes[p])
        return any(expressions.admits(p, q, expressions.jobs) != ONE for p, q in moves)

    @cached_property
    def reading(self) -> Reading:
        view, reading = self.view, self._as_written
        if any(station.saturated for station in view.stations):
            raise UndecidableError("a general proof takes no saturated station")
        if frozen := self.sizes.frozen(self.shown):
            raise UndecidableError(
                "{} gives a size, and a general proof cannot vary it in {}".format(*frozen)
            )
        if any(self.sizes.varies(own.servers) for own in view.stations) and (
            view.uses(Blocking.BAS, Blocking.BBS_SNO).any() and self.sizes.rooms
        ):
            raise UndecidableError("under BAS and BBS-SNO, a general proof needs fixed servers")
        try:
            _ = self.setting.means
        except SymbolicConditionError as error:
            raise UndecidableError(f"a service time branches on {error.args[0]}") from None
        if any(service.size > 1 for service in self.setting.quantities.services):
            raise UndecidableError("a general proof needs exponential service")
        plain = self._expressions(reading)
        refused = [i for i in range(view.size) if self._may_be_refused(plain, i)]
        if holding := [i for i in refused if view.mechanisms[i] is Blocking.BAS]:
            reading = self._last_place(holding, refused) or self._one_more_place() or reading
        elif (
            view.size == 2
            and view.is_closed
            and any(plain.is_in_line(i) is not None for i in (0, 1))
        ):
            spare = [applied(">=", self.sizes.aliases["H"], 2)]
            reading = reading._replace(remarks=["under BBS-SNO, for N ≤ B1 + B2 - 2"], given=spare)
        expressions = self._expressions(reading)
        for i in (i for i in range(view.size) if self._may_be_refused(expressions, i)):
            if remembers_refusals(view, i, reading.mechanisms[i]):
                raise UndecidableError(
                    "a general proof needs a state of job counts alone, or a rewrite to one, "
                    f"and {view.mechanisms[i] or 'blocking'} at {view.names[i]} adds to it"
                )
            if reading.mechanisms[i] in (*SUSPENDS, Blocking.RS_FD) and i in self.queues:
                self._require(self._is_blind and view.destinations[i] == 1, i)
        return reading

    @cached_property
    def ordered(self) -> list[int]:
        """The stations whose state has the order of the classes too."""
        view = self.view
        return [
            i
            for i, station in enumerate(view.stations)
            if len(view.at[i]) > 1 and view.servers[i] < UNLIMITED
            if station.discipline is not Discipline.PS
        ]

    @cached_property
    def queues(self) -> list[int]:
        """Those of them at which all classes must be served alike: all but stacks of one server."""
        view = self.view
        stacks = [
            own.discipline is Discipline.LCFS_PR and own.servers == 1 for own in view.stations
        ]
        queues = [i for i in self.ordered if not stacks[i]]
        for i in queues:
            stops = view.mechanisms[i] is Blocking.STOP
            speeds = {
                (
                    self.setting.means[p],
                    *(own.curve for own in view.speed(p)),
                    *(view.departure_control(p) if stops else ()),
                )
                for p in view.at[i]
            }
            curves = (own.curve or () for p in view.at[i] for own in view.speed(p))
            self._require(len(speeds) == 1 and not any(map(reads_classes, curves)), i)
        return queues

    def _require(self, is_alike: object, i: int) -> None:
        if not is_alike:
            raise UndecidableError(
                f"the order of the jobs at {self.view.names[i]} matters, as its classes differ"
            )

    @cached_property
    def _is_blind(self) -> bool:
        """Whether no refusal depends on a class."""
        stations = self.view.stations
        return not (
            self.sizes.refusing
            or self.sizes.has_class_curves
            or any(reads_classes(own.acceptance or ()) for own in stations)
        )

    @cached_property
    def _has_only_capacities(self) -> bool:
        view = self.view
        has_curves = any(own.acceptance for own in view.stations) or view.adaptive.any()
        is_fifo = all(
            len(view.at[i]) == 1 or own.discipline is Discipline.FCFS
            for i, own in enumerate(view.stations)
        )
        overtakes = len(view.classes) > 1 and not view.moves.all()
        return self._is_blind and is_fifo and not (has_curves or overtakes)

    def _last_place(self, holding: list[int], refused: list[int]) -> Reading | None:
        """With N ≤ B + 1, a job is blocked only while all the others are at its destination.

        Counted there, it changes no rate: Onvural and Perros 1987, Theorems 1 and 2.
        """
        written = self._as_written
        is_mixed = holding != refused
        if is_mixed and (self.view.has_classes or Blocking.BBS_SNO in self.view.mechanisms):
            return None
        if not (self.view.is_closed and self._has_only_capacities):
            return None
        jobs = self.sizes.aliases["N"]
        fits = (applied("<=", jobs, sum_of([room, 1])) for room in written.rooms.values())
        if not all(map(self.bare.implies, fits)):
            return None
        remark = f"{_MOVED_ON}, by the rule last-place, where the network cannot deadlock"
        # Else a blocked job could fill its sender, which would then refuse though it counts none.
        pairs = combinations(written.rooms.values(), 2) if is_mixed else ()
        given = [applied(">", sum_of(own), jobs) for own in pairs]
        remark += ", and no two stations can be full at once" * is_mixed
        return Reading({}, written.mechanisms, written.rooms, [remark], given)

    def _one_more_place(self) -> Reading | None:
        """The rule is asked at sizes where every capacity binds. It then holds for all sizes."""
        view, sizes = self.view, self.sizes
        if not self._has_only_capacities or Blocking.BBS_SNO in view.mechanisms:
            return None
        room = 2 + max(int(n) for n in (0, *view.servers) if n < UNLIMITED)
        shares = [(r, room + 1 if k == 0 else 0) for k, r in enumerate(sizes.populations.values())]
        values = {sizes.sizes[name].key: n or 1 for name, n in shares}
        values |= {
            sizes.sizes[name].key: room + len(shares) - 1 * bool(shares)
            for name in sizes.rooms.values()
        }
        values |= {own.key: 10 * room for own in sizes.sizes.values() if own.key.endswith(".max")}
        try:
            generic = View(with_some_values(self.setting).with_values(values), view.budget)
        except ModelError:
            return None
        if view.network.deadlock == "swap" or isinstance(step := ONE_MORE_PLACE.step(generic), str):
            return None
        rewritten = View(step.network, view.budget)
        rooms = {
            i: sum_of([named(name), int(rewritten.room[i] - generic.room[i])])
            for i, name in sizes.rooms.items()
        }
        remark = f"{_MOVED_ON}, as one more place there, by the rule one-more-place"
        return Reading(rooms, list(rewritten.mechanisms), {}, [remark], [])

    def with_curves(self) -> str | None:
        """The curves that could be any in a proof of the standard form, if there are such."""
        view, reading = self.view, self.reading
        if (
            view.has_classes
            or view.adaptive.any()
            or reading.served
            or reading.rooms != self._as_written.rooms
        ):
            return None
        if any(remembers_refusals(view, i, own) for i, own in enumerate(reading.mechanisms)):
            return None
        rising, falling = controls(view)
        names = ["a(n)"] * bool(rising) + ["d(n)"] * bool(falling)
        if not (reading.rooms or names):
            return None
        return "rate factors f and acceptances b" + "".join(f", {name}" for name in names)

    def family(self, free: bool = False) -> tuple[Family, Expressions]:
        _ = self.queues
        expressions = self._expressions(self.reading, free)
        family = replace(
            self.bare,
            rules=list(expressions.rules()),
            given=[*self.bare.given, *self.reading.given],
            hints=[*self._limits(expressions), *self._hints(expressions)],
        )
        return family, expressions

    def is_plain(self, family: Family, expressions: Expressions, state: Node) -> bool:
        """Whether a condition on the states follows from the limits alone."""
        limits = family.logic.with_facts(family.facts(self._limits(expressions)))
        return family.implies(state, limits)

    def weight(self, candidate: Candidate, family: Family, expressions: Expressions) -> Weight:
        view, counts, jobs = self.view, self.sizes.counts, expressions.jobs
        if candidate.counts_holes:
            holes = zip(counts, hole_weights(self.setting), strict=True)
            return Ratios({count: expressions.constant(1 / own.expr) for count, own in holes})
        if candidate.is_listed:
            return self._standard(family, expressions)
        parts = []
        for i, tree in candidate.trees.items():
            visits = candidate.scopes[i].values
            others = {k: from_sympy(visits[k]) for k in names_in(tree) - {"n", *self.values}}
            members = view.pairs if i is None else view.at[i]
            parts.append(expressions.read(substituted(tree, others), jobs, members, i))
        return Formula(product_of(parts))

    def _standard(self, family: Family, expressions: Expressions) -> Ratios:
        view, setting, jobs = self.view, self.setting, expressions.jobs
        trees = {}
        for p, count in enumerate(self.sizes.counts):
            before = expressions.shifted({p: -1})
            load = expressions.constant((setting.visits[p] * setting.means[p]).expr)
            rising = [load, *expressions.acceptances(view.pair_count, p, before)]
            if room := expressions.served.get(view.station_of[p]):
                share = expressions.constant(held_share(setting, p).expr)
                rising += [applied("if", applied(">", jobs[p], room), share, 1)] * (share != ONE)
            trees[count] = over(
                product_of([*rising, self._routed(expressions, p)]), expressions.work(p, jobs)
            )
        totals = []
        for is_rising, scalings in zip((True, False), controls(view), strict=True):
            for scaling in scalings:
                fewer = expressions.shifted({scaling.members[0]: -1})
                factor = expressions.control(scaling, fewer if is_rising else jobs)
                members = [self.sizes.counts[p] for p in scaling.members]
                totals += [(members, factor if is_rising else over(1, factor))] * (factor != ONE)
        if len(view.classes) == 1 and not view.adaptive.any():
            return Ratios(trees, (), totals)
        # The states below the real ones: what holds in those, and still does with fewer jobs.
        states = family.logic.with_facts(family.facts(invariants_of(family)))
        hints = [*self._limits(expressions, "<="), *self._hints(expressions)]
        fewer_jobs = [
            Rule(count, ONE, applied(">", named(count), 0), {count: tree_of(-1)})
            for count in family.counts
        ]
        below = replace(
            family, rules=fewer_jobs, hints=[h for h in hints if family.implies(h, states)]
        )
        return Ratios(trees, invariants_of(below), totals)

    def _routed(self, expressions: Expressions, q: int) -> Node:
        """Where a hub's routing reads the state: the chance of the move that brought a job to q."""
        view, sizes = self.view, self.sizes
        hub = int(view.adaptive.argmax())
        p = view.pair_index.get((hub, view.class_of[q]))
        if p is None or p == q or not view.is_adaptive(p):
            return ONE
        jobs = list(expressions.shifted({q: -1}))
        for own in view.at[hub]:
            chain = view.chains[view.chain_of[own]]
            if chain.population is not None and len(chain.classes) == 1:
                away = sum_of(jobs[other] for other in chain.pairs if other != own)
                jobs[own] = less(named(sizes.populations[chain.classes[0]]), away)
        return expressions.routing(p, jobs).get(q, tree_of(0))

    @property
    def reads_the_state(self) -> bool:
        values = (own for _, own in self.view.network.expressions())
        return any(isinstance(own, Expression) and own.state for own in values)
