"""The keys of a model, as the fields of its parts. They hold what the file says, expressions too.

The readers, the writers and the list of a model's features all follow from these fields.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from functools import cache, cached_property
from typing import Any

from pfqn.model.expressions.curves import Curve
from pfqn.model.expressions.evaluation import Scope, bind
from pfqn.model.expressions.parser import Expression, Value
from pfqn.model.frozen import EMPTY, FrozenMap
from pfqn.model.mechanisms import Blocking, Choice, Discipline
from pfqn.model.ranges import ANY, AT_LEAST_ONE, COUNT, JOBS, NOT_NEGATIVE, POSITIVE, Range
from pfqn.model.service import SERVICE_KEYS, Service, exponential

FORMAT_VERSION = 1
MAX_STATIONS = 100_000
EXIT = "exit"
# A class that gives one of the keys on the right does not take the station's key on the left.
_TOGETHER = {
    "choice": ("routing",),
    "tasks": ("routing",),
    "arrivals": ("arrivals", "arrival_rate"),
    "arrival_rate": ("arrivals", "arrival_rate"),
}


def _empty() -> Any:
    return EMPTY


def number_key(allowed: Range, unlimited: bool = False) -> Any:
    """A key that takes a number or an expression. If `unlimited`, "inf" is as good as no key."""
    return field(default=None, metadata={"range": allowed, "unlimited": unlimited})


@dataclass(frozen=True, kw_only=True)
class Load:
    """The service of a job that starts with so many `jobs` at its station, or more.

    Its time is drawn from `service`, by default the usual one, and multiplied by `scale`.
    """

    jobs: Value | None = number_key(AT_LEAST_ONE)
    service: Service | None = None
    scale: Curve | None = None


@dataclass(frozen=True, kw_only=True)
class Workload:
    """What a station says for all of its jobs, or for those of one class.

    With a `choice` the `routing` was a list, and has equal shares. A fork has `tasks` for each
    destination: a count, or the chance of each count. `join` is `math.inf` for all of the tasks.
    """

    service: Service | None = None
    routing: FrozenMap[str, Value] | None = None
    visits: Value | None = number_key(NOT_NEGATIVE)
    arrival_rate: Value | None = number_key(NOT_NEGATIVE)
    rate_factors: Curve | None = None
    capacity: Value | None = number_key(AT_LEAST_ONE, unlimited=True)
    acceptance: Curve | None = None
    arrivals: Service | None = None
    service_by_load: tuple[Load, ...] | None = None
    weight: Value | None = number_key(POSITIVE)
    patience: Service | None = None
    balking: Curve | None = None
    choice: Choice | None = None
    tasks: tuple[Value | FrozenMap[str, Value], ...] | None = None
    join: Value | None = None


@dataclass(frozen=True, kw_only=True)
class Group:
    """Classes that share a limit at one station."""

    classes: tuple[str, ...]
    capacity: Value | None = number_key(AT_LEAST_ONE, unlimited=True)
    acceptance: Curve | None = None


@dataclass(frozen=True, kw_only=True)
class Failure:
    """One way in which each server of a station fails.

    The time `up` passes only while the server works, or by the "calendar" whenever it is up.
    """

    up: Service
    down: Service
    clock: str = "work"


@dataclass(frozen=True, kw_only=True)
class Station(Workload):
    """One queue. `servers` is `math.inf` for a delay station.

    A saturated station that is a `source` stands outside: a job arrives when it leaves there.
    """

    servers: Value = 1
    waiting_room: Value | None = number_key(COUNT, unlimited=True)
    blocking: Blocking | None = None
    discipline: Discipline = Discipline.FCFS
    ties: Discipline | None = None
    saturated: bool = False
    source: bool = False
    max_forked: Value | None = number_key(AT_LEAST_ONE, unlimited=True)
    mtbf: Value | None = number_key(POSITIVE, unlimited=True)
    mttr: Value | None = number_key(POSITIVE)
    failures: tuple[Failure, ...] = ()
    classes: FrozenMap[str, Workload] = field(default_factory=_empty)
    groups: FrozenMap[str, Group] = field(default_factory=_empty)

    @property
    def failure_modes(self) -> tuple[Failure, ...]:
        """The `failures`, after the one that `mtbf` and `mttr` give."""
        if self.mtbf is None or self.mttr is None:
            return self.failures
        return Failure(up=exponential(self.mtbf), down=exponential(self.mttr)), *self.failures

    def setting(self, key: str, job_class: str | None) -> Any:
        """A class's own value for a key, or else the station's."""
        own = self.classes.get(job_class) if job_class is not None else None
        if own is None or all(getattr(own, name) is None for name in _TOGETHER.get(key, (key,))):
            return getattr(self, key)
        return getattr(own, key)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Control of the number of jobs in an open network, or in an open class."""

    min: Value | None = number_key(JOBS)
    max: Value | None = number_key(JOBS, unlimited=True)
    arrival_factors: Curve | None = None
    departure_factors: Curve | None = None


@dataclass(frozen=True, kw_only=True)
class JobClass(Limits):
    """A closed class has a population; an open one may have limits."""

    population: Value | None = number_key(JOBS)
    priority: Value | None = number_key(ANY)


@dataclass(frozen=True, kw_only=True)
class Region:
    """Limits on the places that jobs take in a set of stations; each takes 1 by default.

    `waiting` is true, or names the classes, if excluded jobs wait outside. Those of the other
    classes are then lost.
    """

    stations: tuple[str, ...]
    min: Value | None = number_key(JOBS)
    max: Value | None = number_key(JOBS, unlimited=True)
    sizes: FrozenMap[str, Value] = field(default_factory=_empty)
    class_max: FrozenMap[str, Value] = field(default_factory=_empty)
    waiting: bool | tuple[str, ...] = False

    def keeps(self, job_class: str | None) -> bool:
        """Whether excluded jobs of this class wait outside."""
        return job_class in self.waiting if isinstance(self.waiting, tuple) else self.waiting

    def size(self, station: str, job_class: str | None) -> Value:
        """The places that one job takes: by both names, else by its class, else by the station."""
        keys = (f"{station}:{job_class}", job_class, station) if job_class else (station,)
        return next((self.sizes[key] for key in keys if key in self.sizes), 1)


@dataclass(frozen=True, kw_only=True, repr=False)
class Specification:
    """The keys of a whole model. `Network` adds the ways to make one and to write it out."""

    name: str | None = None
    population: Value | None = number_key(JOBS)
    blocking: Blocking | None = None
    deadlock: str = "error"
    reference: str | None = None
    parameters: FrozenMap[str, Value] = field(default_factory=_empty)
    population_limits: Limits | None = None
    classes: FrozenMap[str, JobClass] = field(default_factory=_empty)
    regions: FrozenMap[str, Region] = field(default_factory=_empty)
    stations: FrozenMap[str, Station]
    source: str | None = field(default=None, compare=False)
    # From a spreadsheet: the unit of its times, how it was read, and what was assumed.
    time_unit: str | None = field(default=None, compare=False)
    notes: tuple[str, ...] = field(default=(), compare=False)

    @cached_property
    def scope(self) -> Scope:
        return bind(self.parameters)

    @property
    def is_closed(self) -> bool:
        if self.classes:
            return all(job_class.population is not None for job_class in self.classes.values())
        return self.population is not None

    def mechanism(self, station: Station) -> Blocking | None:
        return station.blocking or self.blocking

    def target(self, key: str) -> tuple[str, str | None]:
        """The station (or `EXIT`) that a routing key names, and the class it switches to."""
        if key in self.stations or key == EXIT:
            return key, None
        station, _, job_class = key.rpartition(":")
        return station, job_class

    def expressions(self) -> Iterator[tuple[str, Expression]]:
        """Every expression in the model, with its key."""
        return _expressions(self, "")

    def __repr__(self) -> str:
        jobs = f"population {self.population}" if self.population is not None else "open"
        jobs = (
            f"{len(self.classes)} class{'es' * (len(self.classes) > 1)}" if self.classes else jobs
        )
        name = f" {self.name!r}" if self.name else ""
        return f"<Network{name}: {len(self.stations)} stations, {jobs}>"


def _expressions(part: Any, key: str) -> Iterator[tuple[str, Expression]]:
    if isinstance(part, Expression):
        yield key, part
    elif isinstance(part, Service):
        named = key.endswith(".service")
        keys = part.to_keys() if named else dict(part.settings)
        yield from _expressions(keys, key.removesuffix(".service"))
    elif isinstance(part, tuple):
        for item in part:
            yield from _expressions(item, key)
    elif isinstance(part, dict):
        for name, item in part.items():
            yield from _expressions(item, f"{key}.{name}")
    elif hasattr(part, "__dataclass_fields__"):
        for entry in fields(part):
            yield from _expressions(getattr(part, entry.name), f"{key}.{entry.name}".lstrip("."))


@cache
def keys_of(part: type) -> dict[str, None]:
    """The keys that a part's table may have in a file, in order."""
    spellings = (
        SERVICE_KEYS if own.name == "service" else [own.name] for own in fields(part) if own.compare
    )
    return dict.fromkeys(key for own in spellings for key in own)


@cache
def number_keys_of(part: type) -> dict[str, tuple[Range, bool]]:
    """Those made by `number_key`, each with its range and whether it may be unlimited."""
    numeric = (own for own in fields(part) if "range" in own.metadata)
    return {own.name: (own.metadata["range"], own.metadata["unlimited"]) for own in numeric}
