"""From the plain structure of a model file to a valid `Network`."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Mapping
from graphlib import CycleError
from typing import Any, TypeVar, cast

from pfqn.errors import Fault, ModelError, PfqnWarning, listing, quote
from pfqn.model.expressions.evaluation import UnboundParameterError, dependency_order
from pfqn.model.expressions.parser import NAME, NOT_NUMBERS, RESERVED, ExpressionError, Value
from pfqn.model.fields import Fields
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import Blocking
from pfqn.model.ranges import ANY, AT_LEAST_ONE, COUNT, NOT_NEGATIVE, SIZE
from pfqn.model.schema import (
    EXIT,
    FORMAT_VERSION,
    MAX_STATIONS,
    JobClass,
    Limits,
    Region,
    Specification,
    keys_of,
)
from pfqn.model.station_reader import StationReader
from pfqn.model.validation import check_network

Made = TypeVar("Made", bound=Specification)
Limited = TypeVar("Limited", bound=Limits)

_MOST_WARNINGS = 10


def too_many_stations(count: int) -> Fault:
    cause = f"there are {count:,} stations or more, and the limit is {MAX_STATIONS:,}."
    return Fault("stations", cause, "Merge stations, or split the model.")


def read_network(kind: type[Made], data: object, source: str | None = None) -> Made:
    if not isinstance(data, Mapping):
        fix = "A model is a table with `stations`; `pfqn example` shows some."
        raise ModelError(Fault("", f"the model is {quote(data)}, not a table.", fix), source)
    fields = Fields(source)
    _check_version(fields, data.get("version"))
    top = fields.table(data, "", ["version", *keys_of(cast(type, kind))])
    parameters = _read_parameters(fields, top.get("parameters"))
    stations = _named(fields, top.get("stations"), "stations")
    classes = _named(fields, top.get("classes"), "classes")
    if len(stations) > MAX_STATIONS:
        raise ModelError(too_many_stations(len(stations)), source)
    if not stations and not fields.faults:
        fields.fault("stations", "there are none.", "Add one; `pfqn example` shows how.")
    if EXIT in stations:
        fields.fault(f"stations.{EXIT}", f"`{EXIT}` means leaving the network.", "Rename it.")

    reader = StationReader(fields, stations, classes)
    limits = fields.table(top.get("population_limits"), "population_limits", keys_of(Limits))
    regions = _named(fields, top.get("regions"), "regions")
    network = kind(
        name=fields.name(top["name"], "name") if "name" in top else None,
        **fields.number_keys(kind, top, ""),
        blocking=fields.choice(top.get("blocking"), "blocking", "mechanism", Blocking),
        deadlock=fields.choice(top.get("deadlock"), "deadlock", "policy", ("error", "swap"))
        or "error",
        reference=_reference(fields, top.get("reference"), stations),
        parameters=FrozenMap(parameters),
        population_limits=_limits(reader, Limits, limits, "population_limits") if limits else None,
        classes=FrozenMap({k: _job_class(reader, v, f"classes.{k}") for k, v in classes.items()}),
        regions=FrozenMap({k: _region(reader, v, f"regions.{k}") for k, v in regions.items()}),
        stations=FrozenMap({k: reader.station(v, f"stations.{k}") for k, v in stations.items()}),
        source=source,
    )
    # The checks of the whole would only echo a fault in one of the parts.
    fields.finish()
    check_network(network, fields)
    fields.finish()
    for warning in fields.warnings[:_MOST_WARNINGS]:
        warnings.warn(warning.describe(source), PfqnWarning, stacklevel=3)
    if (more := len(fields.warnings) - _MOST_WARNINGS) > 0:
        warnings.warn(f"{more} more routing tables were rescaled.", PfqnWarning, stacklevel=3)
    return network


def _check_version(fields: Fields, raw: object) -> None:
    version = None if raw is None else fields.number(raw, "version", COUNT)
    if version not in (None, FORMAT_VERSION):
        cause = f"the file has format {version}, and this pfqn reads format {FORMAT_VERSION}."
        fields.fault("version", cause, "Upgrade pfqn, or correct the number.")
        fields.finish()


def _reference(fields: Fields, raw: object, stations: Collection[str]) -> str | None:
    name = None if raw is None else fields.name(raw, "reference")
    if name is not None and name not in stations:
        fields.unknown("reference", "station", name, stations)
    return name


def _named(fields: Fields, raw: object, key: str) -> dict[str, Any]:
    table = fields.table(raw, key)
    if any(not name.strip() for name in table):
        fields.fault(key, "a name is empty.", "Give every entry a name.")
    return table


def _read_parameters(fields: Fields, raw: object) -> dict[str, Value]:
    parameters = {}
    for name, entry in fields.table(raw, "parameters").items():
        key = f"parameters.{name}"
        if not re.fullmatch(NAME, name) or name in RESERVED or name.lower() in NOT_NUMBERS:
            fix = f"Use letters, digits and _, and none of: {', '.join(sorted(RESERVED))}."
            fields.fault(key, f"{quote(name)} cannot name a parameter.", fix)
        elif entry is not None and (value := fields.number(entry, key, ANY)) is not None:
            parameters[name] = value
    try:
        order = dependency_order(parameters)
    except CycleError as error:
        cause = f"these are defined by each other: {listing(error.args[1][1:])}."
        fields.fault("parameters", cause, "Give one of them a number.")
        return parameters
    for name in order:
        try:
            fields.scope.values[name] = fields.scope.value(parameters[name])
        except UnboundParameterError:
            continue
        except ExpressionError as error:
            fields.fault(f"parameters.{name}", error.cause, error.fix)
    return parameters


def _numbers(fields: Fields, part: type, table: dict[str, Any], key: str) -> dict[str, Any]:
    """Those of a part that has a `min` and a `max`."""
    found = fields.number_keys(part, table, key)
    low, high = (fields.scope.known(found.get(end)) for end in ("min", "max"))
    if low is not None and high is not None and low > high:
        fields.fault(key, f"min ({low}) is above max ({high}).", "Swap them.")
    return found


def _limits(reader: StationReader, part: type[Limited], table: dict[str, Any], key: str) -> Limited:
    return part(
        **_numbers(reader.fields, part, table, key),
        arrival_factors=reader.curve(table, "arrival_factors", key, NOT_NEGATIVE),
        departure_factors=reader.curve(table, "departure_factors", key, NOT_NEGATIVE),
    )


def _job_class(reader: StationReader, raw: object, key: str) -> JobClass:
    fields = reader.fields
    table = fields.table(raw, key, [*keys_of(JobClass), "population_limits"])
    nested = fields.table(table.pop("population_limits", None), key, keys_of(Limits))
    if twice := sorted(nested.keys() & table.keys()):
        fields.fault(key, f"{listing(twice)} is given twice.", "Keep one of them.")
    table |= nested
    if "population" in table and table.keys() & keys_of(Limits):
        fix = "Leave out the population for an open class, or the limits for a closed one."
        fields.fault(key, "a closed class cannot have population limits.", fix)
    return _limits(reader, JobClass, table, key)


def _region(reader: StationReader, raw: object, key: str) -> Region:
    fields = reader.fields
    table = fields.table(raw, key, keys_of(Region))
    members = fields.names(table.get("stations", []), f"{key}.stations", "station", reader.stations)
    sizes = _sizes(reader, table.get("sizes"), members, f"{key}.sizes")
    class_max = {}
    for name, entry in fields.table(table.get("class_max"), f"{key}.class_max").items():
        if name not in reader.classes:
            fields.unknown(f"{key}.class_max", "class", name, reader.classes)
        elif (most := fields.number(entry, f"{key}.class_max.{name}", AT_LEAST_ONE)) is not None:
            class_max[name] = most
    waiting: bool | tuple[str, ...]
    if isinstance(raw := table.get("waiting"), list | tuple):
        waiting = fields.names(raw, f"{key}.waiting", "class", reader.classes)
    else:
        waiting = fields.flag(raw, f"{key}.waiting")
    return Region(
        stations=members,
        sizes=sizes,
        class_max=FrozenMap(class_max),
        waiting=waiting,
        **_numbers(fields, Region, table, key),
    )


def _sizes(
    reader: StationReader, raw: object, members: tuple[str, ...], key: str
) -> FrozenMap[str, Value]:
    fields, sizes = reader.fields, {}
    for name, entry in fields.table(raw, key).items():
        station, _, job_class = name.rpartition(":")
        is_pair = station in members and job_class in reader.classes
        if name in members and name in reader.classes:
            cause = f"{quote(name)} is both a station and a class."
            fields.fault(key, cause, "Write STATION:CLASS, or rename one of them.")
        elif not (is_pair or name in members or name in reader.classes):
            fields.unknown(key, "class or station of the region", name, [*members, *reader.classes])
        elif (size := fields.number(entry, f"{key}.{name}", SIZE)) is not None:
            sizes[name] = size
    return FrozenMap(sizes)
