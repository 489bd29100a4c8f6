"""From a `Network` to the plain structure of a model file."""

from __future__ import annotations

import math
from dataclasses import fields
from enum import Enum
from typing import Any

from pfqn.model.expressions.parser import Expression
from pfqn.model.schema import FORMAT_VERSION, Specification
from pfqn.model.service import Service

_CURVES = ("rate_factors", "acceptance", "arrival_factors", "departure_factors", "scale")


def write_network(network: Specification) -> dict[str, Any]:
    return {"version": FORMAT_VERSION} | _table(network)


def _table(part: Any) -> dict[str, Any]:
    """The keys of a part whose values are not the defaults."""
    table: dict[str, Any] = {}
    for field in fields(part):
        value = getattr(part, field.name)
        if value == field.default or value == {} or not field.compare:
            continue
        if field.name == "service":
            table |= _plain(value.to_keys())
        elif isinstance(value, Service):
            (table[field.name],) = _plain(value.to_keys()).values()
        elif field.name == "routing" and part.choice:
            table["routing"] = list(value)
        elif field.name == "join" and value == math.inf:
            table["join"] = "all"
        elif field.name == "routing" and list(value.values()) == [1]:
            table["routing"] = next(iter(value))
        elif field.name in _CURVES and len(value) == 1 and isinstance(value[0], Expression):
            table[field.name] = value[0].text
        else:
            table[field.name] = _plain(value)
    return table


def _plain(value: Any) -> Any:
    if isinstance(value, Expression | Enum):
        return str(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "__dataclass_fields__"):
        return _table(value)
    return "inf" if value == math.inf else value
