"""YAML, read from the parser's events so that no type is guessed and no alias can explode.

Every scalar stays text, and the model's reader decides what it must be. So a station can be
named `no`, and `1e3` is a number.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import yaml

from pfqn.errors import Fault, ModelError, quote
from pfqn.formats.syntax import (
    MAX_DEPTH,
    TOO_DEEP,
    count_json_stations,
    limit_stations,
    syntax_error,
)

# Enough for 100,000 stations to share a template.
MAX_ALIASED_VALUES = 3_000_000
_NULLS = ("", "~", "null", "Null", "NULL")
_TAGS = {
    None,
    "!",
    *(f"tag:yaml.org,2002:{t}" for t in ("str", "int", "float", "bool", "map", "seq")),
}
_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def parse(text: str) -> Any:
    limit_stations(_count_stations(text) or count_json_stations(text))
    try:
        return _Builder(yaml.parse(text, Loader=_LOADER)).document()
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else None
        raise syntax_error("YAML", text, line, error.problem or "") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise syntax_error("YAML", text, None, str(error).partition("\n")[0]) from None


def render(data: dict[str, Any]) -> str:
    text: str = yaml.dump(data, Dumper=_DUMPER, sort_keys=False, allow_unicode=True, width=100)
    return text


def _count_stations(text: str) -> int:
    """The keys under a `stations:` block; 0 if the file is laid out in another way."""
    start = re.search(r"^stations: *\n( +)[\w'\"]", text, re.MULTILINE)
    if not start:
        return 0
    end = re.compile(r"\n[^\s#]").search(text, start.end())
    key = re.compile(rf"\n{start[1]}[^\s#<:][^\n:]{{0,200}}:")
    return len(key.findall(text, start.start(), end.start() if end else len(text)))


class _Builder:
    def __init__(self, events: Iterator[Any]) -> None:
        self.events = events
        self.anchors: dict[str, tuple[Any, int]] = {}
        self.values = 0
        self.aliased = 0
        self.faults: list[Fault] = []

    def document(self) -> Any:
        documents = []
        for event in self.events:
            if isinstance(event, yaml.DocumentStartEvent):
                value = self.value(next(self.events), 0)
                documents += [] if value is None else [value]
                if len(documents) > 1:
                    raise _refusal(
                        event, "a second document starts here.", "Keep one model a file."
                    )
        if self.faults:
            raise ModelError(self.faults)
        return documents[0] if documents else None

    def value(self, event: Any, depth: int, is_key: bool = False) -> Any:
        if isinstance(event, yaml.AliasEvent):
            return self.alias(event)
        if depth > MAX_DEPTH:
            raise ModelError(TOO_DEEP)
        if event.tag not in _TAGS:
            raise _refusal(event, f"the tag {quote(event.tag)} has no meaning here.", "Remove it.")
        before = self.values
        self.values += 1
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            is_null = not is_key and not event.style and event.value in _NULLS
            value = None if is_null else event.value
        elif isinstance(event, yaml.MappingStartEvent):
            value = self.mapping(depth + 1)
        else:
            value = [self.value(item, depth + 1) for item in self.until(yaml.SequenceEndEvent)]
        if event.anchor is not None:
            self.anchors[event.anchor] = value, self.values - before
        return value

    def until(self, end: type) -> Iterator[Any]:
        while not isinstance(event := next(self.events), end):
            yield event

    def alias(self, event: Any) -> Any:
        if event.anchor not in self.anchors:
            raise _refusal(
                event, f"there is no anchor {quote(event.anchor)} before it.", "Define it."
            )
        value, size = self.anchors[event.anchor]
        self.values += size
        self.aliased += size
        if self.aliased > MAX_ALIASED_VALUES:
            cause = f"aliases expand to more than {MAX_ALIASED_VALUES:,} values."
            raise _refusal(event, cause, "Use fewer, or use `parameters`.")
        return value

    def mapping(self, depth: int) -> dict[str, Any]:
        table: dict[str, Any] = {}
        merged: dict[str, Any] = {}
        for event in self.until(yaml.MappingEndEvent):
            key = self.value(event, depth, is_key=True)
            if not isinstance(key, str):
                raise _refusal(event, "a key must be a name.", "Write it as text.")
            value = self.value(next(self.events), depth)
            if key == "<<" and not getattr(event, "style", None):
                for part in value if isinstance(value, list) else [value]:
                    if not isinstance(part, dict):
                        raise _refusal(event, "`<<` can only merge tables.", "Name an anchor.")
                    merged = part | merged
            elif value is None and key.isdigit() and _splits_a_number(table):
                cause = f"{list(table.values())[-1]},{key} has a comma in a number."
                self.faults += _refusal(event, cause, "Write a decimal point.").faults
            elif key in table:
                cause = f"the key {quote(key)} is a duplicate."
                self.faults += _refusal(event, cause, "Keep one of them.").faults
            else:
                table[key] = value
        return merged | table if merged else table


def _splits_a_number(table: dict[str, Any]) -> bool:
    """In braces, YAML reads `rate: 1,5` as a rate of 1 and a key 5 with no value."""
    previous = next(reversed(table.values()), None)
    return isinstance(previous, str) and previous.isdigit()


def _refusal(event: Any, cause: str, fix: str) -> ModelError:
    return ModelError(Fault(f"line {event.start_mark.line + 1}", cause, fix))
