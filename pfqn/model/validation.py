"""Checks of a network as a whole, once each of its parts is valid."""

from __future__ import annotations

import math
from collections import Counter
from functools import cached_property
from typing import Any

from pfqn.errors import Fault, listing
from pfqn.model.expressions.curves import Tabulator, reads_classes
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.expressions.parser import ExpressionError
from pfqn.model.fields import Fields
from pfqn.model.forks import has_forks
from pfqn.model.mechanisms import Blocking
from pfqn.model.policy_checks import check_policies
from pfqn.model.ranges import MAX_JOBS
from pfqn.model.routes import check_routes, taken
from pfqn.model.schema import EXIT, Group, Region, Specification, Station, Workload
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.numerics.budget import Budget

# Loading looks this far along a curve; solving checks the rest.
_PREVIEW = 256


def check_network(network: Specification, fields: Fields) -> None:
    if network.classes and network.population is not None:
        fix = "Give each closed class its own `population`, and remove this one."
        fields.fault("population", "a model with classes has no population of its own.", fix)
        return
    closed = check_routes(network, fields)
    limits = _Limits(network, fields)
    limits.check()
    if not network.is_closed:
        limits.check_closed_jobs_stay(closed)
    check_policies(network, fields, closed, limits.refused)


def own_capacity(network: Specification, station: Station) -> Any:
    """The station's capacity: `math.inf` if it has none, None if a parameter has no value."""
    if station.waiting_room is None:
        return math.inf if station.capacity is None else network.scope.known(station.capacity)
    waiting, servers = (
        network.scope.known(station.waiting_room),
        network.scope.known(station.servers),
    )
    return None if waiting is None or servers is None else waiting + servers


def most_jobs(network: Specification) -> Any:
    """The greatest number of jobs in the network, or `math.inf` if that is not known."""

    def bound(population: Any, most: Any) -> Any:
        known = network.scope.known(most if population is None else population)
        return math.inf if known is None else known

    if has_forks(network):
        return math.inf
    overall = bound(network.population, network.population_limits and network.population_limits.max)
    if not network.classes:
        return overall
    return min(overall, sum(bound(c.population, c.max) for c in network.classes.values()))


def rule_bites(room: Any, next_room: Any, next_feeds_back: Any, jobs: float) -> Any:
    """Whether BBS-SNO can differ from BBS-SO at a station, given its destination's room.

    A sender must hold a job while the station is one short of full and its destination is full.
    """
    return jobs >= room + next_room - next_feeds_back


def not_defined(name: str, target: str) -> Fault:
    """For a station at which the rule of BBS-SNO bites, and has no meaning."""
    return Fault(
        f"stations.{name}.blocking",
        f"BBS-SNO is not defined here: {name} and {target} are both finite, so "
        f"{target} must be its only destination and have no other sender.",
        "Use BBS-SO.",
    )


def _may_grow(network: Specification, region: Region, name: str) -> bool:
    """Whether a job that leaves this station can count for more in the region than before."""
    for job_class in network.classes or [None]:
        for key, _ in taken(network, network.stations[name].setting("routing", job_class)):
            target, becomes = network.target(key)
            sizes = region.size(name, job_class), region.size(target, becomes or job_class)
            is_limited = becomes != job_class and becomes in region.class_max
            if target in region.stations and (is_limited or sizes[0] != sizes[1]):
                before, after = map(network.scope.known, sizes)
                if is_limited or region.min or None in (before, after) or after > before:
                    return True
    return False


class _Limits:
    """The capacities and acceptances, and whether the mechanisms suit them."""

    def __init__(self, network: Specification, fields: Fields) -> None:
        self.network = network
        self.fields = fields
        self.jobs = most_jobs(network)
        self.tabulator = Tabulator(network.scope, Arithmetic(), Budget.of())
        self.room: dict[str, Any] = {}
        self.refusing: set[str] = set()
        self.at_random: set[str] = set()
        # A station, with a class that it can refuse, or None for every class.
        self.refusals: set[tuple[str, str | None]] = set()
        for name, station in network.stations.items():
            self._measure(name, station)
        self.targets = {name: self._targets(s) for name, s in network.stations.items()}

    def _measure(self, name: str, station: Station) -> None:
        key = f"stations.{name}"
        capacity = own_capacity(self.network, station)
        self.room[name] = self._room(name, station, capacity, self.jobs, key)
        if name in self.refusing:
            self.refusals.add((name, None))
        parts: dict[str, Workload | Group] = {f"classes.{k}": v for k, v in station.classes.items()}
        parts |= {f"groups.{k}": v for k, v in station.groups.items()}
        for path, part in parts.items():
            own = math.inf if part.capacity is None else self.network.scope.known(part.capacity)
            jobs = min(self.jobs, self.room[name] + 1)
            room = self._room(name, part, own, jobs, f"{key}.{path}")
            if part.acceptance is not None or room < jobs:
                limited = part.classes if isinstance(part, Group) else [path.partition(".")[2]]
                self.refusals.update((name, own) for own in limited)
            if len(self.network.classes) == 1:
                self.room[name] = min(self.room[name], room)

    def _room(self, name: str, part: Workload | Group, capacity: Any, jobs: Any, key: str) -> Any:
        """The most jobs that a part admits; also notes how it refuses, and checks its curves."""
        room = math.inf if capacity is None else capacity
        most = int(min(room, jobs, _PREVIEW))
        path = f"{key}.acceptance"
        try:
            if part.acceptance is not None:
                self.refusing.add(name)
                if not reads_classes(part.acceptance):
                    values = self.tabulator.acceptance(part.acceptance, most - 1).values
                    if values[-1] == 0:
                        room = most = len(values) - 1
                    if ((values > 0) & (values < 1)).any():
                        self.at_random.add(name)
                    if (values == 1).all() and (most < _PREVIEW or part.acceptance == (1,)):
                        self.refusing.discard(name)
            path = f"{key}.rate_factors"
            factors = part.rate_factors if isinstance(part, Workload) else None
            if factors and not reads_classes(factors):
                self.tabulator.rate_factors(factors, most)
        except UnboundParameterError:
            pass
        except ExpressionError as error:
            self.fields.fault(path, error.cause, error.fix)
        if capacity is None or room < jobs:
            self.refusing.add(name)
        return room

    def _targets(self, station: Station) -> set[str]:
        network = self.network
        tables = [station.routing, *(workload.routing for workload in station.classes.values())]
        return {network.target(key)[0] for table in tables for key, _ in taken(network, table)}

    def check(self) -> None:
        self._check_population()
        self._check_mechanisms()
        self._check_open_control()
        self._check_visits()
        senders = Counter(t for name, targets in self.targets.items() for t in targets - {name})
        for name, station in self.network.stations.items():
            if self.network.mechanism(station) is Blocking.BBS_SNO:
                self._check_server_not_occupied(name, senders)
            if station.saturated:
                self._check_saturated(name, station, senders[name])

    def _check_saturated(self, name: str, station: Station, senders: int) -> None:
        key, own = f"stations.{name}.saturated", [station, *station.classes.values()]
        if (
            senders
            or station.servers == math.inf
            or any(w.arrival_rate is not None or w.arrivals for w in own)
        ):
            cause = "a saturated station makes its own jobs, on a finite number of servers."
            self.fields.fault(key, cause, "Send no jobs to it, and give it no `arrival_rate`.")
        parts: list[Workload | Group] = [*station.classes.values(), *station.groups.values()]
        if station.acceptance or any(p.acceptance or p.capacity is not None for p in parts):
            cause = "a saturated station has a job on every server, and can refuse none."
            self.fields.fault(key, cause, "Remove its `acceptance`, and its limits for classes.")
        for region, limits in self.network.regions.items():
            if name in limits.stations:
                cause = f"{name} is saturated, so no limit can hold back its new jobs."
                fix = f"Leave {name} out, and take its servers off min and max."
                self.fields.fault(f"regions.{region}.stations", cause, fix)

    def _check_population(self) -> None:
        network = self.network
        owners = network.classes.values() if network.classes else [network]
        closed = sum(network.scope.known(owner.population) or 0 for owner in owners)
        total = sum(self.room.values())
        if closed > min(total, MAX_JOBS):
            cause = f"{int(closed):,} jobs are more than the limit of {MAX_JOBS:,}."
            if closed > total:
                cause = f"{closed} jobs do not fit into a total capacity of {total}."
            self.fields.fault("population", cause, "Lower the population, or add capacity.")
        for name, region in network.regions.items():
            if region.waiting or region.sizes:
                continue
            inside = sum(self.room[station] for station in region.stations)
            members = set(region.stations)
            outside = sum(room for station, room in self.room.items() if station not in members)
            most = network.scope.known(region.max)
            fewest = max(network.scope.known(region.min) or 0, closed - outside)
            if fewest > min(inside, self.jobs, math.inf if most is None else most):
                cause = "no placement of the jobs meets these limits."
                self.fields.fault(f"regions.{name}", cause, "Widen min and max.")

    @cached_property
    def refused(self) -> set[str]:
        """The stations whose jobs can be turned away."""
        refused = {n for n, targets in self.targets.items() if (targets - {n}) & self.refusing}
        for region in (own for own in self.network.regions.values() if not own.waiting):
            inside = set(region.stations)
            most = self.network.scope.known(region.max)
            if region.sizes or region.class_max:  # a move within it can take more places
                refused |= {n for n in inside if _may_grow(self.network, region, n)}
            if (
                region.sizes
                or region.class_max
                or (region.max is not None and (most is None or most < self.jobs))
            ):
                refused |= {n for n, to in self.targets.items() if n not in inside and to & inside}
            if region.min is not None and self.network.scope.known(region.min) != 0:
                refused |= {n for n in inside if self.targets[n] - inside}
        return refused

    def _check_mechanisms(self) -> None:
        network = self.network
        refused = self.refused
        missing = []
        for name, station in network.stations.items():
            mechanism = network.mechanism(station)
            key = f"stations.{name}.blocking" if station.blocking else "blocking"
            if name not in refused:
                continue
            if mechanism is None:
                missing.append(name)
            elif mechanism in (Blocking.LOSS, Blocking.RECIRCULATE) and network.is_closed:
                cause = f"{mechanism} at {name} needs an open network."
                self.fields.fault(key, cause, "Choose BAS, BBS, RS or Stop for a closed one.")
            elif mechanism is Blocking.BAS and (
                targets := sorted(self.targets[name] & self.at_random - {name})
            ):
                self.fields.fault(
                    f"stations.{targets[0]}.acceptance",
                    f"it refuses at random, which has no meaning under BAS at {name}.",
                    "Use a capacity, or RS or BBS blocking.",
                )
        if missing:
            self.fields.fault(
                "blocking",
                f"jobs from {listing(missing)} can be refused, and no mechanism says what then.",
                f"Set `blocking` to one of {', '.join(Blocking)}.",
            )

    def check_closed_jobs_stay(self, pairs: list[tuple[str, str | None]]) -> None:
        """In a mixed network, Loss must never meet a job of a closed class."""
        network = self.network
        for name, job_class in pairs:
            station = network.stations[name]
            if network.mechanism(station) is not Blocking.LOSS:
                continue
            for key, _ in taken(network, station.setting("routing", job_class)):
                target, becomes = network.target(key)
                limits = {(target, becomes or job_class), (target, None)}
                if target == name:
                    limits = {(name, becomes)} if becomes not in (None, job_class) else set()
                if limits & self.refusals or any(
                    (r.max is not None and target in r.stations and name not in r.stations)
                    or ((becomes or job_class) in r.class_max and target in r.stations)
                    or (r.min and name in r.stations and target not in r.stations)
                    for r in network.regions.values()
                    if not r.waiting
                ):
                    cause = f"Loss would drop jobs of the closed class {job_class} at {target}."
                    fix = "Choose another mechanism, or limit only the open classes there."
                    self.fields.fault(f"stations.{name}.blocking", cause, fix)
                    break

    def _check_open_control(self) -> None:
        network = self.network
        limits = network.population_limits
        if limits is not None and network.is_closed:
            fix = "Remove them, or use `regions` to limit a part of the network."
            self.fields.fault("population_limits", "a closed population cannot vary.", fix)
            return
        controls = [c for c in (limits, *network.classes.values()) if c is not None]
        if any(network.scope.known(c.min) or c.departure_factors for c in controls) and not any(
            network.mechanism(station) in (Blocking.STOP, Blocking.RECIRCULATE)
            for station in network.stations.values()
        ):
            cause = "`min` and `departure_factors` hold jobs back, and no mechanism says how."
            self.fields.fault("blocking", cause, "Set `blocking` to Stop or Recirculate.")

    def _check_visits(self) -> None:
        if not any(self.targets.values()) and self.refusing:
            names = [name for name in self.network.stations if name in self.refusing]
            self.fields.fault(
                f"stations.{names[0]}.visits",
                f"{listing(names)} can refuse jobs, and visits do not say who is blocked.",
                "Give `routing` instead of `visits`.",
            )

    def _check_server_not_occupied(self, name: str, senders: Counter[str]) -> None:
        if self.network.is_closed and self.jobs == math.inf:
            return
        for target in sorted(self.targets[name] - {name, EXIT}):
            rooms = self.room[name], self.room[target]
            shared = len(self.targets[name]) > 1 or senders[target] > 1
            feeds_back = name in self.targets[target]
            if shared and sum(rooms) < math.inf and rule_bites(*rooms, feeds_back, self.jobs):
                self.fields.fault(*not_defined(name, target))
                return
