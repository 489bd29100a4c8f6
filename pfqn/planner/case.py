"""The steps by which two models are compared: the rules, then the chains, and last the measures."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from time import monotonic
from typing import Any

from pfqn.dynamics.labelled import symbols_of
from pfqn.equivalence import links
from pfqn.equivalence.comparison import ALL_SIZES, THESE_SIZES, Comparison
from pfqn.equivalence.links import Link
from pfqn.equivalence.opening import opening_witness
from pfqn.equivalence.services import written_alike
from pfqn.equivalence.witness import ORDINALS
from pfqn.errors import (
    DeadlockError,
    Fault,
    ModelError,
    NotApplicableError,
    TooLargeError,
    listing,
)
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.expressions.parser import ExpressionError
from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network
from pfqn.numerics.budget import Budget
from pfqn.planner import weaker
from pfqn.planner.chain_pairs import ChainPair, NoChainError
from pfqn.planner.weaker import Model, Point, Solved
from pfqn.structure.view import View

# Once a rule has answered, the job counts are looked into only if that is this cheap.
_SPARE_MEMORY, _SPARE_SECONDS = 50_000_000, 2.0


class Case:
    """What is known so far of two models is in `found`."""

    def __init__(self, models: tuple[Model, Model], budget: Budget) -> None:
        self.models, self.budget, self.found = list(models), budget, Comparison()
        self.symbols = [list(symbols_of(model)) for model in models]
        self.views = [self._view(model) for model in models if isinstance(model, Network)]
        self.noun = "station" if self.views else "transition"
        self.chains: ChainPair | None = None

    def _view(self, network: Network) -> View:
        try:
            return View(network, self.budget)
        except UnboundParameterError as error:
            cause = f"the count {error.name} has no value. Only a rate can be a symbol."
            raise ModelError(Fault("parameters", cause, error.fix), network.source) from None

    def decided(self, method: str = "auto", weakly: bool = True) -> Comparison:
        """Unless `weakly`, only whether the models are equivalent."""
        if len(self.views) == 1:
            self.say("A process compares only with a process, and a network with a network.")
            return self.found
        units = [unit for view in self.views if (unit := view.network.time_unit)]
        if len(set(units)) > 1:
            self.say(f"The units of time differ: {listing(units)}. Give both models the same one.")
            return self.found
        with self.attempt("The search for rules", 1 if method == "rules" else 0.5):
            self.write_alike()
            if self.views and method != "chains":
                self.by_rules(weakly)
        if self.found.equivalent:
            spare = min(self.budget.deadline, monotonic() + _SPARE_SECONDS)
            memory = min(self.budget.memory, _SPARE_MEMORY)
            self.budget = self.budget._replace(memory=memory, deadline=spare)
        elif self.views:
            self.by_stations()
        if method != "rules":
            self.by_numbers(weakly)
        symbols = sorted({name for own in self.symbols for name in own})
        if symbols and (self.found.equivalent is not None or self.found.rules):
            some = "some" if self.found.equivalent is False else "all positive"
            self.learn(scope=f"{self.found.scope}, for {some} {listing(symbols, 12)}")
        return self.found

    def by_numbers(self, weakly: bool) -> None:
        try:
            if self.found.equivalent is None:
                with self.attempt("The comparison of the chains"):
                    self.by_chains()
        except NoChainError as error:
            self.say(str(error))
            return
        if weakly:
            with self.attempt("The comparison of the measures"):
                self.by_measures()
        if weakly and self.chains and self.found.equivalent is False and not self.found.witness:
            self.learn(witness=self.chains.sizes_differ())
            with self.attempt("The search for a witness"):
                self.learn(witness=self.chains.witness(self.noun))

    def learn(self, **facts: Any) -> None:
        self.found = replace(self.found, **facts)

    def say(self, step: str) -> None:
        if step not in self.found.steps:
            self.learn(steps=(*self.found.steps, step))

    @contextmanager
    def attempt(self, purpose: str, share: float = 1) -> Iterator[None]:
        """With a share of the time. What is too large, or is not supported, stays undecided."""
        try:
            with self.budget.part(share).enforced(purpose):
                yield
            return
        except ExpressionError as error:
            reason = f"A number cannot be kept exact: {error.cause}"
        except TooLargeError as error:  # its advice is that for a solve
            reason = str(error).partition("\n")[0]
        except NotApplicableError as error:
            reason = " ".join(str(error).split())
        if not self.found.equivalent:
            self.say(reason)

    def write_alike(self) -> None:
        networks = written_alike([view.network for view in self.views])
        if any(new is not view.network for new, view in zip(networks, self.views, strict=True)):
            self.views = [self._view(network) for network in networks]
            self.say("times with one distribution are given the same phases")

    def cite(self, link: Link) -> None:
        for ordinal, end in zip(ORDINALS, (link.first, link.second), strict=True):
            for rule, _, _ in end.path:
                self.say(f"rule {rule.name} on the {ordinal} model: {rule.summary} ({rule.source})")
        if not link.uses:
            self.say("the models are the same, but for how they are written")
        names = (*self.found.rules, *(use.rule.name for use in link.uses))
        self.learn(rules=tuple(dict.fromkeys(names)))

    def by_rules(self, weakly: bool) -> None:
        linker = links.Linker(*self.views)
        if link := linker.equivalence():
            self.cite(link)
            self.learn(
                equivalent=True,
                same_throughputs=True,
                same_distribution=all(map(links.keeps_distribution, link.uses)) or None,
                stations=FrozenMap(link.stations),
                scope=ALL_SIZES if link.is_general else THESE_SIZES,
                method="rules",
                _map=link.state_map(),
            )
        ours, theirs = self.views
        if all(map(_has_fixed_total, self.views)) and ours.jobs != theirs.jobs:
            self.learn(same_distribution=False)
        for relation, allows in (
            ("same_throughputs", links.keeps_throughputs),
            ("same_distribution", links.keeps_distribution),
        ):
            if weakly and getattr(self.found, relation) is None and (link := linker.weaker(allows)):
                self.cite(link)
                self.learn(**{relation: True})

    def by_stations(self) -> None:
        """Where jobs arrive in only one of the models, the outside may stand for a station."""
        arrive = [bool(view.entries and not _is_fed_within(view)) for view in self.views]
        ours, theirs = (view.size for view in self.views)
        extra = arrive[0] - arrive[1]
        if ours + extra != theirs:
            counts = f"The first model has {ours} station{'s' * (ours > 1)}, the second {theirs}."
            outside = (
                f" Jobs arrive from outside only in the {ORDINALS[arrive[1]]}, so the other would "
                "need one station more, to stand for the outside."
            )
            witness = counts + outside * bool(extra)
            self.learn(equivalent=False, witness=witness, scope=ALL_SIZES, method="stations")

    def by_chains(self) -> None:
        try:
            self.chains = chains = ChainPair(self.views or self.models, self.budget)
        except DeadlockError as error:
            self.learn(equivalent=False, witness=str(error), method="chains")
            return
        self.say(chains.summary())
        if found := chains.matched():
            stations, states = found
            self.learn(
                equivalent=True,
                same_throughputs=True,
                same_distribution=self.found.same_distribution or states.keeps_counts or None,
                stations=FrozenMap(stations),
                method="chains",
                _map=states,
            )
        elif not chains.rates.are_told_apart:
            self.say("The lumpings differ, unless irrational rates are related in an unknown way.")
        elif not self.point:
            self.say("The lumpings differ, unless the symbols must meet an equation to be valid.")
        else:
            self.learn(equivalent=False, method="chains")

    @cached_property
    def point(self) -> Point | None:
        return weaker.valid_point(self.models, self.symbols)

    def by_measures(self) -> None:
        if len({view.size for view in self.views}) > 1:
            if self.found.equivalent is False:
                self.learn(same_distribution=False, same_throughputs=False)
            return
        if self.chains and weaker.ranges_differ(self.chains.built):
            self.learn(same_distribution=False)
        if self.point and (self.found.equivalent is None or self.is_weakly_open):
            self.by_solutions(self.point)
        if self.point and self.is_weakly_open:
            self.by_exact_solutions()

    @property
    def is_weakly_open(self) -> bool:
        return None in (self.found.same_throughputs, self.found.same_distribution)

    def by_solutions(self, point: Point) -> None:
        ours = weaker.solved(point.models[0], self.budget)
        theirs = ours and weaker.solved(point.models[1], self.budget)
        if isinstance(ours, Solved) and isinstance(theirs, Solved):
            if self.found.same_distribution is None and weaker.counts_differ(ours, theirs):
                self.learn(same_distribution=False)
            witness = weaker.flows_differ(ours, theirs, self.noun)
            if witness and self.found.same_throughputs is None:
                self.learn(same_throughputs=False)
                self.refute(point.clause + witness, "measures")
            if self.found.equivalent is None and self.views:
                self.refute(opening_witness(*self.views), "chains")
        elif theirs and isinstance(ours, Solved) != isinstance(theirs, Solved):
            witness = f"The {ORDINALS[isinstance(ours, Solved)]} model alone is overloaded."
            self.refute(point.clause + witness, "measures")

    def refute(self, witness: str | None, method: str) -> None:
        if witness and not (self.found.witness or self.found.equivalent):
            self.learn(equivalent=False, witness=witness, method=self.found.method or method)

    def by_exact_solutions(self) -> None:
        try:
            chains = self.chains or ChainPair(self.views or self.models, self.budget)
        except (NoChainError, DeadlockError):
            return
        if self.found.same_throughputs is None:
            self.learn(same_throughputs=weaker.same_flows(chains.services_alone(), chains.rates))
        if self.found.same_distribution is None and weaker.ranges_differ(chains.built):
            self.learn(same_distribution=False)
        if self.found.same_distribution is None:
            self.learn(same_distribution=weaker.same_counts(chains.built, chains.rates))
        if self.is_weakly_open:
            self.say("Equal measures take an exact solution, of a small chain with rational rates.")


def _is_fed_within(view: View) -> bool:
    return all(view.stations[i].saturated for i in view.entries)


def _has_fixed_total(view: View) -> bool:
    """Whether the stations together always hold the whole population."""
    waits_outside = any(region.waiting for region in view.network.regions.values())
    return view.is_closed and not (view.has_forks or waits_outside)
