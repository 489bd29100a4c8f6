"""The parts of a process, as the user wrote them; see docs/processes.md."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from pfqn.errors import Fault, ModelError
from pfqn.model.expressions.evaluation import Scope, bind
from pfqn.model.expressions.parser import Expression, Value
from pfqn.model.frozen import FrozenMap


@dataclass(frozen=True, kw_only=True)
class Count:
    start: Value = 0
    max: Value | None = None


@dataclass(frozen=True, kw_only=True)
class Transition:
    """With `each`, it stands for one transition for every value of an index in a range."""

    rate: Value
    when: Value | None = None
    change: FrozenMap[str, Value] = field(default_factory=FrozenMap)
    each: FrozenMap[str, tuple[Value, Value]] = field(default_factory=FrozenMap)


class Function(NamedTuple):
    """A process that is given by code. `counts` read numbers off a state."""

    start: Hashable
    moves: Callable[[Any], Iterable[tuple[Any, ...]]]
    counts: FrozenMap[str, Callable[[Any], int]]


@dataclass(frozen=True, kw_only=True, repr=False)
class ProcessSpecification:
    name: str | None = None
    parameters: FrozenMap[str, Value] = field(default_factory=FrozenMap)
    counts: FrozenMap[str, Count] = field(default_factory=FrozenMap)
    transitions: FrozenMap[str, Transition] = field(default_factory=FrozenMap)
    function: Function | None = None
    source: str | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        size = f"{len(self.counts)} counts, {len(self.transitions)} transitions"
        title = f" {self.name!r}" if self.name else ""
        return f"<Process{title}: {'from a function' if self.function else size}>"

    @cached_property
    def scope(self) -> Scope:
        return bind(self.parameters)

    def error(self, key: str, cause: str, fix: str) -> ModelError:
        return ModelError(Fault(key, cause, fix), self.source)

    def expressions(self) -> Iterator[tuple[str, Expression]]:
        """Each one, with its key."""
        values: list[tuple[str, Value | None]] = [
            (f"parameters.{name}", value) for name, value in self.parameters.items()
        ]
        for name, count in self.counts.items():
            values += [(f"counts.{name}.start", count.start), (f"counts.{name}.max", count.max)]
        for name, own in self.transitions.items():
            key = f"transitions.{name}"
            values += [(f"{key}.rate", own.rate), (f"{key}.when", own.when)]
            values += [(f"{key}.change.{count}", step) for count, step in own.change.items()]
            values += [(f"{key}.each", end) for ends in own.each.values() for end in ends]
        return ((key, value) for key, value in values if isinstance(value, Expression))

    def unbound(self) -> dict[str, str]:
        """The parameters that have no value, each with the first key that uses it."""
        indices = {index for own in self.transitions.values() for index in own.each}
        known = self.parameters.keys() | self.counts.keys() | indices
        places: dict[str, str] = {}
        for key, expression in self.expressions():
            for name in sorted(expression.names - known):
                places.setdefault(name, key)
        return places
