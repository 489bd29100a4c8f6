"""Setting values in the plain structure of a model, as `--set NAME=VALUE` does."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.model.expressions.parser import NAME, RESERVED
from pfqn.model.schema import Specification, keys_of
from pfqn.model.service import SERVICE_KEYS

_NAMED_TABLES = ("stations", "classes", "regions", "groups")
_LISTS = ("failures", "service_by_load")
_SECTIONS = (*_NAMED_TABLES, "parameters", "population_limits")
_TOP_KEYS = tuple(key for key in keys_of(Specification) if key not in _SECTIONS)
# Setting one of these replaces the others.
_RIVALS = (SERVICE_KEYS, ("capacity", "waiting_room"), ("arrival_rate", "arrivals"))
_TEXT_KEYS = (
    *("name", "blocking", "deadlock", "discipline", "distribution", "routing", "reference"),
    *("clock", "choice", "ties", "join", "file"),
)


def overridden(data: Any, values: Mapping[str, Any], source: str | None = None) -> Any:
    """A copy of `data` with each name set: a parameter, a top-level key, or a dotted path."""
    if not values or not isinstance(data, Mapping):
        return data
    faults = []
    for name, value in values.items():
        try:
            data = _assigned(data, _path(data, str(name)), value, "")
        except ModelError as error:
            faults += [Fault(f"setting {name}", fault.cause, fault.fix) for fault in error.faults]
    if faults:
        raise ModelError(faults, source)
    return data


def _path(data: Mapping[str, Any], name: str) -> str:
    declared = data.get("parameters")
    parameters = [str(key) for key in declared] if isinstance(declared, Mapping) else []
    if name in parameters:
        return f"parameters.{name}"
    classes = data.get("classes")
    if name == "population" and isinstance(classes, Mapping) and len(classes) == 1:
        return f"classes.{next(iter(classes))}.population"
    if name in _TOP_KEYS or name.partition(".")[0] in _SECTIONS:
        return name
    parameters += sorted(set(_words(data, 0)) - RESERVED)
    if name in parameters:
        return f"parameters.{name}"
    fix = suggestion(name, [*dict.fromkeys(parameters), *_TOP_KEYS])
    fix += " A station's key is set as stations.NAME.KEY."
    raise ModelError(Fault("", f"the model has no parameter or key {quote(name)}.", fix))


def _words(part: Any, depth: int) -> Iterator[str]:
    """The names in the model's expressions, among which are the parameters with no value."""
    if isinstance(part, str):
        yield from re.findall(rf"(?<![\w.]){NAME}", re.sub(r"\[[^\][]*\]", "", part))
    elif isinstance(part, Mapping) and depth < 10:
        for key, item in part.items():
            if not (key in _TEXT_KEYS and isinstance(item, str)):
                yield from _words(item, depth + 1)
    elif isinstance(part, list | tuple) and depth < 10:
        for item in part:
            yield from _words(item, depth + 1)


def _assigned(table: Any, path: str, value: Any, section: str) -> Any:
    """Copy only the tables along the path, which YAML aliases may share with other stations."""
    if section == "routing" and isinstance(table, str):
        table = {table: 1}
    if isinstance(table, list | tuple) and section in _LISTS:
        position = path.partition(".")[0]
        entries = {str(k): entry for k, entry in enumerate(table)}
        if position not in entries:
            fix = f"Give a position from 0 to {len(entries) - 1}."
            raise ModelError(Fault("", f"there is no {quote(position)} under {section}.", fix))
        return list(_assigned(entries, path, value, "stations").values())
    copy = dict(table) if isinstance(table, Mapping) else {}
    # Names may hold dots, so the longest key that fits wins.
    starts = {path, *(path[: dot.start()] for dot in islice(re.finditer(r"\.", path), 100))}
    fitting = [key for key in copy if str(key) in starts]
    key = max(fitting, key=lambda key: len(str(key)), default=path.partition(".")[0])
    if not fitting and section in _NAMED_TABLES:
        fix = suggestion(key, [str(known) for known in copy])
        raise ModelError(Fault("", f"there is no {quote(key)} under {section}.", fix))
    if section == "":
        rivals = next((keys for keys in _RIVALS if key in keys), ())
        copy = {k: v for k, v in copy.items() if k == key or k not in rivals}
    rest = path[len(str(key)) + 1 :]
    if rest:
        if path.count(".") > 20:
            raise ModelError(Fault("", "the key is nested too deep.", "Check its dots."))
        copy[key] = _assigned(copy.get(key), rest, value, "" if section in _NAMED_TABLES else key)
        return copy
    copy[key] = value
    return copy
