"""Solving a model at points, each of which sets some of its values. A failure is an outcome too."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from pfqn.errors import (
    DeadlockError,
    Fault,
    ModelError,
    PfqnError,
    TooLargeError,
    UnstableError,
    suggestion,
)
from pfqn.model.expressions.parser import Expression
from pfqn.model.network import Network
from pfqn.model.overrides import overridden
from pfqn.model.process import Process
from pfqn.model.process_reader import is_process
from pfqn.numerics.budget import Budget, CrowdedError
from pfqn.planner.bounding import Bounder, bounder_with, selection
from pfqn.planner.populations import solve_populations
from pfqn.planner.processes import figures_at, require_options
from pfqn.planner.solving import Solver, request_of
from pfqn.results import MEASURES, Figures, Result
from pfqn.results.measures import SYSTEM_MEASURES
from pfqn.structure.view import View
from pfqn.studies.service_levels import ServiceLevel

Point = dict[str, Any]
STATUSES = (
    (DeadlockError, "deadlock"),
    (UnstableError, "unstable"),
    (ModelError, "invalid"),
    (TooLargeError, "too large"),
    (PfqnError, "not applicable"),
)
UNSOLVED = ("too large", "not applicable")
# The point needs more than a worker's share of the memory, and is to be solved alone.
CROWDED = "crowded"
_BOUNDING = ("method", "time_limit", "max_memory", "stations", "metrics")
_SOLVING = (*_BOUNDING[:3], "threads", "seed", "exact", "precision", "symmetry")
_ENDS = ("", "_low", "_high")
_FLOWS = ("throughput", "loss_rate", "abandon_rate", "queue_length")
_OF_THE_SYSTEM = {
    "throughput": "throughput",
    "loss": "loss_probability",
    "response_time": "response_time",
}
# The solvers that a thread has used for its latest study.
_latest = threading.local()


class Outcome(NamedTuple):
    """`values` go with `columns`. If the status is "ok", `reason` holds any warnings."""

    status: str
    reason: str = ""
    method: str | None = None
    exact: bool | None = None
    columns: tuple[str, ...] = ()
    values: Any = ()

    def figure(self, column: str) -> float | None:
        return float(self.values[self.columns.index(column)]) if column in self.columns else None

    def figures(self) -> dict[str, float]:
        return dict(zip(self.columns, np.asarray(self.values).tolist(), strict=True))


class Task(NamedTuple):
    """`data` is the model as in its file, and `options` are those of `solve`.

    A point that those cannot solve is tried with each of the `fallbacks`. A worker has one of so
    many `shares` of the memory. If it `is_summary`, the outcomes have the columns of `summary_of`,
    and any `service_level`.
    """

    data: dict[str, Any]
    options: dict[str, Any]
    fallbacks: tuple[dict[str, Any], ...] = ()
    shares: int = 1
    is_summary: bool = False
    service_level: ServiceLevel | None = None

    def within(self, seconds: float) -> Task:
        options, *fallbacks = (
            own | {"time_limit": seconds} for own in (self.options, *self.fallbacks)
        )
        return self._replace(options=options, fallbacks=tuple(fallbacks))

    def network(self, point: Point) -> Network:
        return Network.from_dict(overridden(self.data, point))


def task_of(network: Network | Process, options: dict[str, Any]) -> Task:
    """Options are checked here, or every point would fail on them."""
    method = str(options.get("method", "auto")).strip().lower()
    allowed = _BOUNDING if method == "bounds" else _SOLVING
    for key in (key for key in options if key not in allowed):
        raise ModelError(Fault(key, "a study has no such option.", suggestion(key, allowed)))
    if isinstance(network, Process):
        require_options(options | {"method": method})
        return Task(network.to_dict(), options | {"method": method})
    if method == "bounds":
        selection(View(network), options.get("stations"), options.get("metrics"))
    checked = {key: own for key, own in options.items() if key in _SOLVING}
    checked["method"] = "auto" if method == "bounds" else method
    request_of(network, **checked)
    return Task(network.to_dict(), options | {"method": method})


def solve_points(task: Task, points: list[Point]) -> list[Outcome]:
    """What a worker does."""
    if getattr(_latest, "task", None) != task:
        _latest.task, _latest.tools = task, (Solver(task.shares), bounder_with(task.shares))
    return [solve_point(task, point, *_latest.tools) for point in points]


def solve_point(task: Task, point: Point, solver: Solver, bounder: Bounder) -> Outcome:
    for options in (task.options, *task.fallbacks):
        outcome = _solved(task, options, point, solver, bounder)
        if outcome.status not in UNSOLVED:
            break
    return outcome


def _solved(
    task: Task, options: dict[str, Any], point: Point, solver: Solver, bounder: Bounder
) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            if is_process(task.data):
                return _outcome(*figures_at(task.data, point, options, task.shares), caught)
            network = task.network(point)
            if options.get("method") == "bounds":
                limits = {key: options.get(key) for key in ("time_limit", "max_memory")}
                found = bounder(network, options.get("stations"), options.get("metrics"), **limits)
                figures = dict(chain.from_iterable(_ends(s, own) for s, own in found.items()))
                return _outcome(found.method, False, figures, caught)
            return outcome_of(task, network, solver(network, **options), options, caught)
        except CrowdedError:
            return Outcome(CROWDED)
        except PfqnError as error:
            return failure_of(error)


def outcome_of(
    task: Task, network: Network, result: Result, options: dict[str, Any], caught: list[Any]
) -> Outcome:
    """`caught` has the warnings of the solve."""
    if not task.is_summary:
        return _outcome(result.method, result.exact, dict(figures_of(result)), caught)
    system = result.system
    whole = {m: (getattr(system, m), *system.intervals.get(m, ())) for m in SYSTEM_MEASURES}
    figures = summary_of(list(result.stations), result.stations.figures, whole)
    if task.service_level is None:
        return _outcome(result.method, result.exact, figures, caught)
    level = task.service_level.of(network, result, options)
    ends = zip(_ENDS, (level.value, *level.ends), strict=False)
    figures |= {f"service_level{suffix}": own for suffix, own in ends}
    method = "simulation" if result.exact and not level.exact else result.method
    return _outcome(method, result.exact and level.exact, figures, caught)


def _outcome(method: str, exact: bool, figures: dict[str, float], caught: list[Any]) -> Outcome:
    reason = " ".join(dict.fromkeys(str(own.message).partition("\n")[0] for own in caught))
    return Outcome("ok", reason, method, exact, tuple(figures), list(figures.values()))


def failure_of(error: PfqnError) -> Outcome:
    status = next(word for kind, word in STATUSES if isinstance(error, kind))
    return Outcome(status, str(error).partition("\n")[0])


def summary_of(
    names: list[str], figures: Figures, system: Mapping[str, tuple[Any, ...]]
) -> dict[str, float]:
    """The stations' flows, and with no station's name the system's measures that are known."""
    found: dict[str, float] = {}
    for measure in (own for own in _FLOWS if own in figures.columns):
        ends = figures.intervals.get(measure, np.empty((len(names), 0))).T
        for suffix, column in zip(_ENDS, (figures.columns[measure], *ends), strict=False):
            keys = (f"{name}.{measure}{suffix}" for name in names)
            found |= dict(zip(keys, map(float, column), strict=True))
    for name, measure in _OF_THE_SYSTEM.items():
        values = (float(own) for own in system.get(measure, ()) if own is not None)
        found |= {name + suffix: own for suffix, own in zip(_ENDS, values, strict=False)}
    return found


def _ends(name: str, intervals: Any) -> Iterator[tuple[str, float]]:
    for measure, ends in intervals.items():
        for end, value in zip(("low", "high"), ends, strict=True):
            yield from [(f"{name}.{measure}_{end}", value)] if np.isfinite(value) else ()


def figures_of(result: Result) -> Iterator[tuple[str, float]]:
    stations = result.stations
    parts = {f":{name}": own for name, own in stations.classes.items() if len(stations.classes) > 1}
    for i, station in enumerate(stations):
        for suffix, figures in ({"": stations.figures} | parts).items():
            own = figures.at(i)
            yield from ((f"{station}{suffix}.{measure}", own[measure]) for measure in MEASURES)
            ranged = {name: ends for name, ends in own["intervals"].items() if name in MEASURES}
            yield from _ends(station + suffix, ranged)


def population_key(network: Network, names: Iterable[str]) -> str | None:
    """The name that sets the population of the only class, and nothing else."""
    if len(network.classes) > 1:
        return None
    paths = {"population", *(f"classes.{name}.population" for name in network.classes)}
    population = next(iter(network.classes.values()), network).population
    if isinstance(population, Expression) and (name := population.text.strip()) in population.names:
        uses = sum(name in own.names for _, own in network.expressions())
        paths |= {name, f"parameters.{name}"} if uses == 1 else set()
    found = [name for name in names if name in paths]
    return found[0] if len(found) == 1 and "population" not in network.parameters else None


def at_once(task: Task, fixed: Point, key: str, populations: list[int]) -> dict[int, Outcome]:
    """The outcomes at those populations that one convolution gives."""
    budget = Budget.of(*map(task.options.get, ("threads", "max_memory", "time_limit")))
    columns = tuple(f"{name}.{measure}" for name in task.data["stations"] for measure in MEASURES)
    outcomes = {}
    for solved, found in solve_populations(
        lambda n: task.network(fixed | {key: n}), populations, budget
    ):
        table = np.stack([found[measure] for measure in MEASURES], axis=-1)
        for jobs, values in zip(solved, table.reshape(-1, len(columns)), strict=True):
            outcomes[jobs] = Outcome("ok", "", "convolution", True, columns, values)
    return outcomes
