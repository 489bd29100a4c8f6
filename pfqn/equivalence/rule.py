"""What a rule is made of, and a chain of rules."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from numbers import Real
from typing import Any, NamedTuple

from pfqn.catalog.conditions import has_no_regions
from pfqn.catalog.form import Condition, support_check
from pfqn.equivalence.mapping import converted
from pfqn.errors import Fault, ModelError
from pfqn.model.expressions.parser import Value
from pfqn.model.features import Support
from pfqn.model.frozen import EMPTY, FrozenMap
from pfqn.model.network import Network
from pfqn.model.schema import Station
from pfqn.numerics.arithmetic import arithmetic_for
from pfqn.results import Result
from pfqn.results.building import describing
from pfqn.structure.view import View

CHAIN, DISTRIBUTION, THROUGHPUTS, MEASURES, CYCLE_TIME = PRESERVED = (
    "chain",
    "distribution",
    "throughputs",
    "measures",
    "cycle time",
)


class Counts(NamedTuple):
    """The jobs at each station, and for each job that is blocked after service, (from, to)."""

    jobs: dict[str, int]
    blocked: tuple[tuple[str, str], ...] = ()


def _same(given: Any) -> Any:
    return given


class Step(NamedTuple):
    """One rule at work. `back` turns a solution of `network` into one of the original.

    `forth` maps a state to `network`, and `undo` gives a state that it maps to a given one.
    `servers` says which station now does the work of each, where that is not itself.
    """

    network: Network
    preserves: tuple[str, ...]
    forth: Callable[[Counts], Counts] = _same
    back: Callable[[Result], Result] = _same
    undo: Callable[[Counts], Counts] = _same
    servers: Mapping[str, str] = EMPTY

    @property
    def keeps_counts(self) -> bool:
        """Whether the job counts have the same distribution, with no map."""
        return MEASURES in self.preserves or (
            DISTRIBUTION in self.preserves and self.forth is _same
        )


def always(view: View, step: Step) -> bool:
    return True


def never(view: View, step: Step) -> bool:
    return False


def keeps_chain(view: View, step: Step) -> bool:
    return CHAIN in step.preserves


class Rule(NamedTuple):
    """A theorem. `apply` may assume the conditions; it gives a reason if there is nothing to do.

    A step `is_equivalence` if the labelled chains have the same lumping, and `is_general` if it
    would apply with any other population and capacities too.
    """

    name: str
    source: str
    summary: str
    preserves: tuple[str, ...]
    conditions: tuple[Condition, ...]
    apply: Callable[[View], Step | str]
    supports: Support
    is_equivalence: Callable[[View, Step], bool] = keeps_chain
    is_general: Callable[[View, Step], bool] = never

    def step(self, view: View) -> Step | str:
        checks = (condition.check(view) for condition in self.conditions)
        for check in chain(filter(None, [support_check(view, self.supports)]), checks):
            if not check.met:
                return f"needs {check.condition} ({check.reason})"
        step = self.apply(view)
        if has_no_regions in self.conditions and not isinstance(step, str):
            # A limit that cannot bind here could, with other capacities.
            return step._replace(network=replace(step.network, regions=EMPTY))
        return step

    def holds_at_any_size(self, view: View, step: Step) -> bool:
        drops_regions = has_no_regions in self.conditions and view.network.regions
        return not drops_regions and self.is_general(view, step)


@dataclass(frozen=True, eq=False)
class Rewrite:
    """An equivalent `network`, and the `rules` that lead to it from the `original`."""

    original: Network = field(repr=False)
    network: Network
    rules: tuple[str, ...] = ()
    preserves: tuple[str, ...] = PRESERVED[:4]
    _steps: tuple[Step, ...] = field(default=(), repr=False)

    def then(self, rule: Rule, step: Step) -> Rewrite:
        kept = step.preserves
        if self.rules:
            kept = tuple(what for what in self.preserves if what in kept)
        return Rewrite(
            self.original, step.network, (*self.rules, rule.name), kept, (*self._steps, step)
        )

    def map_state(self, state: Any, blocked: Collection[tuple[str, str]] = ()) -> Any:
        """The job counts that correspond to these: a table for a table, and else a tuple.

        `blocked` has (sender, destination) for each job that is blocked after service. A label
        from `pfqn.generator` brings its own.
        """
        counts = counts_of(list(self.original.stations), state, blocked)
        for step in self._steps:
            counts = step.forth(counts)
        return shaped_as(state, {name: counts.jobs[name] for name in self.network.stations})

    def map_result(self, result: Result) -> Result:
        """The solution of the original, from one of `network`."""
        arithmetic = arithmetic_for(result.digits)
        for step in reversed(self._steps):
            result = step.back(converted(result, arithmetic.taken))
        result = converted(result, arithmetic.published)
        steps = (*(f"rewritten by the rule {name}" for name in self.rules), *result.steps)
        return describing(View(self.original), replace(result, steps=steps))


def counts_of(names: Sequence[str], state: Any, blocked: Collection[tuple[str, str]]) -> Counts:
    """From a table, a sequence in the order of the `names`, or a label of `pfqn.generator`."""
    if hasattr(state, "blocked"):
        state, blocked = state.jobs, state.blocked
    is_table = isinstance(state, Mapping)
    if (
        not hasattr(state, "__len__")
        or len(state) != len(names)
        or (is_table and {*state} != {*names})
        or not all(isinstance(n, Real) for n in (state.values() if is_table else state))
    ):
        fix = f"Give the jobs at each of the {len(names)} stations."
        raise ModelError(Fault("state", "this is not a state of the network.", fix))
    if not isinstance(blocked, Iterable) or not all(map(_is_pair, blocked := tuple(blocked))):
        fix = "Give a list with (sender, destination) for each blocked job."
        raise ModelError(Fault("blocked", "this is not a list of pairs of stations.", fix))
    jobs = dict(state) if is_table else dict(zip(names, state, strict=True))
    return Counts(jobs, tuple((sender, target) for sender, target in blocked))


def _is_pair(given: object) -> bool:
    return isinstance(given, tuple | list) and len(given) == 2


def shaped_as(state: Any, jobs: dict[str, int]) -> Any:
    """A table for a table, and else a tuple."""
    return jobs if isinstance(state, Mapping) else tuple(jobs.values())


def edited(network: Network, changes: Mapping[str, Mapping[str, Any]], **settings: Any) -> Network:
    """A copy with some stations' keys set. The rule vouches that it is valid."""
    stations = network.stations
    if changes:
        stations = FrozenMap(
            {n: _with_keys(s, changes[n]) if n in changes else s for n, s in stations.items()}
        )
    return replace(network, stations=stations, source=None, **settings)


def _with_keys(station: Station, keys: Mapping[str, Any]) -> Station:
    """As `dataclasses.replace`, which takes five times as long."""
    new = object.__new__(Station)
    vars(new).update(vars(station), **keys)
    return new


def with_room(room: Value | None) -> dict[str, Any]:
    return {"capacity": room, "waiting_room": None}


def with_mechanisms(network: Network, mechanisms: Sequence[Any]) -> Network:
    """Each station with its own, stated once if they are all the same."""
    default = mechanisms[0] if len(set(mechanisms)) == 1 else network.blocking
    wanted = zip(network.stations.items(), mechanisms, strict=True)
    own = ((name, station, None if new == default else new) for (name, station), new in wanted)
    changes = {name: {"blocking": new} for name, station, new in own if station.blocking != new}
    return edited(network, changes, blocking=default)
