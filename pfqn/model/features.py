"""The features that a model uses, and the one gate that refuses those that are not supported.

A feature is a key that is set, as in "stations.capacity", or a choice, as in "blocking=BAS". They
follow from the schema, so a new key or choice is refused until someone declares support for it.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from enum import Enum
from functools import cache
from itertools import accumulate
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
_LAWS = "plain exponential erlang hyperexponential phase-type fitted"
_LAWS += " deterministic uniform gamma lognormal weibull"

# What every part of pfqn examines for itself, by its conditions, and the keys that change nothing
# in the dynamics. The parts that can handle any other feature each add it to their own set.
BASIC = Support().union(
    support("", "name reference population blocking deadlock parameters population_limits"),
    support("", "classes regions stations"),
    support("population_limits.", _LIMITS),
    support("classes.", f"population {_LIMITS}"),
    support("regions.", "stations min max"),
    support("stations.", f"{_WORKLOAD} servers waiting_room blocking discipline saturated"),
    support("stations.", "source classes groups"),
    support("stations.classes.", _WORKLOAD),
    support("stations.groups.", "classes capacity acceptance"),
    support("blocking=", "BAS BBS-SO BBS-SNO BBS-O RS-RD RS-FD Stop Recirculate Loss"),
    support("discipline=", "PS LCFS-PR RAND"),
    support("deadlock=", "swap"),
    support("service=", f"{_LAWS} map"),
)


def _of_workloads(names: str) -> Support:
    return support("stations.", names) | support("stations.classes.", names)


FAILURES = Support().union(
    support("stations.", "mtbf mttr failures failures.up failures.down"),
    support("up=", _LAWS),
    support("down=", _LAWS),
)
CALENDAR_FAILURES = FAILURES | {"stations.failures.clock", "clock=calendar"}
SKIP = support("blocking=", "Skip")
SIZES = support("regions.", "sizes")
CLASS_MAX = support("regions.", "class_max")
WAITING_OUTSIDE = support("regions.", "waiting")
ARRIVALS = _of_workloads("arrivals") | support("arrivals=", f"{_LAWS} map")
PATIENCE = _of_workloads("patience") | support("patience=", _LAWS)
BALKING = _of_workloads("balking")
IMMEDIATE_SERVICE = support("service=", "immediate")
SERVICE_BY_LOAD = _of_workloads(
    "service_by_load service_by_load.jobs service_by_load.service service_by_load.scale"
)
# The orders that need no more than a job's class and its place in the line.
PRIORITIES = Support().union(
    support("discipline=", "LCFS priority priority-PR SEPT LEPT"),
    support("ties=", "FCFS LCFS LCFS-PR RAND SEPT LEPT"),
    {"classes.priority", "stations.ties"},
)
WEIGHTS = _of_workloads("weight") | support("discipline=", "DPS GPS")
CHOICES = _of_workloads("choice") | support(
    "choice=", "round-robin shortest-queue least-utilization"
)
NORMAL_AND_PARETO = support("service=", "normal pareto")
# What the readable dynamics define, and so the exact chain solves.
MARKOVIAN = BASIC.union(
    CALENDAR_FAILURES,
    SKIP,
    SIZES,
    CLASS_MAX,
    WAITING_OUTSIDE,
    ARRIVALS,
    PATIENCE,
    BALKING,
    IMMEDIATE_SERVICE,
    SERVICE_BY_LOAD,
    PRIORITIES,
    WEIGHTS,
    CHOICES,
)
TRACES = frozenset({"service=trace", "arrivals=trace"})
# No Markov chain of pfqn has these.
SIMULATED_ONLY = Support().union(
    NORMAL_AND_PARETO,
    *(support(f"{key}=", "normal pareto") for key in ("up", "down", "arrivals", "patience")),
    TRACES,
    *(support(f"{key}=", "SJF LJF SRPT") for key in ("discipline", "ties")),
    support("choice=", "shortest-response-time fastest-service fork"),
    _of_workloads("tasks join"),
    {"stations.max_forked"},
)


def features_of(network: Specification) -> dict[str, str]:
    """Each feature that the model uses, with a key that uses it."""
    found: dict[str, str] = {}
    _collect(found, "", [network], lambda _: "")
    return found


@cache
def _defaults(part: type) -> dict[str, Any]:
    return {
        own.name: own.default if own.default_factory is MISSING else own.default_factory()
        for own in fields(part)
        if own.compare
    }


def _collect(
    found: dict[str, str], prefix: str, parts: Sequence[Any], path_of: Callable[[int], str]
) -> None:
    """The `parts` are of one kind, and `path_of` says where each stands."""
    kind: type = type(parts[0])
    for name, default in _defaults(kind).items():
        values = list(map(attrgetter(name), parts))
        if values.count(default) == len(values):
            continue
        k, first = next(own for own in enumerate(values) if own[1] != default)
        found[prefix + name] = path_of(k) + name
        if isinstance(first, Service | Enum) or isinstance(default, str):
            choices = [getattr(value, "kind", value) for value in values]
            for choice in (own for own in dict.fromkeys(choices) if own != default):
                found.setdefault(f"{name}={choice}", path_of(choices.index(choice)) + name)
        elif _nested(first):
            _collect_within(found, prefix, name, list(map(_nested, values)), path_of)


def _collect_within(
    found: dict[str, str],
    prefix: str,
    name: str,
    tables: Sequence[Mapping[Any, Any]],
    path_of: Callable[[int], str],
) -> None:
    """`tables` has, for each part, the parts that stand under its key `name`."""
    ends = list(accumulate(map(len, tables)))

    def inner_path(position: int) -> str:
        k = bisect_right(ends, position)
        key = list(tables[k])[position - ends[k]]
        return f"{path_of(k)}{name}." + ("" if key is None else f"{key}.")

    parts = [part for table in tables for part in table.values()]
    _collect(found, f"{prefix}{name}.", parts, inner_path)


def _nested(value: Any) -> Mapping[Any, Any]:
    """The parts of the schema that a key's value is or holds, by name or by position."""
    if not isinstance(value, dict | tuple):
        return {None: value} if is_dataclass(value) else {}
    if not is_dataclass(next(iter(value.values() if isinstance(value, dict) else value), None)):
        return {}
    return value if isinstance(value, dict) else dict(enumerate(value))


def unsupported(features: Mapping[str, str], supports: Support) -> str | None:
    """The keys whose features are not supported, if there are any."""
    if supports.issuperset(features):
        return None
    keys: dict[str, str] = {}
    for feature, key in features.items():
        if feature not in supports and not any(f"{key}.".startswith(f"{own}.") for own in keys):
            keys[key] = " = ".join([key, *feature.split("=")[1:]])
    return listing(list(keys.values()))


def require_support(
    network: Specification, supports: Support, who: str, features: Mapping[str, str] | None = None
) -> None:
    """`features` are the network's, if they are at hand."""
    if keys := unsupported(features or features_of(network), supports):
        fault = Fault(keys, f"{who} does not support this.", "Remove it from the model.")
        raise NotApplicableError(fault.describe(network.source))
