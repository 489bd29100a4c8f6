"""One chain from its encoding to its stationary probabilities."""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from pfqn._kernels.events import TALLIES, Events
from pfqn._kernels.runtime import Watch
from pfqn.dynamics.chain import SEVERAL_CLASSES
from pfqn.errors import NotApplicableError
from pfqn.markov.balance import balance
from pfqn.markov.building import Graph, build
from pfqn.markov.encoding import Encoding
from pfqn.markov.law import ChainLaw
from pfqn.markov.lumping import orbits_of, symmetry_of
from pfqn.markov.packed import first_state
from pfqn.markov.precedents import Precedents
from pfqn.markov.recurrence import (
    closed_classes,
    deadlock_in,
    restricted,
    running_chain,
    stuck_places,
)
from pfqn.model.arithmetic import Array
from pfqn.model.deadlock import may_deadlock
from pfqn.model.layout import SingleClass
from pfqn.model.symmetry import Symmetry

_STATES_PER_THREAD = 50_000


def recurrent_chain(
    encoding: Encoding, symmetry: Symmetry | None = None
) -> tuple[Array, Graph, Symmetry | None]:
    """The states that recur, their graph, and the symmetry if it was kept."""
    layout = encoding.layout
    states, graph = build(encoding, first_state(encoding), symmetry)
    closed = closed_classes(graph)
    if closed is None and graph.size > 1:
        return states, graph, symmetry
    if symmetry and not (isinstance(layout, SingleClass) and not may_deadlock(layout)):
        return recurrent_chain(encoding)  # lumping hides which stations are stuck
    closed = closed or [np.zeros(1, np.int64)]
    for members in closed:
        if not symmetry and (deadlock := deadlock_in(encoding, states[members])):
            if running := running_chain(encoding):
                return *running, None
            raise deadlock.error(layout)
    if len(closed) > 1:
        raise NotApplicableError(SEVERAL_CLASSES)
    return states[closed[0]], restricted(graph, closed[0]), symmetry


class Solution:
    """With a `symmetry`, each of the `states` stands for its whole orbit."""

    def __init__(
        self, encoding: Encoding, lumps: bool = True, precedents: Precedents | None = None
    ) -> None:
        self.encoding = encoding
        symmetry = symmetry_of(encoding) if lumps else None
        built = partial(recurrent_chain, encoding, symmetry)
        chain = precedents.chain(encoding, symmetry, built) if precedents else built()
        self.states, graph, self.symmetry = chain
        self.outflows = graph.outflows
        self.probabilities, self.residual, self.algorithm = balance(
            graph, encoding.layout.budget, precedents.start(self.states) if precedents else None
        )
        del graph, chain
        if precedents:
            precedents.solved(self.states, self.probabilities)
        if stuck_places(encoding, self.tallies) and (found := deadlock_in(encoding, self.states)):
            raise found.error(encoding.layout)

    @cached_property
    def tallies(self) -> dict[str, Array]:
        """The kernel's TALLIES, as means for each place."""
        count = min(self.encoding.layout.budget.threads, len(self.states) // _STATES_PER_THREAD)
        if count > 1:
            sums = self._tallied_on(count)
        else:
            sums = Events(self.encoding).tally(self.states, self.probabilities, Watch())
        columns = [self.symmetry.averaged(own) for own in sums.T] if self.symmetry else sums.T
        return dict(zip(TALLIES, columns, strict=True))

    def _tallied_on(self, threads: int) -> Array:
        from concurrent.futures import ThreadPoolExecutor

        watch = Watch()
        parts = (np.array_split(own, threads) for own in (self.states, self.probabilities))
        with ThreadPoolExecutor(threads) as pool:
            try:
                jobs = pool.map(lambda s, p: Events(self.encoding).tally(s, p, watch), *parts)
                total: Array = np.sum(list(jobs), axis=0)
                return total
            finally:
                watch.cancelled = True

    @cached_property
    def law(self) -> ChainLaw:
        encoding, places = self.encoding, self.encoding.places
        fields = {(i, -1): encoding.fields[i] for i in range(encoding.layout.size)}
        for p in range(places.size if len(places.classes) > 1 else 0):
            field = encoding.spot_rows[p].count_field
            fields[places.station[p], places.kind[p]] = encoding.fields[field]
        return ChainLaw(self.states, self.probabilities, fields, encoding.most, self.symmetry)

    def reduction(self) -> str | None:
        """What lumping achieved, in words."""
        if not self.symmetry:
            return None
        whole = orbits_of(self.encoding, self.symmetry).represented(self.states)
        names, parts = self.encoding.layout.names, []
        for own in self.symmetry.twins[:3]:
            parts.append(f"{len(own)} interchangeable stations ({names[own[0]]}, ...)")
        if len(self.symmetry.images) > 1:
            parts.append(f"{len(self.symmetry.images)} rotations or reflections")
        count = f"{whole:,.0f}" if whole < 1e15 else f"{whole:.2g}"
        return f"symmetry: {' and '.join(parts)} lump {count} states into {len(self.states):,}"
