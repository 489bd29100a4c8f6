"""The measures of the stations. Figures are floats, or mpmath numbers if `digits` was set."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Protocol

from numpy.typing import NDArray

from pfqn.errors import quote, suggestion
from pfqn.model.frozen import EMPTY
from pfqn.results.measures import ALL_MEASURES, MEASURES
from pfqn.results.starvation import starved_shares
from pfqn.results.waiting import waiting_times
from pfqn.structure.view import View


class Law(Protocol):
    """The stationary distribution of the job counts, evaluated on demand."""

    def distribution(self, station: int, job_class: int | None = None) -> NDArray[Any]: ...

    def probability(self, counts: dict[int, int]) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class Measures:
    """The measures of one station, or of one class at it; docs/api.md defines them."""

    throughput: Any
    occupancy: Any
    utilization: Any
    blocked: Any
    queue_length: Any
    response_time: Any
    loss_rate: Any
    down: Any
    abandon_rate: Any
    intervals: Mapping[str, tuple[float, float]]
    _stations: Stations = field(repr=False, compare=False)
    _position: tuple[int, int | None] = field(repr=False, compare=False)

    @property
    def starved(self) -> Any:
        """The share of the station's servers that are up and hold no job of any class."""
        return self._stations.columns["starved"].item(self._position[0])

    @property
    def waiting_time(self) -> Any:
        """The mean time in one visit for which a job has no server."""
        return self._stations.waiting_times(self._position[1]).item(self._position[0])

    @property
    def distribution(self) -> NDArray[Any]:
        """P(n = 0), P(n = 1), ..., up to the most jobs that the station can hold."""
        return self._stations.law.distribution(*self._position)


@dataclass(frozen=True, kw_only=True)
class StationResult(Measures):
    classes: Mapping[str, Measures]


class Figures(NamedTuple):
    """Each measure as an array over the stations; and for some, rows of (low, high).

    A simulation also gives the `system`'s measures, each as (value,) or (value, low, high).
    """

    columns: Mapping[str, NDArray[Any]]
    intervals: Mapping[str, NDArray[Any]] = EMPTY
    system: Mapping[str, tuple[Any, ...]] = EMPTY

    def at(self, i: int) -> dict[str, Any]:
        """All but `starved`, which is not known class by class."""
        values = {measure: self.columns[measure].item(i) for measure in MEASURES}
        for measure in ("down", "abandon_rate"):
            given = self.columns.get(measure)
            values[measure] = 0 * values["throughput"] if given is None else given.item(i)
        return values | {"intervals": {m: tuple(v[i].tolist()) for m, v in self.intervals.items()}}


class Columns(Mapping[str, NDArray[Any]]):
    """Each measure as an array over the stations. A small `starved` is found when it is read."""

    def __init__(self, given: Mapping[str, NDArray[Any]], law: Law, view: View | None) -> None:
        self._given, self._law, self._view = given, law, view
        for column in given.values():
            column.flags.writeable = False

    @cached_property
    def _starved(self) -> NDArray[Any]:
        shares = starved_shares(self._view, self._given, self._law)
        shares.flags.writeable = False
        return shares

    def __getitem__(self, measure: str) -> NDArray[Any]:
        if measure not in ALL_MEASURES:
            fix = suggestion(measure, ALL_MEASURES)
            raise KeyError(f"There is no measure {quote(measure)}. {fix}")
        if measure == "starved":
            return self._starved
        return self._given[measure] if measure in self._given else 0 * self._given["throughput"]

    def __contains__(self, measure: object) -> bool:
        return measure in ALL_MEASURES

    def __iter__(self) -> Iterator[str]:
        return iter(ALL_MEASURES)

    def __len__(self) -> int:
        return len(ALL_MEASURES)

    def __repr__(self) -> str:
        return repr(dict(self))


class Stations(Mapping[str, StationResult]):
    """The stations' results by name, in the model's order. `columns` has them as arrays.

    `view` is that of the network which they describe.
    """

    def __init__(
        self,
        names: Sequence[str],
        figures: Figures,
        law: Law,
        classes: Mapping[str, Figures] = EMPTY,
        view: View | None = None,
    ) -> None:
        self.index = dict(zip(names, range(len(names)), strict=True))
        self.figures = figures
        self.columns = Columns(figures.columns, law, view)
        self.law = law
        self.classes = classes
        self.view = view
        self._waiting_times: dict[int | None, NDArray[Any]] = {}

    def waiting_times(self, job_class: int | None = None) -> NDArray[Any]:
        """Those of all jobs, or of one of several classes. They are found when they are read."""
        if job_class not in self._waiting_times:
            assert self.view is not None  # every result that is published has one
            own = self.figures if job_class is None else [*self.classes.values()][job_class]
            law = self.law if job_class is None and not own.system else None
            self._waiting_times[job_class] = waiting_times(self.view, own.columns, law)
        return self._waiting_times[job_class]

    def __reduce__(self) -> tuple[Any, ...]:
        """What a view has worked out is left behind."""
        network = self.view and self.view.network
        return _unpickled, (list(self), self.figures, self.law, self.classes, network)

    def __getitem__(self, name: str) -> StationResult:
        if str(name) not in self.index:
            raise KeyError(f"There is no station {quote(name)}. {suggestion(name, self.index)}")
        i, several = self.index[str(name)], len(self.classes) > 1
        classes = {
            job_class: Measures(**own.at(i), _stations=self, _position=(i, r if several else None))
            for r, (job_class, own) in enumerate(self.classes.items())
        }
        return StationResult(
            **self.figures.at(i), classes=classes, _stations=self, _position=(i, None)
        )

    def __contains__(self, name: object) -> bool:
        return name in self.index

    def __iter__(self) -> Iterator[str]:
        return iter(self.index)

    def __len__(self) -> int:
        return len(self.index)

    def __repr__(self) -> str:
        return f"<{len(self)} stations>"


def _unpickled(names: list[str], figures: Figures, law: Law, classes: Any, network: Any) -> Any:
    return Stations(names, figures, law, classes, network and View(network))
