"""The network and its parts. They hold what the model file says, expressions included."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

from pfqn.errors import Fault, ModelError, quote
from pfqn.model.curves import Curve
from pfqn.model.evaluation import Scope, bind
from pfqn.model.expression import Expression, Value
from pfqn.model.frozen import EMPTY, FrozenMap
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.service import Service

FORMAT_VERSION = 1
MAX_STATIONS = 100_000
MAX_JOBS = 10**9
EXIT = "exit"


def _empty() -> Any:
    return EMPTY


@dataclass(frozen=True, kw_only=True)
class Workload:
    """What a station says for all of its jobs, or for those of one class."""

    service: Service | None = None
    routing: FrozenMap[str, Value] | None = None
    visits: Value | None = None
    arrival_rate: Value | None = None
    rate_factors: Curve | None = None
    capacity: Value | None = None
    acceptance: Curve | None = None


@dataclass(frozen=True, kw_only=True)
class Group:
    """Classes that share a limit at one station."""

    classes: tuple[str, ...]
    capacity: Value | None = None
    acceptance: Curve | None = None


@dataclass(frozen=True, kw_only=True)
class Station(Workload):
    """One queue. `servers` is `math.inf` for a delay station."""

    servers: Value = 1
    waiting_room: Value | None = None
    blocking: Blocking | None = None
    discipline: Discipline = Discipline.FCFS
    saturated: bool = False
    classes: FrozenMap[str, Workload] = field(default_factory=_empty)
    groups: FrozenMap[str, Group] = field(default_factory=_empty)

    def setting(self, key: str, job_class: str | None) -> Any:
        """A class's own value for a key, or else the station's."""
        own = getattr(self.classes.get(job_class), key, None) if job_class is not None else None
        return getattr(self, key) if own is None else own


@dataclass(frozen=True, kw_only=True)
class Limits:
    """Control of the number of jobs in an open network, or in an open class."""

    min: Value | None = None
    max: Value | None = None
    arrival_factors: Curve | None = None
    departure_factors: Curve | None = None


@dataclass(frozen=True, kw_only=True)
class JobClass(Limits):
    """A closed class has a population; an open one may have limits."""

    population: Value | None = None


@dataclass(frozen=True, kw_only=True)
class Region:
    """Limits on the jobs in a set of stations."""

    stations: tuple[str, ...]
    min: Value | None = None
    max: Value | None = None


@dataclass(frozen=True, kw_only=True, repr=False)
class Network:
    """An immutable, valid network. Make one with `load`, `from_dict`, or a builder."""

    name: str | None = None
    population: Value | None = None
    blocking: Blocking | None = None
    deadlock: str = "error"
    parameters: FrozenMap[str, Value] = field(default_factory=_empty)
    population_limits: Limits | None = None
    classes: FrozenMap[str, JobClass] = field(default_factory=_empty)
    regions: FrozenMap[str, Region] = field(default_factory=_empty)
    stations: FrozenMap[str, Station]
    source: str | None = field(default=None, compare=False)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], source: str | None = None) -> Network:
        """Read the structure of a model file. `source` is the file's name, for messages."""
        from pfqn.model.reader import read_network

        return read_network(data, source)

    @classmethod
    def from_arrays(
        cls,
        routing: Any,
        rates: Sequence[Any] | Any,
        capacities: Any = None,
        population: Any = None,
        blocking: Any = None,
        **options: Any,
    ) -> Network:
        """Build from a dense or sparse routing matrix; see `builders.from_arrays`."""
        from pfqn.model.builders import from_arrays

        return from_arrays(routing, rates, capacities, population, blocking, **options)

    def to_dict(self) -> dict[str, Any]:
        """The structure of a model file, made of plain dicts, lists, strings and numbers."""
        from pfqn.model.writer import write_network

        return write_network(self)

    def with_values(self, values: Mapping[str, Any]) -> Network:
        """A copy with parameters, or keys such as `stations.cpu.capacity`, set anew."""
        from pfqn.model.overrides import overridden

        return Network.from_dict(overridden(self.to_dict(), values, self.source), self.source)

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

    def _repr_html_(self) -> str:
        from pfqn.model.description import network_html

        return network_html(self)

    def __repr__(self) -> str:
        jobs = f"population {self.population}" if self.population is not None else "open"
        jobs = (
            f"{len(self.classes)} class{'es' * (len(self.classes) > 1)}" if self.classes else jobs
        )
        name = f" {self.name!r}" if self.name else ""
        return f"<Network{name}: {len(self.stations)} stations, {jobs}>"


def require_network(given: object) -> None:
    if not isinstance(given, Network):
        fix = "Make one with pfqn.load(path), Network.from_dict(data), or a builder."
        raise ModelError(Fault("network", f"{quote(given)} is not a Network.", fix))


def _expressions(part: Any, key: str) -> Iterator[tuple[str, Expression]]:
    if isinstance(part, Expression):
        yield key, part
    elif isinstance(part, Service):
        yield from _expressions(part.to_keys(), key.removesuffix(".service"))
    elif isinstance(part, tuple):
        for item in part:
            yield from _expressions(item, key)
    elif isinstance(part, dict):
        for name, item in part.items():
            yield from _expressions(item, f"{key}.{name}")
    elif hasattr(part, "__dataclass_fields__"):
        for entry in fields(part):
            yield from _expressions(getattr(part, entry.name), f"{key}.{entry.name}".lstrip("."))
