"""The model format as a JSON Schema, by which an editor completes and checks keys.

The keys, their types and their ranges come from the fields of `model/schema.py` and
`model/process_schema.py`. This file adds the other spellings that the readers take, and a line of
help for each key.
"""

from __future__ import annotations

from dataclasses import Field, fields, is_dataclass
from enum import Enum
from itertools import combinations
from typing import Any, get_args, get_origin, get_type_hints

from pfqn.model.expressions.curves import Curve
from pfqn.model.expressions.parser import Value
from pfqn.model.frozen import FrozenMap
from pfqn.model.policy_reader import CLOCKS
from pfqn.model.process_schema import ProcessSpecification
from pfqn.model.ranges import AT_LEAST_ONE, HUGE, POSITIVE, PROBABILITY, Range
from pfqn.model.schema import FORMAT_VERSION, JobClass, Limits, Specification, Station, Workload
from pfqn.model.service import DISTRIBUTIONS, SERVICE_KEYS, UNNAMED, Service

Schema = dict[str, Any]

_NAME: Schema = {"type": ["string", "integer"]}
_HELP = {
    "version": "The version of the format.",
    "name": "A title.",
    "population": "The jobs of a closed network or class. Leave it out for an open one.",
    "blocking": "What a station does with a job whose destination refuses it.",
    "deadlock": "With swap, a cycle of jobs that are blocked after service moves all at once.",
    "reference": "The station at which the cycles of a closed network are counted.",
    "parameters": "Named numbers, for use in expressions.",
    "population_limits": "Control of the number of jobs in an open network or class.",
    "classes": "The kinds of job; at a station, the settings of each.",
    "regions": "Sets of stations with a limit on their jobs together.",
    "stations": "The queues, by their names; in a region, those that belong to it.",
    "rate": "How often it happens in unit time; for a service, with one server at work.",
    "mean": "The mean of an exponential service time.",
    "service": "The distribution of the service time.",
    "routing": "Where jobs go next: a station, exit, probabilities, or a list for a choice.",
    "visits": "Visits for each cycle or arrival, instead of routing, where nothing blocks.",
    "arrival_rate": "The rate of Poisson arrivals from outside.",
    "arrivals": "The times between arrivals from outside.",
    "rate_factors": "Factors of the service rate, from n = 1 job.",
    "capacity": "The most jobs here, those in service included.",
    "waiting_room": "The places for jobs that wait: the capacity less the servers.",
    "acceptance": "The chance that a job is let in, from n = 0. A zero acts as a capacity.",
    "service_by_load": "Other services for jobs that start while the station holds many.",
    "jobs": "The fewest jobs at the station for which this entry holds.",
    "scale": "A factor of the service time.",
    "weight": "A class's share of the servers under DPS or GPS.",
    "patience": "How long a job waits for a server before it leaves.",
    "balking": "The chance that a job turns back, from 1 waiting job on.",
    "choice": "How a job picks among the listed destinations.",
    "tasks": "The tasks that a fork sends to each destination.",
    "join": "The tasks to wait for: a number, or all.",
    "max_forked": "The most jobs between this fork and its join.",
    "servers": "A whole number, or inf for a delay.",
    "discipline": "The order of service.",
    "ties": "The order among jobs of one priority.",
    "saturated": "The head of a line, which is never starved.",
    "source": "A saturated station that stands outside: a job arrives when it leaves there.",
    "mtbf": "The mean working time between failures of each server.",
    "mttr": "The mean time to repair.",
    "failures": "The ways in which each server fails.",
    "up": "The time until a failure.",
    "down": "The time of a repair.",
    "clock": "Whether the time until a failure passes at work only, or by the calendar.",
    "groups": "Classes that share a limit at this station.",
    "min": "The fewest jobs.",
    "max": "The most jobs, or the highest value of a count.",
    "arrival_factors": "Factors of the arrival rate, from n = 0 jobs.",
    "departure_factors": "Factors of the rate of departures, from n = 0 jobs.",
    "priority": "The highest is served first.",
    "sizes": "The places that one job takes, by station or class.",
    "class_max": "The most jobs of each class in the region.",
    "waiting": "Whether excluded jobs wait outside, or the classes that do.",
    "counts": "The whole numbers that make up the state of a process.",
    "start": "The first value of the count.",
    "transitions": "What can happen in a process.",
    "when": "The condition under which it can happen.",
    "change": "What is added to each count.",
    "each": "An index and its range, for a family of transitions.",
}


def _ref(name: str) -> Schema:
    return {"$ref": f"#/definitions/{name}"}


def _number(allowed: Range | None = None) -> Schema:
    """Text is an expression."""
    found: Schema = {"type": ["integer" if allowed and allowed.whole else "number", "string"]}
    if allowed and allowed.least > -HUGE:
        found["minimum"] = allowed.least
    return found | ({"maximum": allowed.most} if allowed and allowed.most <= 1e9 else {})


def _list(item: Schema) -> Schema:
    """A single value counts as a list."""
    return {"anyOf": [item, {"type": "array", "items": item}]}


def _named(entry: Schema) -> Schema:
    return {"type": "object", "additionalProperties": entry}


def _table(keys: dict[str, Schema]) -> Schema:
    return {"type": "object", "properties": keys, "additionalProperties": False}


def _described(keys: dict[str, Schema]) -> dict[str, Schema]:
    """Draft 7 ignores whatever stands beside a reference."""
    return {
        key: ({"description": _HELP[key]} if key in _HELP else {})
        | ({"allOf": [own]} if "$ref" in own else own)
        for key, own in keys.items()
    }


def _distribution() -> Schema:
    spellings = [*UNNAMED.values(), *(keys for own in DISTRIBUTIONS.values() for keys in own)]
    keys = {key: _number() for own in (*spellings, ("k", "stages", "order")) for key in own}
    keys |= dict.fromkeys(("alpha", "probabilities", "rates", "means", "times"), _list(_number()))
    keys |= dict.fromkeys(("D0", "D1", "T"), _list(_list(_number())))
    named: Schema = {"distribution": {"enum": list(DISTRIBUTIONS)}, "file": {"type": "string"}}
    return _table(named | keys)


# The keys that a file spells otherwise than their fields hold them.
_SPELT: dict[str, Schema] = {
    "routing": {"anyOf": [*_list(_NAME)["anyOf"], _named(_number(PROBABILITY))]},
    "servers": _number(AT_LEAST_ONE),
    "join": {"type": ["integer", "string", "boolean"]},
    "deadlock": {"enum": ["error", "swap"]},
    "clock": {"enum": list(CLOCKS)},
}
_REQUIRED = ("stations", "up", "down", "rate")


class _Parts:
    """The `definitions` grow as the parts are met."""

    def __init__(self) -> None:
        self.definitions = {"Distribution": _distribution()}

    def keys(self, part: Any) -> dict[str, Schema]:
        found: dict[str, Schema] = {}
        hints = get_type_hints(part)
        for own in fields(part):
            if own.name == "service":
                found |= dict.fromkeys(("rate", "mean"), _number(POSITIVE))
                found["service"] = _ref("Distribution")
            elif own.compare and own.name != "function":
                found[own.name] = self._key(own, hints[own.name])
        if part is JobClass:
            found["population_limits"] = self._of(Limits)
        return _described(found)

    def _key(self, field: Field[Any], hint: Any) -> Schema:
        if "range" in field.metadata:
            return _number(field.metadata["range"])
        return _SPELT.get(field.name) or self._of(hint)

    def _of(self, hint: Any) -> Schema:
        arguments = [own for own in get_args(hint) if own not in (type(None), ...)]
        if hint in (Value, Value | None):
            return _number()
        if hint is Service:
            return {"anyOf": [_number(POSITIVE), _ref("Distribution")]}
        if hint in (str, bool):
            return _NAME if hint is str else {"type": "boolean"}
        if hint == Curve or get_origin(hint) is tuple:
            return _list(self._of(arguments[0]))
        if get_origin(hint) is FrozenMap:
            return _named(self._of(arguments[1]))
        if is_dataclass(hint):
            return self._part(hint)
        if not arguments:
            assert issubclass(hint, Enum)
            return {"enum": [own.value for own in hint]}
        others = [own for own in arguments if own not in get_args(Value)]
        ways = [_number()] * (others != arguments) + [self._of(own) for own in others]
        return ways[0] if len(ways) == 1 else {"anyOf": ways}

    def _part(self, part: Any) -> Schema:
        if part.__name__ not in self.definitions:
            table = _table(self.keys(part))
            names = {own.name for own in fields(part)}
            if required := [key for key in _REQUIRED if key in names]:
                table["required"] = required
            if part in (Station, Workload):
                pairs = [*combinations(SERVICE_KEYS, 2)]
                pairs += [("routing", "visits"), ("capacity", "waiting_room")]
                table["not"] = {"anyOf": [{"required": list(own)} for own in pairs]}
            self.definitions[part.__name__] = table
        return _ref(part.__name__)


def model_schema() -> Schema:
    """For a network or a process, in draft 7, which every editor reads."""
    parts = _Parts()
    network, process = parts.keys(Specification), parts.keys(ProcessSpecification)
    version = _described({"version": {"const": FORMAT_VERSION}})
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": "A pfqn model",
        **_table(version | network | process),
        "anyOf": [{"required": ["stations"]}, {"required": ["counts", "transitions"]}],
        "dependencies": {key: ["stations"] for key in network if key not in process},
        "not": {
            "anyOf": [{"required": ["stations", key]} for key in process if key not in network]
        },
        "definitions": parts.definitions,
    }
