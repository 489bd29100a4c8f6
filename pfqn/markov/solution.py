"""One chain from its encoding to its stationary probabilities."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cached_property, partial

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.markov.events import TALLIES, Events
from pfqn.dynamics.start import SEVERAL_CLASSES, first_counts, long_runs
from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.markov.balance import LEAST_RARE, Balance, balance
from pfqn.markov.building import Graph
from pfqn.markov.cache import ChainCache
from pfqn.markov.encoding import Encoding
from pfqn.markov.law import ChainLaw
from pfqn.markov.lumping import orbits_of, symmetry_of
from pfqn.markov.recurrence import ClosedSet, Recurrent, closed_sets, deadlock_in, stuck_pairs
from pfqn.numerics.arithmetic import Array
from pfqn.structure.deadlock import may_deadlock
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.symmetry import Symmetry

_STATES_PER_THREAD = 50_000
# A figure sums many states, and a cut-off queue is judged by states far rarer than any figure.
_BELOW_A_FIGURE = 1e-14


def recurrent_chain(encoding: Encoding, symmetry: Symmetry | None = None) -> Recurrent:
    if symmetry:
        sets = closed_sets(encoding, [first_counts(encoding.view)], symmetry)
        whole = sets[0][0]
        runs = whole.members is None and whole.graph.size > 1
        # Lumping hides which stations are stuck.
        if len(sets) == 1 and (runs or not may_deadlock(encoding.view)):
            return Recurrent(*whole.chain(), symmetry)
    running, has_other_start = long_runs(encoding.view, partial(closed_sets, encoding))
    chains = map(ClosedSet.chain, running)
    first = next(chains)
    if len(running) > 1:
        figures = _figures(encoding, *first)
        if not all(np.allclose(_figures(encoding, *own), figures, 1e-9, 0) for own in chains):
            raise NotApplicableError(SEVERAL_CLASSES)
    return Recurrent(*first, None, has_other_start)


def _figures(encoding: Encoding, states: Array, graph: Graph) -> Array:
    """Closed sets may differ in no more than the phase of a job that is never served again."""
    chances = balance(graph, encoding.view.budget).probabilities
    return Events(encoding).tally(states, chances, Watch())


def named_tallies(encoding: Encoding, columns: Iterable[Array]) -> dict[str, Array]:
    """The kernel's columns of TALLIES, as totals. The last axis of each is the pairs."""
    tallies, view = dict(zip(TALLIES, columns, strict=True)), encoding.view
    if encoding.copies == 1:
        stations = view.station_of[:-1]
        tallies["idle"] = tallies["idle"] * (view.servers < UNLIMITED)[stations]
        made = tallies["moving"] * [view.stations[i].saturated for i in stations]
        tallies |= {key: tallies[key] + made for key in ("admitted", "offered")}
    return tallies


def rarest_of(tallies: Mapping[str, Array], fastest: float) -> float:
    """The smallest figure, as a share of what it could be."""
    shares = [tallies.get(key) for key in ("jobs", "useful", "wasted", "down", "idle")]
    flows = (tallies.get(key) for key in ("leaving", "lost", "abandoned"))
    shares += [own / (fastest or 1) for own in flows if own is not None]
    return min(float(own[own > 0].min(initial=1)) for own in shares if own is not None)


def stiffness_of(graph: Graph) -> float:
    """How many events can come while the slowest one is awaited."""
    lists = graph.forward, graph.backward
    slowest = min((c * graph.outflows[s]).min(initial=np.inf) for s, _, c in lists)
    return float(min(graph.outflows.max() / max(slowest, 1e-300), 1e300))


class Solution:
    """With a `symmetry`, each of the `states` stands for its whole orbit.

    `rarest` is the smallest figure, as a share of what it could be. Unless the solution
    `is_resolved`, that one is below what the solver vouches for.
    """

    def __init__(
        self, encoding: Encoding, lumps: bool = True, chain_cache: ChainCache | None = None
    ) -> None:
        self.encoding, self.quantities, self.most = encoding, encoding.quantities, encoding.most
        symmetry = symmetry_of(encoding) if lumps else None
        built = partial(recurrent_chain, encoding, symmetry)
        chain = chain_cache.chain(encoding, symmetry, built) if chain_cache else built()
        self.states, graph, self.symmetry, self.has_other_start = chain
        self.outflows, budget = graph.outflows, encoding.view.budget
        found = self._take(
            balance(graph, budget, chain_cache.start(self.states) if chain_cache else None)
        )
        self.is_resolved = True
        self.stiffness = stiffness_of(graph) if encoding.ceilings else 0
        while found.rare > max(self.rarest * _BELOW_A_FIGURE, LEAST_RARE):
            rare = max(self.rarest * _BELOW_A_FIGURE / 1e6, LEAST_RARE)
            try:
                with budget.part(0.8).enforced("Resolving the rare states"):
                    found = self._take(balance(graph, budget, found.probabilities, rare))
            except TooLargeError:
                self.is_resolved = False
                break
        if chain_cache:
            chain_cache.solved(self.states, self.probabilities)
        if stuck_pairs(encoding, self.tallies) and (stuck := deadlock_in(encoding, self.states)):
            raise stuck.error(encoding.view)

    def _take(self, found: Balance) -> Balance:
        self.tallies = self._tallied(found.probabilities)
        self.probabilities, self.residual, self.algorithm, _ = found
        self.rarest = rarest_of(self.tallies, self.outflows.max())
        return found

    def _tallied(self, probabilities: Array) -> dict[str, Array]:
        """The kernel's TALLIES, as means for each pair."""
        count = min(self.encoding.view.budget.threads, len(self.states) // _STATES_PER_THREAD)
        if count > 1:
            sums = self._tallied_on(count, probabilities)
        else:
            sums = Events(self.encoding).tally(self.states, probabilities, Watch())
        columns = [self.symmetry.averaged(own) for own in sums.T] if self.symmetry else sums.T
        return named_tallies(self.encoding, columns)

    def _tallied_on(self, threads: int, probabilities: Array) -> Array:
        from concurrent.futures import ThreadPoolExecutor

        watch = Watch()
        parts = (np.array_split(own, threads) for own in (self.states, probabilities))
        with ThreadPoolExecutor(threads) as pool:
            try:
                jobs = pool.map(lambda s, p: Events(self.encoding).tally(s, p, watch), *parts)
                total: Array = np.sum(list(jobs), axis=0)
                return total
            finally:
                watch.cancelled = True

    @cached_property
    def law(self) -> ChainLaw:
        encoding, view = self.encoding, self.encoding.view
        fields = {(i, -1): encoding.fields[i] for i in range(encoding.view.size)}
        for p in range(view.pair_count if len(view.classes) > 1 else 0):
            field = encoding.pair_rows[p].count_field
            fields[view.station_of[p], view.class_of[p]] = encoding.fields[field]
        return ChainLaw(self.states, self.probabilities, fields, encoding.most, self.symmetry)

    def reduction(self) -> str | None:
        """What lumping achieved, in words."""
        if not self.symmetry:
            return None
        whole = orbits_of(self.encoding, self.symmetry).represented(self.states)
        names, parts = self.encoding.view.names, []
        for own in self.symmetry.twins[:3]:
            parts.append(f"{len(own)} interchangeable stations ({names[own[0]]}, ...)")
        if len(self.symmetry.images) > 1:
            parts.append(f"{len(self.symmetry.images)} rotations or reflections")
        count = f"{whole:,.0f}" if whole < 1e15 else f"{whole:.2g}"
        return f"symmetry: {' and '.join(parts)} lump {count} states into {len(self.states):,}"
