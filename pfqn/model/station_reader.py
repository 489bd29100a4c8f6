"""Reading one station's table."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

from pfqn.errors import Fault
from pfqn.model.expressions.curves import Curve, reads_classes
from pfqn.model.expressions.parser import Expression, Value
from pfqn.model.fields import Fields, is_unlimited
from pfqn.model.frozen import EMPTY, FrozenMap
from pfqn.model.mechanisms import Blocking, Choice, Discipline
from pfqn.model.policy_reader import read_choice, read_failures, read_policies
from pfqn.model.ranges import AT_LEAST_ONE, POSITIVE, PROBABILITY, Range
from pfqn.model.schema import EXIT, Group, Load, Station, Workload, keys_of
from pfqn.model.service import IMMEDIATE, SERVICE_KEYS
from pfqn.model.service_reader import read_service
from pfqn.numerics.arithmetic import as_written

SUM_IS_FINE = 1e-9
SUM_IS_RESCALED = 2e-3 + 1e-12
_CHOOSING = ("choice", "tasks")
_RARER = frozenset({*_CHOOSING, "join", "arrivals", "service_by_load", "patience", "balking"})
ACCEPTANCE = PROBABILITY._replace(most=1)


class StationReader:
    """Reads stations, knowing the names that they may refer to."""

    def __init__(self, fields: Fields, stations: Collection[str], classes: Collection[str]) -> None:
        self.fields = fields
        self.stations = stations
        self.classes = classes

    def station(self, raw: object, key: str) -> Station:
        fields = self.fields
        before = len(fields.faults)
        table = fields.table(raw, key, keys_of(Station))
        if len(fields.faults) == before and "classes" not in table:
            if not (any(name in table for name in SERVICE_KEYS) or _forks_or_joins(table)):
                fields.fault(key, "there is no service time.", "Give `rate`, `mean` or `service`.")
            if "routing" not in table and "visits" not in table:
                fix = f'Add `routing = "STATION"`, or `routing = "{EXIT}"`.'
                fields.fault(key, "there is no routing.", fix)
        servers = fields.limit(table, "servers", key, AT_LEAST_ONE)
        discipline = table.get("discipline")
        if "classes" in table and "routing" not in table:  # a `choice` is then for the classes
            own = {name: value for name, value in table.items() if name not in _CHOOSING}
        else:
            own = table
        station = Station(
            **self._workload(Station, own, key),
            servers=math.inf if is_unlimited(table.get("servers")) else servers or 1,
            blocking=fields.choice(table.get("blocking"), f"{key}.blocking", "mechanism", Blocking),
            discipline=fields.choice(discipline, f"{key}.discipline", "discipline", Discipline)
            or Discipline.FCFS,
            ties=fields.choice(table.get("ties"), f"{key}.ties", "discipline", Discipline),
            saturated=fields.flag(table.get("saturated"), f"{key}.saturated"),
            source=fields.flag(table.get("source"), f"{key}.source"),
            failures=read_failures(fields, table["failures"], key) if "failures" in table else (),
            classes=self._classes(table, key) if "classes" in table else EMPTY,
            groups=self._groups(table["groups"], key) if "groups" in table else EMPTY,
        )
        self._check_room(station, "capacity" in table and "waiting_room" in table, key)
        if station.source and not station.saturated:
            fix = "Add `saturated = true`, or give `arrivals`."
            fields.fault(f"{key}.source", "only a saturated station makes jobs.", fix)
        if ("mtbf" in table) != ("mttr" in table) and not is_unlimited(table.get("mtbf")):
            given, missing = ("mtbf", "mttr") if "mtbf" in table else ("mttr", "mtbf")
            fields.fault(f"{key}.{given}", f"there is no {missing}.", "Give both, or neither.")
        return replace(station, mttr=None) if "mttr" in table and not station.mtbf else station

    def curve(self, table: dict[str, Any], name: str, key: str, allowed: Range) -> Curve | None:
        if name not in table:
            return None
        key = f"{key}.{name}"
        curve = self.fields.numbers(table[name], key, allowed, state=True)
        for value in curve or ():
            self._check_state(value, key, may_see_others=False)
        return curve

    def _workload(self, part: type, table: dict[str, Any], key: str) -> dict[str, Any]:
        fields = self.fields
        if "routing" in table and "visits" in table:
            fields.fault(key, "both routing and visits are given.", "Keep one of them.")
        found = {
            "service": read_service(fields, table, key),
            **fields.number_keys(part, table, key),
            "rate_factors": self.curve(table, "rate_factors", key, POSITIVE),
            "acceptance": self.curve(table, "acceptance", key, ACCEPTANCE),
        }
        if _RARER.isdisjoint(table):
            return found | {"routing": self._routing(table.get("routing"), f"{key}.routing")}
        if found["service"] is None and _forks_or_joins(table):
            found["service"] = IMMEDIATE
        if "service_by_load" in table:
            found["service_by_load"] = self._loads(table["service_by_load"], key)
        if "choice" in table:
            found |= read_choice(fields, table, key)
            for target in found["routing"] or ():
                self._check_target(target, f"{key}.routing")
        else:
            found["routing"] = self._routing(table.get("routing"), f"{key}.routing")
        return found | read_policies(fields, table, key)

    def _loads(self, raw: object, key: str) -> tuple[Load, ...]:
        fields, loads = self.fields, []
        for k, entry in enumerate(fields.items(raw, f"{key}.service_by_load")):
            path = f"{key}.service_by_load.{k}"
            table = fields.table(entry, path, keys_of(Load))
            service, scale = (
                read_service(fields, table, path),
                self.curve(table, "scale", path, POSITIVE),
            )
            loads.append(
                Load(**fields.number_keys(Load, table, path), service=service, scale=scale)
            )
            if scale and reads_classes(scale):
                fields.fault(f"{path}.scale", "it cannot read single classes.", "Use n.")
            if service and (service == IMMEDIATE or not service.is_renewal()):
                fields.fault(path, f"this cannot be {service.kind}.", "Give a distribution.")
        starts = [fields.scope.known(load.jobs) or 0 for load in loads]
        if not all(a < b for a, b in pairwise([0, *starts])):
            fix = "Give each entry its `jobs`, from the fewest to the most."
            fields.fault(f"{key}.service_by_load", "the `jobs` do not rise.", fix)
        return tuple(loads)

    def _classes(self, station: dict[str, Any], key: str) -> FrozenMap[str, Workload]:
        workloads = {}
        for name, entry in self.fields.table(station["classes"], f"{key}.classes").items():
            path = f"{key}.classes.{name}"
            if name not in self.classes:
                self.fields.unknown(path, "class", name, self.classes)
            table = self.fields.table(entry, path, keys_of(Workload))
            if isinstance(table.get("routing"), list | tuple) or table.keys() & _CHOOSING:
                table = {k: station[k] for k in ("routing", *_CHOOSING) if k in station} | table
            workloads[name] = Workload(**self._workload(Workload, table, path))
        return FrozenMap(workloads)

    def _groups(self, raw: object, key: str) -> FrozenMap[str, Group]:
        fields = self.fields
        groups = {}
        for name, entry in fields.table(raw, f"{key}.groups").items():
            path = f"{key}.groups.{name}"
            table = fields.table(entry, path, keys_of(Group))
            members = table.get("classes", [])
            groups[name] = Group(
                classes=fields.names(members, f"{path}.classes", "class", self.classes),
                **fields.number_keys(Group, table, path),
                acceptance=self.curve(table, "acceptance", path, ACCEPTANCE),
            )
        return FrozenMap(groups)

    def _routing(self, raw: object, key: str) -> FrozenMap[str, Value] | None:
        if raw is None:
            return None
        fields = self.fields
        before = len(fields.faults)
        if isinstance(raw, list | tuple):
            fix = "Give a table such as { a = 0.5, b = 0.5 }, or a `choice` such as round-robin."
            fields.fault(key, "a list does not say how likely each destination is.", fix)
            return None
        routing = {}
        for target, entry in fields.table(_as_table(raw, fields, key), key).items():
            self._check_target(target, key)
            value = fields.number(entry, f"{key}.{target}", PROBABILITY, state=True)
            if value is not None:
                self._check_state(value, f"{key}.{target}", may_see_others=True)
                routing[target] = value
        return FrozenMap(self._summed(routing, key) if len(fields.faults) == before else routing)

    def _check_target(self, target: str, key: str) -> None:
        if target in self.stations or target == EXIT:
            return
        station, colon, job_class = target.rpartition(":")
        if not colon or station not in self.stations:
            near = self.stations if len(self.stations) > 5000 else [*self.stations, EXIT]
            self.fields.unknown(key, "station", station or target, near)
        elif job_class not in self.classes:
            self.fields.unknown(key, "class", job_class, self.classes)

    def _summed(self, routing: dict[str, Value], key: str) -> dict[str, Value]:
        constants = [self.fields.scope.known(value) for value in routing.values()]
        if None in constants:
            return routing
        total = math.fsum(constants)
        if abs(total - 1) <= SUM_IS_FINE:
            return routing
        cause = f"the probabilities sum to {total:.10g}."
        if abs(total - 1) > SUM_IS_RESCALED:
            fix = "Make them sum to 1."
            if total < 1 and EXIT not in routing:
                fix = f"Add `{EXIT} = {1 - total:.10g}` if the other jobs leave the network."
            self.fields.fault(key, cause, fix)
            return routing
        self.fields.warnings.append(Fault(key, cause, "They were rescaled to sum to 1."))
        if any(isinstance(value, Expression) for value in routing.values()):
            return routing  # solvers divide by the sum, and the expressions must survive saving
        exact = [as_written(constant) for constant in constants]
        return {name: float(p / sum(exact)) for name, p in zip(routing, exact, strict=True)}

    def _check_state(self, value: Value, key: str, may_see_others: bool) -> None:
        for leaf in value.state if isinstance(value, Expression) else ():
            if leaf.op == "jobs" and not may_see_others:
                self.fields.fault(key, "only routing can use jobs[...].", "Use n, the jobs here.")
            elif leaf.op == "jobs" and leaf.value not in self.stations:
                self.fields.unknown(key, "station", leaf.value, self.stations)
            elif leaf.op == "n" and leaf.value is not None and leaf.value not in self.classes:
                self.fields.unknown(key, "class", leaf.value, self.classes)

    def _check_room(self, station: Station, has_both: bool, key: str) -> None:
        fields = self.fields
        capacity, servers = (
            fields.scope.known(station.capacity),
            fields.scope.known(station.servers),
        )
        if has_both:
            fix = "Keep one of them: capacity = waiting_room + servers."
            fields.fault(key, "both capacity and waiting_room are given.", fix)
        elif servers == math.inf and station.waiting_room is not None:
            fix = "Give `capacity` to limit the jobs here."
            fields.fault(f"{key}.waiting_room", "no job waits for infinitely many servers.", fix)
        elif capacity is not None and servers is not None and capacity < servers < math.inf:
            fields.fault(
                f"{key}.capacity",
                f"a capacity of {capacity} has no room for the jobs on {servers} servers.",
                f"Capacity includes the jobs in service; did you mean `waiting_room = {capacity}`?",
            )


def _forks_or_joins(table: dict[str, Any]) -> bool:
    return "join" in table or str(table.get("choice")).strip().lower() == Choice.FORK


def _as_table(raw: object, fields: Fields, key: str) -> object:
    if isinstance(raw, dict | Mapping):
        return raw
    name = raw if type(raw) is str and raw.isascii() else fields.name(raw, key)
    return {} if name is None else {name: 1}
