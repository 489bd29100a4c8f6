"""`pfqn.allocate`: the capacities, and the population, that serve a network best."""

from __future__ import annotations

import math
import numbers
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from itertools import islice
from typing import TYPE_CHECKING, Any, Unpack

from pfqn.errors import Fault, ModelError, PfqnWarning, listing, quote
from pfqn.model.description import html_facts
from pfqn.model.features import BASIC
from pfqn.model.network import Network, require_network
from pfqn.model.ranges import MAX_JOBS
from pfqn.model.unbound import require_values
from pfqn.numerics.budget import Budget, whole_argument
from pfqn.planner.solving import TIME_LIMIT, Options
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.studies.confirmation import Confirmation
from pfqn.studies.points import STATUSES, task_of
from pfqn.studies.scoring import Goal, Score, Scorer, least_capacity
from pfqn.studies.totals import Search
from pfqn.studies.workers import Workers

if TYPE_CHECKING:
    from distributed import Client

SUPPORTS = BASIC
_MOST_POPULATIONS = 100_000
_MISSED = "not met; this is the best that was found"
_UNVERIFIED = "not verified; no method could tell whether this meets it"


@dataclass(frozen=True, kw_only=True)
class Allocation:
    """`optimal` says that it is proved best. If a target is not `met`, it is the best found.

    A target is `met` only if an exact method, or a simulation's intervals, show it. Where no method
    could tell either way, it is not `verified`.
    """

    capacities: dict[str, int]
    total: int
    population: int | None
    throughput: float
    loss: float | None
    met: bool
    optimal: bool
    method: str
    exact: bool
    steps: tuple[str, ...]
    network: Network = field(repr=False)
    verified: bool = True

    def to_dict(self) -> dict[str, Any]:
        plain = {own.name: getattr(self, own.name) for own in fields(self) if own.repr}
        return plain | {"steps": list(self.steps)}

    def facts(self) -> list[tuple[str, Any]]:
        """Labels and values, for showing."""
        facts = [
            ("Method", f"{self.method} ({'exact' if self.exact else 'approximate'})"),
            ("Target", None if self.met else _MISSED if self.verified else _UNVERIFIED),
            ("Optimal", "proved" if self.optimal else "not proved"),
            ("Throughput", self.throughput),
            ("Loss", self.loss or None),
            ("Population", self.population),
            ("Total", self.total or None),
            *(("" if k else "Steps", step) for k, step in enumerate(self.steps)),
        ]
        return [(label, value) for label, value in facts if value is not None]

    def _repr_html_(self) -> str:
        return html_facts([*self.facts(), *self.capacities.items()])


def allocate(
    network: Network,
    total: int | None = None,
    stations: Iterable[str] | None = None,
    *,
    throughput: float | None = None,
    loss: float | None = None,
    population: bool | Iterable[int] = False,
    reference: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> Allocation:
    """Choose the capacities, or the population, for the highest throughput or for a target.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        total: The capacity to share, jobs in service included. With a target, the most to use.
        stations: Those whose capacity is chosen. By default those that have one.
        throughput: Find the least total that reaches this throughput.
        loss: Find the least total that loses at most this share of the offered jobs.
        population: The populations to choose from, or True for all that fit.
        reference: The station whose throughput counts. By default the first in a closed network,
            and in an open one the jobs that get through.
        time_limit: Seconds for the search; by default 60.
        workers: How many processes a long study may use. By default one for each core.
        client: A Dask client to run on.
        scheduler: The address of a Dask scheduler to run on.
        **options: Those of `solve`.

    Returns:
        The `capacities`, the `network` that has them, and its `throughput` and `loss`. `optimal`
        says whether no better design is left, and `met` whether the target is reached.

    Example:
        >>> queue = pfqn.tandem([2], capacities=1, arrival_rate=1)
        >>> pfqn.allocate(queue, loss=0.01).capacities  # M/M/1/6 loses 1 job in 127
        {'s1': 6}

    Source:
        A local search, and then enumeration if there is time; see docs/studies.md.
    """
    require_network(network)
    require_values(network)
    goal = Goal(_target("throughput", throughput, math.inf), _target("loss", loss, 1))
    if not (total is not None or goal.is_set or population):
        fix = "Give a total, a target for throughput or loss, or populations to choose from."
        raise ModelError(Fault("total", "there is nothing to decide.", fix))
    budget = Budget.of(
        options.get("threads"),
        options.get("max_memory"),
        TIME_LIMIT if time_limit is None else time_limit,
    )
    task = task_of(
        network, options | {"time_limit": budget.seconds if budget.seconds > 0 else time_limit}
    )
    if task.options["method"] == "bounds":
        raise ModelError(Fault("method", "bounds cannot rank allocations.", "Leave it out."))
    view = View(network, budget)
    view.require_support(SUPPORTS, "allocation")
    keeps_capacities = total is None and stations is None and bool(population)
    chosen = [] if keeps_capacities else _chosen(view, stations)
    least = {i: least_capacity(int(view.servers[i])) for i in chosen}
    if total is not None:
        total = whole_argument("total", total, sum(least.values()), MAX_JOBS)
    room = sum(int(own) for i, own in enumerate(view.room) if i not in least)
    populations = _populations(view, population, room + (total or UNLIMITED * bool(chosen)))
    # With the least room everywhere, every mechanism that can come to matter does.
    tightest = {f"stations.{view.names[i]}.capacity": own for i, own in least.items()}
    jobs = min(max(populations, default=view.jobs), room + sum(least.values()))
    if view.is_closed and len(network.classes) < 2:
        tightest["population"] = jobs
    with Workers(workers, client, scheduler) as pool:
        number = None if reference is None else view.number(reference, "reference")
        search = Search(
            Scorer(
                view,
                _tightest(network, tightest, budget),
                task,
                chosen,
                populations,
                number,
                goal,
                pool,
            )
        )
        best, is_proved = search.least(total) if goal.is_set else search.best(total or 0)
        meets: bool | None = goal.is_met(best)
        is_doubtful = best.outcome.status == "ok" and not best.outcome.exact
        if goal.is_set and is_doubtful and not search.is_hopeless:
            (best, meets), notes = Confirmation(search, best).least()
            search.notes += [f"{best.outcome.method} shows that the target is met", *notes] * bool(
                meets
            )
    if meets and search.rounding_decides(best):
        search.notes.append(
            "the target is the limit of the throughput, and is met only to rounding"
        )
        meets, is_proved = None, False
    return _allocation(network, search, best, is_proved, meets and not search.is_hopeless)


def _tightest(network: Network, values: dict[str, Any], budget: Budget) -> View:
    try:
        return View(network.with_values(values), budget)
    except ModelError as error:
        if any(fault.key == "blocking" for fault in error.faults):
            raise
        return View(network, budget)


def _target(name: str, given: object, most: float) -> float | None:
    if given is None:
        return None
    if (
        isinstance(given, bool)
        or not isinstance(given, numbers.Real)
        or not 0 < float(given) < most
    ):
        fix = "Give a positive number." if most > 1 else "Give a share, such as 0.01 for 1%."
        raise ModelError(Fault(name, f"{quote(given)} is not allowed.", fix))
    return float(given)


def _chosen(view: View, stations: Iterable[str] | None) -> list[int]:
    """By default those with a capacity, or else all but the delays; never a saturated one."""
    if stations is None:
        queues = [i for i, station in enumerate(view.stations) if not station.saturated]
        finite = [i for i in queues if view.room[i] < UNLIMITED]
        chosen = finite or [i for i in queues if view.servers[i] < UNLIMITED]
    else:
        is_list = isinstance(stations, Iterable) and not isinstance(stations, str)
        chosen = [view.number(name, "stations") for name in (stations if is_list else [stations])]
    if not chosen or len(set(chosen)) < len(chosen):
        fix = f"Name each once, from: {listing(view.names)}."
        raise ModelError(Fault("stations", "this is no set of stations to share among.", fix))
    return chosen


def _populations(view: View, given: bool | Iterable[int], room: int) -> list[int]:
    if given is False or given is None:
        return []
    if not view.is_closed or len(view.classes) > 1:
        raise ModelError(
            Fault("population", "only a closed network of one class has one to choose.")
        )
    values = (
        range(1, room + 1) if given is True else given if isinstance(given, Iterable) else [given]
    )
    listed = list(islice(values, _MOST_POPULATIONS + 1))
    if not 0 < len(listed) <= _MOST_POPULATIONS:
        cause = f"there must be from 1 to {_MOST_POPULATIONS:,} to choose from."
        raise ModelError(Fault("population", cause, "Give range(1, 51), or --population 1:50."))
    return sorted({whole_argument("population", own, 1, MAX_JOBS) for own in listed})


def _allocation(
    network: Network, search: Search, best: Score, is_proved: bool, meets: bool | None
) -> Allocation:
    scorer, outcome = search.scorer, best.outcome
    if outcome.status != "ok":
        kind = next(kind for kind, status in STATUSES if status == outcome.status)
        limit = "".join(f" Besides, {note}." for note in search.notes)
        raise kind(f"No allocation that was tried works. For example: {outcome.reason}{limit}")
    names = scorer.view.names
    steps = [f"{scorer.solves:,} allocations solved" * bool(scorer.chosen), *search.notes]
    if search.splitter.pruned:
        steps[0] += f", and {search.splitter.pruned:,} ruled out by bounds"
    if scorer.populations:
        steps.append(f"populations from {scorer.populations[0]} to {scorer.populations[-1]}")
    if scorer.reference is not None:
        steps.append(f"the throughput is that of {names[scorer.reference]}")
    if not (is_proved or search.is_hopeless):
        cause = (
            "not every allocation was solved" if outcome.exact else "the figures are approximate"
        )
        steps.append(f"the answer is not proved optimal: {cause}")
    if meets is None:
        steps.append(f"the target is {_UNVERIFIED}")
        warnings.warn(f"The target is {_UNVERIFIED}.", PfqnWarning, stacklevel=3)
    if outcome.reason:
        warnings.warn(outcome.reason, PfqnWarning, stacklevel=3)
    return Allocation(
        capacities={names[i]: room for i, room in zip(scorer.chosen, best.split, strict=True)},
        total=sum(best.split),
        population=best.population or (scorer.view.jobs if scorer.view.is_closed else None),
        throughput=best.throughput,
        loss=best.loss,
        met=bool(meets),
        verified=meets is not None,
        optimal=is_proved,
        method=str(outcome.method),
        exact=bool(outcome.exact),
        steps=tuple(filter(None, steps)),
        network=network.with_values(scorer.point(best.split, best.population)),
    )
