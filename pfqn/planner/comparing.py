"""`pfqn.compare`: the rules first, then the chains, and last the measures."""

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
    UnstableError,
    listing,
    quote,
    suggestion,
)
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network, require_network
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget
from pfqn.planner import weaker
from pfqn.planner.chain_pairs import ChainPair, NoChainError
from pfqn.planner.weaker import Model, Solved
from pfqn.structure.view import View

METHODS = ("auto", "rules", "chains")
# Once a rule has answered, the job counts are looked into only if that is this cheap.
_SPARE_MEMORY, _SPARE_SECONDS = 50_000_000, 2.0


def compare(
    first: Network | Process,
    second: Network | Process,
    method: str = "auto",
    time_limit: float | None = None,
    max_memory: int | str | None = None,
    threads: int | None = None,
) -> Comparison:
    """Decide whether two models behave the same, whatever the names of their stations.

    They are equivalent if their Markov chains, with each transition labelled by the station whose
    service ends in it or whose arrival it is, have the same coarsest lumping. Rates are compared
    exactly, and a parameter with no value is a symbol.

    Args:
        first: A network or a process.
        second: Another of the same kind.
        method: "auto" tries the rewrite rules, and then the chains. "rules" and "chains" use only
            those.
        time_limit: Seconds, after which the answer is undecided. By default none.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        threads: How many cores build the chains. By default all.

    Returns:
        `equivalent`, `same_distribution` and `same_throughputs` are each True, False, or None for
        undecided. A yes has the matching of the `stations` and `map_state`, and a no has a
        `witness`. `scope` says whether the answer holds for these sizes or for all.

    Example:
        >>> loop = pfqn.cyclic([1, 2, 3], capacities=2, population=4, blocking="BAS")
        >>> other = pfqn.cyclic([2, 3, 1], capacities=3, population=4, blocking="BBS-SNO")
        >>> found = pfqn.compare(loop, other)
        >>> found.equivalent, found.stations["s1"], found.scope
        (True, 's3', 'all sizes')

    Source:
        Valmari and Franceschinis 2010, for the lumping. docs/comparing.md has the definitions.
    """
    if (chosen := str(method).strip().lower()) not in METHODS:
        cause = f"there is no method {quote(method)}."
        raise ModelError(Fault("method", cause, suggestion(method, METHODS)))
    for model in (first, second):
        if not isinstance(model, Process):
            require_network(model)
    return Case((first, second), Budget.of(threads, max_memory, time_limit)).decided(chosen)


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
        with self.attempt("The search for rules"):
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
        if symbols := sorted({name for own in self.symbols for name in own}):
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
    def attempt(self, purpose: str) -> Iterator[None]:
        """What is too large, or is not supported, stays undecided."""
        try:
            with self.budget.enforced(purpose):
                yield
        except (NotApplicableError, TooLargeError) as error:
            if not self.found.equivalent:
                self.say(" ".join(str(error).split()))

    def write_alike(self) -> None:
        networks = written_alike([view.network for view in self.views])
        if any(new is not view.network for new, view in zip(networks, self.views, strict=True)):
            self.views = [self._view(network) for network in networks]
            self.say("service times with one distribution are given the same phases")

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
        if ours.is_closed and theirs.is_closed and ours.jobs != theirs.jobs:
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
        elif chains.rates.are_told_apart:
            self.learn(equivalent=False, method="chains")
        else:
            self.say("The lumpings differ, unless irrational rates are related in an unknown way.")

    @cached_property
    def solutions(self) -> tuple[list[Solved | UnstableError | None], str]:
        """With the values that were given to the symbols."""
        models, values = weaker.at_one_point(self.models, self.symbols)
        found: list[Solved | UnstableError | None] = [None, None]
        for k, model in enumerate(models):
            if (own := weaker.solved(model, self.budget)) is None:
                break
            found[k] = own
        return found, values

    def by_measures(self) -> None:
        if len({view.size for view in self.views}) > 1:
            if self.found.equivalent is False:
                self.learn(same_distribution=False, same_throughputs=False)
            return
        if self.chains and weaker.ranges_differ(self.chains.built):
            self.learn(same_distribution=False)
        if None in (
            self.found.equivalent,
            self.found.same_throughputs,
            self.found.same_distribution,
        ):
            self.by_solutions()
        if None in (self.found.same_throughputs, self.found.same_distribution):
            self.by_exact_solutions()

    def by_solutions(self) -> None:
        (ours, theirs), values = self.solutions
        if isinstance(ours, Solved) and isinstance(theirs, Solved):
            if self.found.same_distribution is None and weaker.counts_differ(ours, theirs):
                self.learn(same_distribution=False)
            if self.found.same_throughputs is None and (
                witness := weaker.flows_differ(ours, theirs, self.noun)
            ):
                self.learn(same_throughputs=False)
                self.refute(values + witness)
            if (
                self.found.equivalent is None
                and self.views
                and (witness := opening_witness(*self.views))
            ):
                self.refute(witness, "chains")
        elif ours and theirs and isinstance(ours, Solved) != isinstance(theirs, Solved):
            self.learn(same_throughputs=False, same_distribution=False)
            ordinal = ORDINALS[isinstance(ours, Solved)]
            self.refute(f"{values}The {ordinal} model is overloaded, and the other is not.")

    def refute(self, witness: str, method: str = "measures") -> None:
        if not self.found.witness:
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
        if None in (self.found.same_throughputs, self.found.same_distribution):
            self.say("The chains are too large to prove their measures equal in exact arithmetic.")


def _is_fed_within(view: View) -> bool:
    return all(view.stations[i].saturated for i in view.entries)
