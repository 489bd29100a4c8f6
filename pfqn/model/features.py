"""The features that a model uses, and the one gate that refuses those that are not supported.

A feature is a key that is set, as in "stations.capacity", or a choice, as in "blocking=BAS". They
follow from the schema, so a new key or choice is refused until someone declares support for it.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from functools import cache
from operator import attrgetter
from typing import Any

from pfqn.errors import Fault, NotApplicableError, listing
from pfqn.model.schema import Specification
from pfqn.model.service import Service

Support = frozenset[str]


def support(prefix: str, names: str) -> Support:
    """Several features that begin alike."""
    return frozenset(prefix + name for name in names.split())


_WORKLOAD = "service routing visits arrival_rate rate_factors capacity acceptance"
_LIMITS = "min max arrival_factors departure_factors"

# What every part of pfqn examines for itself, by its conditions. This set never grows: the parts
# that can handle a new feature each add it to their own.
BASIC = Support().union(
    support("", "name population blocking deadlock parameters population_limits"),
    support("", "classes regions stations"),
    support("population_limits.", _LIMITS),
    support("classes.", f"population {_LIMITS}"),
    support("regions.", "stations min max"),
    support("stations.", f"{_WORKLOAD} servers waiting_room blocking discipline saturated"),
    support("stations.", "classes groups"),
    support("stations.classes.", _WORKLOAD),
    support("stations.groups.", "classes capacity acceptance"),
    support("blocking=", "BAS BBS-SO BBS-SNO BBS-O RS-RD RS-FD Stop Recirculate Loss"),
    support("discipline=", "PS LCFS-PR RAND"),
    support("deadlock=", "swap"),
    support("service=", "plain exponential erlang hyperexponential phase-type map fitted"),
    support("service=", "deterministic uniform gamma lognormal weibull"),
)


def features_of(network: Specification) -> dict[str, str]:
    """Each feature that the model uses, with a key that uses it."""
    found: dict[str, str] = {}
    _collect(found, "", [""], [network])
    return found


@cache
def _defaults(part: type) -> dict[str, Any]:
    return {
        own.name: own.default if own.default_factory is MISSING else own.default_factory()
        for own in fields(part)
        if own.compare
    }


def _collect(
    found: dict[str, str], prefix: str, paths: Sequence[str], parts: Sequence[Any]
) -> None:
    """The `parts` are of one kind, and each stands at one of the `paths`."""
    kind: type = type(parts[0])
    for name, default in _defaults(kind).items():
        values = list(map(attrgetter(name), parts))
        if values.count(default) == len(values):
            continue
        given = ((path, v) for path, v in zip(paths, values, strict=True) if v != default)
        path, first = next(given)
        found[prefix + name] = path + name
        if isinstance(first, Service | Enum) or isinstance(default, str):
            for own, value in ((path, first), *given):
                found.setdefault(f"{name}={getattr(value, 'kind', value)}", own + name)
        elif _nested(path, first):
            inner = [
                x for own, value in ((path, first), *given) for x in _nested(own + name, value)
            ]
            _collect(found, f"{prefix}{name}.", *zip(*inner, strict=True))


def _nested(key: str, value: Any) -> list[tuple[str, Any]]:
    """The parts of the schema that a key's value is or holds, each with its path."""
    if not isinstance(value, dict | tuple):
        return [(f"{key}.", value)] if is_dataclass(value) else []
    if not is_dataclass(next(iter(value.values() if isinstance(value, dict) else value), None)):
        return []
    items: Iterable[tuple[Any, Any]] = (
        value.items() if isinstance(value, dict) else enumerate(value)
    )
    return [(f"{key}.{name}.", part) for name, part in items]


def unsupported(features: Mapping[str, str], supports: Support) -> str | None:
    """The keys whose features are not supported, if there are any."""
    if supports.issuperset(features):
        return None
    return listing(
        [
            " = ".join([key, *feature.split("=")[1:]])
            for feature, key in features.items()
            if feature not in supports
        ]
    )


def require_support(
    network: Specification, supports: Support, who: str, features: Mapping[str, str] | None = None
) -> None:
    """`features` are the network's, if they are at hand."""
    if keys := unsupported(features or features_of(network), supports):
        fault = Fault(keys, f"{who} does not support this.", "Remove it from the model.")
        raise NotApplicableError(fault.describe(network.source))
