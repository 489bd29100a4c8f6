"""Checks that a network's disciplines, choices, impatience and failures go together."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from operator import attrgetter

from pfqn.errors import Fault
from pfqn.model.expressions.parser import Value, uses_state
from pfqn.model.fields import Fields
from pfqn.model.forks import Pair
from pfqn.model.mechanisms import (
    BY_SIZE,
    PREEMPTIVE,
    REDRAWS,
    SHARING,
    SUSPENDS,
    TIES,
    Blocking,
    Choice,
    Discipline,
)
from pfqn.model.schema import Region, Specification, Station, Workload
from pfqn.model.service import IMMEDIATE

_REPEATING = (*REDRAWS, Blocking.RS_FD, Blocking.RECIRCULATE, Blocking.SKIP)
_RARER = attrgetter(
    "choice", "join", "patience", "balking", "arrivals", "service_by_load", "weight"
)


def check_policies(
    network: Specification, fields: Fields, closed: Collection[Pair], refused: Collection[str]
) -> None:
    """Closed classes come to the `closed` pairs. Jobs from `refused` can be turned away."""
    faults: list[Fault] = []
    for name, station in network.stations.items():
        key = f"stations.{name}"
        if station.ties or station.failure_modes or station.discipline in BY_SIZE:
            faults += _of_servers(station, key)
        parts = {key: station} | {f"{key}.classes.{c}": w for c, w in station.classes.items()}
        for path, own in parts.items():
            if any(_RARER(own)) or own.service == IMMEDIATE or station.service_by_load:
                faults += _of_workload(network, station, own, path, name in refused)
        if station.max_forked and not any(own.choice is Choice.FORK for own in parts.values()):
            faults.append(Fault(f"{key}.max_forked", "this is no fork.", "Remove the key."))
        if network.mechanism(station) is Blocking.SKIP and name in refused:
            faults += _of_skipping(network, key)
    for pair in closed:
        faults += _of_closed_jobs(network, *pair)
    for name, region in network.regions.items():
        faults += _of_region(network, region, f"regions.{name}", closed)
    for fault in dict.fromkeys(faults):
        fields.fault(*fault)


def _of_servers(station: Station, key: str) -> Iterator[Fault]:
    rule = station.discipline
    if station.ties and station.ties not in TIES.get(rule, ()):
        fix = f"Choose one of {', '.join(TIES[rule])}." if rule in TIES else "Remove the key."
        yield Fault(f"{key}.ties", f"{rule} cannot break ties by {station.ties}.", fix)
    services = [own.service for own in (station, *station.classes.values()) if own.service]
    if {rule, station.ties} & BY_SIZE and any(own.kind == "map" for own in services):
        cause = "a MAP's service time is not known when the job arrives."
        yield Fault(f"{key}.discipline", cause, "Choose SEPT, LEPT or FCFS.")
    if station.failure_modes and station.servers == math.inf:
        fix = "Give the number of `servers`, or put the repairs into the service time."
        yield Fault(key, "infinitely many servers cannot fail.", fix)
    elif station.failure_modes and station.servers != 1 and rule in SHARING | PREEMPTIVE:
        cause = f"under {rule} no job stays with one of several servers that fail."
        yield Fault(f"{key}.discipline", cause, "Give one server, or choose FCFS.")


def _of_workload(
    network: Specification, station: Station, own: Workload, key: str, is_refused: bool
) -> Iterator[Fault]:
    mechanism = network.mechanism(station)
    if own.choice and mechanism in (*SUSPENDS, Blocking.SKIP):
        cause = f"under {mechanism} a destination matters before the job has chosen it."
        yield Fault(f"{key}.choice", cause, "Give this station BAS, Loss or RS blocking.")
    if own.service == IMMEDIATE and is_refused and mechanism in _REPEATING:
        cause = f"under {mechanism} a refused job could be served again and again in no time."
        yield Fault(key, cause, "Give this station BAS or Loss blocking.")
    if own.service == IMMEDIATE and (station.saturated or station.failure_modes):
        cause = "a station that takes no time can neither be saturated nor fail."
        yield Fault(key, cause, "Give it a service time.")
    service = own.service or station.service
    by_load = own.service_by_load or station.service_by_load
    if by_load and service and (service == IMMEDIATE or not service.is_renewal()):
        cause = f"a service that is {service.kind} cannot depend on the load."
        yield Fault(f"{key}.service_by_load", cause, "Give a distribution as the `service`.")
    if own.weight and station.discipline not in (Discipline.DPS, Discipline.GPS):
        cause = f"{station.discipline} has no weights."
        yield Fault(f"{key}.weight", cause, 'Set `discipline = "DPS"`, or remove the key.')
    if (own.patience or own.balking) and station.saturated:
        yield Fault(key, "no job waits at a saturated station.", "Remove `patience` and `balking`.")
    controls = [network.population_limits, *network.classes.values()]
    if own.arrivals and any(limits and limits.arrival_factors for limits in controls):
        cause = "`arrival_factors` scale a rate, and these arrivals have none."
        yield Fault(f"{key}.arrivals", cause, "Give an `arrival_rate`, or remove the factors.")
    if own.choice is Choice.FORK or own.join:
        yield from _of_fork_or_join(station, own, key)


def _of_fork_or_join(station: Station, own: Workload, key: str) -> Iterator[Fault]:
    if own.choice is Choice.FORK and own.join:
        yield Fault(key, "it is both a fork and a join.", "Make it two stations.")
    parts = (station, *station.classes.values())
    if (
        any(part.service not in (None, IMMEDIATE) for part in parts)
        or (station.servers, station.discipline) != (1, Discipline.FCFS)
        or station.waiting_room is not None
        or station.groups
        or any(p.capacity or p.acceptance or p.patience or p.balking for p in parts)
    ):
        cause = "a fork or a join takes no time, and holds any number of jobs in order."
        yield Fault(key, cause, "Put the service and the limits into a station before it.")


def _of_skipping(network: Specification, key: str) -> Iterator[Fault]:
    workloads = [w for s in network.stations.values() for w in (s, *s.classes.values())]
    shares = (share for own in workloads for share in (own.routing or {}).values())
    if any(own.choice or own.join for own in workloads) or any(map(uses_state, shares)):
        cause = "a job skips by fixed probabilities, and this network routes by other means."
        yield Fault(f"{key}.blocking", cause, "Choose another mechanism.")
    if any(region.min or region.waiting for region in network.regions.values()):
        cause = "Skip has no meaning with a region's `min` or `waiting`."
        yield Fault(f"{key}.blocking", cause, "Choose another mechanism.")


def _of_closed_jobs(network: Specification, name: str, job_class: str | None) -> Iterator[Fault]:
    station = network.stations[name]
    for key in (own for own in ("patience", "balking") if station.setting(own, job_class)):
        cause = "the jobs of a closed population cannot leave the network."
        yield Fault(f"stations.{name}.{key}", cause, "Give it to open classes only.")
    tasks = station.setting("tasks", job_class)
    if tasks and all(_may_be_none(network, own) for own in tasks):
        cause = "a fork that makes no task would lose a job of a closed population."
        yield Fault(f"stations.{name}.tasks", cause, "Send at least one task somewhere.")


def _may_be_none(network: Specification, tasks: Value | Mapping[str, Value]) -> bool:
    if isinstance(tasks, Mapping):
        return any(not int(n) and network.scope.known(p) != 0 for n, p in tasks.items())
    return bool(network.scope.known(tasks) == 0)


def _of_region(
    network: Specification, region: Region, key: str, closed: Collection[Pair]
) -> Iterator[Fault]:
    most = network.scope.known(region.max)
    for name, size in region.sizes.items():
        if most is not None and (network.scope.known(size) or 0) > most:
            cause = f"such a job never fits into {most} places."
            yield Fault(f"{key}.sizes.{name}", cause, "Raise `max`, or remove these jobs.")
    if not region.waiting:
        return
    inside = set(region.stations)
    if region.min or most == 0:
        cause = "jobs wait outside a region only for a `max` of 1 or more."
        yield Fault(f"{key}.waiting", cause, "Remove `min`, and raise `max`.")
    if any(inside & {*own.stations} for own in network.regions.values() if own is not region):
        cause = "a region with jobs that wait outside shares a station with another."
        yield Fault(f"{key}.stations", cause, "Merge them, with `class_max` for single classes.")
    for name in region.stations:
        station = network.stations[name]
        parts = (station, *station.classes.values())
        if any(own.acceptance or own.balking for own in parts) or any(
            group.acceptance for group in station.groups.values()
        ):
            cause = f"a job that has waited outside cannot be turned away by {name} at random."
            yield Fault(f"{key}.waiting", cause, "Remove its `acceptance` and `balking`.")
    for name, job_class in closed:
        if name in inside and not region.keeps(job_class):
            cause = f"the region would drop jobs of the closed class {job_class}."
            yield Fault(f"{key}.waiting", cause, "List that class too.")
