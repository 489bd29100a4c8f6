"""From the plain structure of a model file to a valid `Process`."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any, TypeVar

from pfqn.errors import Fault, ModelError, listing, quote
from pfqn.model.expressions.parser import NAME, NOT_NUMBERS, RESERVED, Expression, Value
from pfqn.model.expressions.trees import names_in
from pfqn.model.fields import Fields
from pfqn.model.frozen import FrozenMap
from pfqn.model.process_schema import Count, ProcessSpecification, Transition
from pfqn.model.ranges import ANY, MAX_JOBS, NOT_NEGATIVE, Range
from pfqn.model.reader import _check_version, _named, _read_parameters

Made = TypeVar("Made", bound=ProcessSpecification)

MOST_PARTS = 10_000
LEVEL = Range(0, MAX_JOBS, f"a whole number from 0 to {MAX_JOBS:,}", whole=True)
STEP = Range(-MAX_JOBS, MAX_JOBS, "a whole number, such as 1 or -1", whole=True)
_KEYS = ("version", "name", "parameters", "counts", "transitions")


def is_process(data: object) -> bool:
    if not isinstance(data, Mapping) or "stations" in data:
        return False
    return "counts" in data or "transitions" in data


def read_process(kind: type[Made], data: object, source: str | None) -> Made:
    if not isinstance(data, Mapping):
        fix = "A process is a table with `counts` and `transitions`; `pfqn example` shows some."
        raise ModelError(Fault("", f"the model is {quote(data)}, not a table.", fix), source)
    fields = Fields(source)
    _check_version(fields, data.get("version"))
    top = fields.table(data, "", _KEYS)
    parameters = _read_parameters(fields, top.get("parameters"))
    counts, transitions = (_parts(fields, top, key) for key in ("counts", "transitions"))
    reader = _Reader(fields, counts, parameters)
    for name, value in parameters.items():
        reader.require_constant(value, f"parameters.{name}")
    process = kind(
        name=fields.name(top["name"], "name") if "name" in top else None,
        parameters=FrozenMap(parameters),
        counts=FrozenMap({name: reader.count(name, own) for name, own in counts.items()}),
        transitions=FrozenMap(
            {name: reader.transition(f"transitions.{name}", t) for name, t in transitions.items()}
        ),
        source=source,
    )
    fields.finish()
    indices = {index for own in process.transitions.values() for index in own.each}
    for name, own in process.transitions.items():
        for part in (own.rate, own.when, *own.change.values()) if indices else ():
            if isinstance(part, Expression) and (strays := part.names & indices - {*own.each}):
                cause = f"{listing(sorted(strays))} is the index of another transition."
                fields.fault(f"transitions.{name}", cause, "Give this one an `each` too.")
    fields.finish()
    return process


def _parts(fields: Fields, top: dict[str, Any], key: str) -> dict[str, Any]:
    parts = _named(fields, top.get(key), key)
    if len(parts) > MOST_PARTS:
        cause = f"there are {len(parts):,}, and the limit is {MOST_PARTS:,}."
        raise ModelError(Fault(key, cause, "Use `Process.from_function`."), fields.source)
    if not parts and not fields.faults:
        fields.fault(key, "there are none.", "Add one; `pfqn example loss-network` shows how.")
    return parts


class _Reader:
    def __init__(
        self, fields: Fields, counts: Collection[str], parameters: Collection[str]
    ) -> None:
        self.fields, self.counts, self.parameters = fields, counts, parameters

    def require_constant(self, value: Value | None, key: str) -> None:
        read = names_in(value.tree) if isinstance(value, Expression) else set()
        if counts := sorted(name for name in read if name in self.counts):
            fix = "Only `rate` and `when` can read counts."
            self.fields.fault(key, f"this value reads the count {listing(counts)}.", fix)

    def _constant(self, raw: object, key: str, allowed: Range) -> Value:
        value = self._reading(raw, key, allowed)
        self.require_constant(value, key)
        return 0 if value is None else value

    def _reading(self, raw: object, key: str, allowed: Range) -> Value | None:
        value = self.fields.number(raw, key, allowed, state=True)
        for leaf in value.state if isinstance(value, Expression) else ():
            if leaf.value is not None or "n" not in self.counts:
                written = leaf.op if leaf.value is None else f"{leaf.op}[{leaf.value}]"
                self.fields.unknown(key, "count", written, self.counts)
        return value

    def _require_name(self, name: str, key: str, what: str, reserved: frozenset[str]) -> None:
        if not re.fullmatch(NAME, name) or name in reserved or name.lower() in NOT_NUMBERS:
            fix = f"Use letters, digits and _, and none of: {', '.join(sorted(reserved))}."
            self.fields.fault(key, f"{quote(name)} cannot name {what}.", fix)
        elif name in self.parameters:
            self.fields.fault(key, f"{quote(name)} is a parameter too.", "Rename one of them.")

    def count(self, name: str, raw: object) -> Count:
        fields, key = self.fields, f"counts.{name}"
        self._require_name(name, key, "a count", RESERVED - {"n"})
        table = fields.table(raw, key, ("start", "max"))
        start = self._constant(table.get("start", 0), f"{key}.start", LEVEL)
        most = fields.limit(table, "max", key, LEVEL)
        self.require_constant(most, f"{key}.max")
        first = None if fields.faults else fields.scope.known(start)
        if first is not None and (last := fields.scope.known(most)) is not None and first > last:
            cause = f"the start ({first}) is above the max ({last})."
            fields.fault(key, cause, "Lower `start`, or raise `max`.")
        return Count(start=start, max=most)

    def transition(self, key: str, raw: object) -> Transition:
        fields = self.fields
        table = fields.table(raw, key, ("rate", "when", "change", "each"))
        if "rate" not in table:
            fields.fault(key, "it has no rate.", "Add one, as in `rate = 2`.")
        if "change" not in table:
            fix = "Add one, as in `change = { queue = 1 }`; or `change = {}` to count an event."
            fields.fault(key, "it has no change.", fix)
        change = {}
        for name, step in fields.table(table.get("change"), f"{key}.change").items():
            if name not in self.counts:
                fields.unknown(f"{key}.change", "count", name, self.counts)
            change[name] = self._constant(step, f"{key}.change.{name}", STEP)
        when = table.get("when")
        when = int(when) if isinstance(when, bool) else when
        return Transition(
            rate=self._reading(table.get("rate", 0), f"{key}.rate", NOT_NEGATIVE) or 0,
            when=None if when is None else self._reading(when, f"{key}.when", ANY),
            change=FrozenMap(change),
            each=self._each(table.get("each"), f"{key}.each"),
        )

    def _each(self, raw: object, key: str) -> FrozenMap[str, tuple[Value, Value]]:
        fields, ranges = self.fields, dict[str, tuple[Value, Value]]()
        for index, ends in fields.table(raw, key).items():
            self._require_name(index, key, "an index", RESERVED)
            if index in self.counts:
                fields.fault(key, f"{quote(index)} is a count too.", "Rename one of them.")
            if ranges or not isinstance(ends, list | tuple) or len(ends) != 2:
                fix = 'Give one index with its first and last value, as in { k = [1, "C"] }.'
                fields.fault(key, "this is not one range.", fix)
                continue
            first, last = (self._constant(end, f"{key}.{index}", STEP) for end in ends)
            ranges[index] = first, last
        return FrozenMap(ranges)
