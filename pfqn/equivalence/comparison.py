"""The answer to whether two models are equivalent."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pfqn.display.summary import Shown, Summary
from pfqn.dynamics.labelled import States
from pfqn.equivalence.rule import counts_of, shaped_as
from pfqn.errors import Fault, ModelError, NotApplicableError, listing
from pfqn.model.frozen import EMPTY
from pfqn.numerics.arithmetic import Array

ALL_SIZES, THESE_SIZES = "all sizes", "these sizes"
WORDS = {True: "yes", False: "no", None: "undecided"}
_MOST_PAIRS_SHOWN = 20


@dataclass(frozen=True, kw_only=True, eq=False)
class Comparison(Shown):
    """Each relation is True, False, or None where it is undecided.

    `stations` has the second model's name for each station of the first, if they are equivalent.
    `witness` says how they differ, if they are not. `scope` says for which sizes, and which values
    of the symbols, the answer holds. `steps` say how it was found, or why it was not.
    """

    equivalent: bool | None = None
    same_distribution: bool | None = None
    same_throughputs: bool | None = None
    stations: Mapping[str, str] = field(default_factory=lambda: EMPTY)
    witness: str | None = None
    scope: str = THESE_SIZES
    method: str | None = None
    rules: tuple[str, ...] = ()
    steps: tuple[str, ...] = ()
    _map: Callable[[Any, Collection[tuple[str, str]]], Any] | None = field(default=None, repr=False)

    def __bool__(self) -> bool:
        return bool(self.equivalent)

    def map_state(self, state: Any, blocked: Collection[tuple[str, str]] = ()) -> Any:
        """The second model's job counts for the first's: a table for a table, and else a tuple.

        `blocked` has (sender, destination) for each job that is blocked after service. A label
        from `pfqn.generator` brings its own. Where several states behave alike, it gives one.
        """
        if self._map is None:
            raise NotApplicableError("Only models that are known to be equivalent have a map.")
        return self._map(state, blocked)

    def facts(self) -> Iterator[tuple[str, str]]:
        """Labels and values for showing."""
        yield "Equivalent", WORDS[self.equivalent]
        yield "Same throughputs", WORDS[self.same_throughputs]
        yield "Same distribution", WORDS[self.same_distribution]
        yield "Scope", self.scope
        if self.stations:
            pairs = [f"{ours} = {theirs}" for ours, theirs in self.stations.items()]
            yield "Stations", listing(pairs, _MOST_PAIRS_SHOWN)
        if self.witness:
            yield "Witness", self.witness
        yield from (("" if k else "Steps", step) for k, step in enumerate(self.steps))

    def summary(self) -> Summary:
        return Summary(list(self.facts()))

    def to_dict(self) -> dict[str, Any]:
        """Plain data that JSON can hold."""
        data = {key: own for key, own in vars(self).items() if not key.startswith("_")}
        return data | {
            "stations": dict(self.stations),
            "rules": list(self.rules),
            "steps": list(self.steps),
        }


class ChainMap(NamedTuple):
    """The states of two chains with their blocks, which are numbered alike in both.

    `columns` has, for each count of the first, the one of the second that matches it, or -1.
    """

    first: States
    first_blocks: Array
    second: States
    second_blocks: Array
    columns: list[int]

    def __call__(self, state: Any, blocked: Collection[tuple[str, str]]) -> Any:
        k = self._number(state, blocked)
        alike = np.flatnonzero(self.second_blocks == self.first_blocks[k])
        pairs = [(i, j) for i, j in enumerate(self.columns) if j >= 0]
        ours = self.first.counts[k, [i for i, _ in pairs]]
        theirs = self.second.counts[alike][:, [j for _, j in pairs]]
        image = alike[np.argmin((theirs != ours).sum(axis=1))]
        if self.second.objects:
            return self.second.objects[image]
        jobs = zip(self.second.names, self.second.counts[image].tolist(), strict=True)
        return shaped_as(state, dict(jobs))

    def _number(self, state: Any, blocked: Collection[tuple[str, str]]) -> int:
        first = self.first
        if first.objects and state in first.objects:
            return first.objects.index(state)
        jobs, pairs = counts_of(first.names, state, blocked)
        # A label of `pfqn.generator` names a class too, if there are several.
        waits = Counter(
            tuple(own if own in first.names else str(own).rpartition(":")[0] or own for own in pair)
            for pair in pairs
        )
        fits = (first.counts == [jobs[name] for name in first.names]).all(axis=1)
        fits &= (first.held == [waits.pop(wait, 0) for wait in first.waits]).all(axis=1)
        if waits or not fits.any():
            cause = "the first model is never in this state in the long run."
            raise ModelError(Fault("state", cause, f"One of its states is {first.describe(0)}."))
        return int(np.argmax(fits))

    @property
    def keeps_counts(self) -> bool:
        """Whether all states of a block, in both chains, have the same counts."""
        if not (kept := [j for j in self.columns if j >= 0]):
            return False
        ours = self.first.counts[:, np.array(self.columns) >= 0]
        theirs = self.second.counts[:, kept]
        typical = np.zeros((self.first_blocks.max() + 1, len(kept)), ours.dtype)
        typical[self.first_blocks] = ours
        return np.array_equal(typical[self.first_blocks], ours) and np.array_equal(
            typical[self.second_blocks], theirs
        )
