"""The labelled chains of two models, with their coarsest lumpings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pfqn.dynamics.labelled import (
    HIDDEN,
    Arcs,
    LabelledChain,
    exact_scope,
    labelled_process,
    service_at,
)
from pfqn.dynamics.process import UNNAMED
from pfqn.equivalence.comparison import ChainMap
from pfqn.equivalence.identities import drawing_late
from pfqn.equivalence.lumping import isomorphism, lumped
from pfqn.equivalence.witness import ORDINALS, Side, witness
from pfqn.errors import DeadlockError, NotApplicableError, PfqnError, printable
from pfqn.markov.labelled import SUPPORTS, labelled_chain
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.network import Network
from pfqn.model.phases import phases_of
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget
from pfqn.numerics.progress import Stage
from pfqn.numerics.rates import Rates
from pfqn.structure.view import View

OUTSIDE = "the outside"


class NoChainError(PfqnError):
    """There is no long run of a Markov chain to compare."""


class ChainPair:
    """Raises a `DeadlockError` if just one of the models can deadlock."""

    def __init__(self, models: Sequence[View | Network | Process], budget: Budget) -> None:
        self.rates, self.are_processes = Rates(), isinstance(models[0], Process)
        budget = budget._replace(memory=max(1, budget.memory // 2))
        for ordinal, model in zip(ORDINALS, models, strict=True):
            if isinstance(model, View):
                model.require_support(SUPPORTS, "the comparison of chains")
                _require_phases(model, ordinal)
        self.built: list[LabelledChain] = []
        deadlocks = []
        for ordinal, model in zip(ORDINALS, models, strict=True):
            try:
                self.built.append(self._chain(model, budget))
            except DeadlockError as error:
                deadlocks.append((ordinal, error.faults[0].cause))
        if len(deadlocks) > 1:
            raise NoChainError("Both models can deadlock, so they have no long run to compare.")
        for ordinal, cause in deadlocks:
            raise DeadlockError(f"Only in the {ordinal} model, {cause}")
        self.chains = _with_like_labels(self.built, self.are_processes)
        with Stage("lumping the chains"):
            self.lumpings = [lumped(chain.arcs, self.rates) for chain in self.chains]

    def _chain(self, model: View | Network | Process, budget: Budget) -> LabelledChain:
        if isinstance(model, Process):
            return labelled_process(model, self.rates, budget)
        assert isinstance(model, View)
        try:
            network = drawing_late(model)
        except UnboundParameterError:
            network = model.network
        return labelled_chain(View(network, budget), self.rates)

    def summary(self) -> str:
        sizes, blocks = (
            " and ".join(f"{own.arcs.size:,}" for own in parts)
            for parts in (self.chains, self.lumpings)
        )
        return f"the chains have {sizes} states, and their coarsest lumpings {blocks}"

    def matched(self) -> tuple[dict[str, str], ChainMap] | None:
        """The matching of the stations and the map of the states, if the lumpings are the same."""
        (first, second), (ours, theirs) = self.chains, self.lumpings
        names = first.stations, second.stations
        if len(names[0]) != len(names[1]):
            return None
        if not (found := isomorphism(ours.arcs, theirs.arcs, names, self.rates)):
            return None
        real = [len(chain.stations) for chain in self.built]
        pairs = [(i, j) for i, j in enumerate(found.stations) if i < real[0] and j < real[1]]
        index = {name: j for j, name in enumerate(second.states.names)}
        columns = [index.get(name, -1) for name in first.states.names]
        if not self.are_processes:
            columns = [j if j < real[1] else -1 for j in found.stations[: real[0]]]
        elif len(columns) != len(index) or -1 in columns:
            columns = [-1] * len(columns)
        blocks = found.states[ours.blocks]
        states = ChainMap(first.states, blocks, second.states, theirs.blocks, columns)
        return {names[0][i]: names[1][j] for i, j in pairs}, states

    def sizes_differ(self) -> str:
        """A witness that takes no search."""
        ours, theirs = (lumping.arcs.size for lumping in self.lumpings)
        return f"The coarsest lumpings, of {ours:,} and {theirs:,} states, are different chains."

    def witness(self, noun: str) -> str:
        ours, theirs = (len(chain.stations) for chain in self.chains)
        if ours != theirs:
            return f"The first model has {ours} {noun}s that keep working, the second {theirs}."
        sides = [
            Side(*own, self.rates) for own in zip(ORDINALS, self.chains, self.lumpings, strict=True)
        ]
        return witness(sides[0], sides[1], noun) or self.sizes_differ()

    def services_alone(self) -> list[Arcs]:
        """The lumpings in which the outside is no station."""
        pairs = zip(self.built, self.chains, self.lumpings, strict=True)
        return [own.arcs if a is b else lumped(a.arcs, self.rates).arcs for a, b, own in pairs]


def _require_phases(view: View, ordinal: str) -> None:
    scope = exact_scope(view.network)
    for service, p in {view.service(p): p for p in view.pairs if view.has_routing}.items():
        try:
            phases_of(service, scope)
        except NotApplicableError as error:
            raise NoChainError(
                f"The {ordinal} model has no Markov chain, because of the service at "
                f"{printable(view.pair_name(p))}: {error}."
            ) from None


def _with_like_labels(chains: list[LabelledChain], are_processes: bool) -> list[LabelledChain]:
    """Where only one has arrivals, its outside is a station. Unnamed moves are all of one kind."""
    if are_processes:
        if [UNNAMED] not in [chain.stations for chain in chains]:
            return chains
        return [_relabelled(own, [UNNAMED], np.full(2 * len(own.stations), 1)) for own in chains]
    arrive = [bool(((own.arcs.labels % 2 == 0) & (own.arcs.labels > 0)).any()) for own in chains]
    if arrive[0] == arrive[1]:
        return chains
    found = list(chains)
    own = chains[arrive[1]]
    labels = np.arange(1, 2 * len(own.stations) + 1)
    labels[1::2] = service_at(len(own.stations))
    found[arrive[1]] = _relabelled(own, [*own.stations, OUTSIDE], labels)
    return found


def _relabelled(chain: LabelledChain, stations: list[str], labels: np.ndarray) -> LabelledChain:
    return chain._replace(stations=stations, arcs=chain.arcs.relabelled(np.append(HIDDEN, labels)))
