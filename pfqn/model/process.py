"""A Markov process of named counts, or of any states, and the ways to make one."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pfqn.errors import Fault, ModelError, NotApplicableError, quote, suggestion
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.frozen import FrozenMap
from pfqn.model.overrides import _assigned, _words
from pfqn.model.process_reader import read_process
from pfqn.model.process_schema import Function, ProcessSpecification
from pfqn.model.schema import FORMAT_VERSION
from pfqn.model.writer import _plain

_SECTIONS = ("parameters", "counts", "transitions")


@dataclass(frozen=True, kw_only=True, repr=False)
class Process(ProcessSpecification):
    """An immutable, valid process. Make one with `load`, `from_dict` or `from_function`."""

    @classmethod
    def from_dict(cls, data: Mapping[str, object], source: str | None = None) -> Process:
        """Read the structure of a model file. `source` is the file's name, for messages.

        >>> come, go = {"rate": 1, "change": {"n": 1}}, {"rate": 2, "change": {"n": -1}}
        >>> queue = {"counts": {"n": {"max": 5}}, "transitions": {"come": come, "go": go}}
        >>> pfqn.Process.from_dict(queue)
        <Process: 1 counts, 2 transitions>
        """
        return read_process(cls, data, source)

    @classmethod
    def from_function(
        cls,
        start: Hashable,
        moves: Callable[[Any], Iterable[tuple[Any, ...]]],
        counts: Mapping[str, Callable[[Any], int]] | None = None,
        name: str | None = None,
    ) -> Process:
        """A process on any hashable states, such as sequences.

        `moves(state)` yields (rate, next state), or (rate, next state, name of the transition).
        A rate is a number, or for a proof a sympy expression. `counts` read whole numbers off a
        state. States that are whole numbers, or tuples of them of one length, need none.

        >>> switch = pfqn.Process.from_function(0, lambda on: [(3 if on else 1, 1 - on)])
        >>> pfqn.solve(switch).probability(1)
        0.25
        """
        faults = []
        if not callable(moves):
            fix = "Give a function that yields (rate, next state)."
            faults.append(Fault("moves", f"{quote(moves)} is not a function.", fix))
        try:
            hash(start)
        except TypeError:
            fix = "Use tuples and frozensets in place of lists and sets."
            faults.append(Fault("start", f"{quote(start)} is not hashable.", fix))
        counts = {} if counts is None else counts
        if not isinstance(counts, Mapping) or not all(map(callable, counts.values())):
            fix = 'Give a function of the state for each name, as in {"jobs": len}.'
            faults.append(Fault("counts", "this is not a table of functions.", fix))
        if faults:
            raise ModelError(faults)
        readers = FrozenMap({str(key): reader for key, reader in counts.items()})
        return cls(name=name, function=Function(start, moves, readers))

    def to_dict(self) -> dict[str, Any]:
        """The structure of a model file, made of plain dicts, lists, strings and numbers."""
        if self.function:
            raise NotApplicableError(
                "A process from a function has no file, and no values to set.\n"
                "  Write it with `counts` and `transitions`."
            )
        data: dict[str, Any] = {"version": FORMAT_VERSION, **_plain(self)}
        for transition in data["transitions"].values():
            transition.setdefault("change", {})
        return data

    def with_values(self, values: Mapping[str, object]) -> Process:
        """A copy with parameters, or keys such as `counts.queue.max`, set anew."""
        return Process.from_dict(overridden(self.to_dict(), values, self.source), self.source)

    def require_values(self, names: Iterable[str] | None = None) -> None:
        """Raise a `ModelError` for each parameter with no value, or each of these `names`."""
        places, faults = self.unbound(), list[Fault]()
        for name in places if names is None else sorted(places.keys() & set(names)):
            error = UnboundParameterError(name)
            hint = suggestion(name, [*self.counts, *self.parameters]) if len(faults) < 20 else ""
            fix = f"{hint} {error.fix}" if hint.endswith("?") else error.fix
            cause = f"{name} is neither a count nor a parameter with a value."
            faults.append(Fault(places[name], cause, fix))
        if faults:
            raise ModelError(faults, self.source)


def overridden(data: Any, values: Mapping[str, Any], source: str | None = None) -> Any:
    """A copy of a process's `data` with each name set: a parameter, or a dotted path."""
    for given, value in values.items():
        name = str(given)
        section, _, rest = name.partition(".")
        tables = {
            key: own if isinstance(own := data.get(key), Mapping) else {} for key in _SECTIONS
        }
        if section not in _SECTIONS or not rest:
            known = {*map(str, tables["parameters"]), *_words(data, 0)} - {*tables["counts"]}
            if name not in known and name != "name":
                fix = f"{suggestion(name, sorted(known))} A count's key is set as counts.NAME.KEY."
                cause = f"the process has no parameter {quote(name)}."
                raise ModelError(Fault(f"setting {name}", cause, fix), source)
            name = f"parameters.{name}" if name in known else name
        elif section != "parameters" and not any(
            f"{rest}.".startswith(f"{part}.") for part in tables[section]
        ):
            fix = suggestion(rest.partition(".")[0], [str(part) for part in tables[section]])
            cause = f"there is no such name under {section}."
            raise ModelError(Fault(f"setting {name}", cause, fix), source)
        data = _assigned(data, name, value, "")
    return data
