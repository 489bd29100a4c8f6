"""`pfqn.allocate`: the buffers, the servers and the population that serve a network best."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterable
from itertools import islice
from typing import TYPE_CHECKING, Any, Unpack

from pfqn.errors import Fault, ModelError, PfqnWarning
from pfqn.model.features import MARKOVIAN, SIMULATED_ONLY
from pfqn.model.network import Network, require_network
from pfqn.model.ranges import MAX_JOBS
from pfqn.model.unbound import require_values
from pfqn.numerics.budget import Budget, whole_argument
from pfqn.planner.solving import TIME_LIMIT, Options
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View
from pfqn.studies.comparison import Compared, Comparison
from pfqn.studies.confirmation import Confirmation, verdict
from pfqn.studies.decisions import Capacities, Places, Servers, places_of
from pfqn.studies.designs import UNVERIFIED, Design
from pfqn.studies.designs import Allocation as Allocation
from pfqn.studies.goals import SIGNS, Goal, waiting_limit
from pfqn.studies.points import STATUSES, task_of
from pfqn.studies.scoring import NO_TIME, Score, Scorer
from pfqn.studies.service_levels import ServiceLevel
from pfqn.studies.totals import Search
from pfqn.studies.workers import Workers

if TYPE_CHECKING:
    from distributed import Client

SUPPORTS = MARKOVIAN | SIMULATED_ONLY
_MOST_POPULATIONS = 100_000


def allocate(
    network: Network,
    total: int | None = None,
    stations: Iterable[str] | None = None,
    *,
    places: int | bool | None = None,
    servers: int | bool | None = None,
    throughput: float | None = None,
    loss: float | None = None,
    response_time: float | None = None,
    service_level: float | None = None,
    within: float | None = None,
    population: bool | Iterable[int] = False,
    reference: str | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    client: Client | None = None,
    scheduler: str | None = None,
    **options: Unpack[Options],
) -> Allocation:
    """Choose the buffers, the servers or the population, for the best performance or for a target.

    With no target it seeks the highest throughput, or in an open network that loses nothing the
    shortest response time. With targets it seeks the least total that meets them all, and a number
    given as `total`, `places` or `servers` is the most to use.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        total: The capacity to share, jobs in service included.
        stations: Those that get a share. By default those that have a capacity; or for `servers`,
            all but the delays.
        places: The waiting places to share. True stands for those that the model has, or with a
            target for as many as it takes.
        servers: The servers to share, or True as for `places`.
        throughput: The least throughput that will do.
        loss: The largest share of the offered jobs that may be lost.
        response_time: The longest mean time that a job may spend in the network.
        service_level: The least share of the jobs that gets a server in time, at each of the
            `stations`. One that abandons does not, and one that is refused is not counted.
        within: The longest wait that is in time.
        population: The populations to choose from, or True for all that fit.
        reference: The station whose throughput counts. By default the model's `reference` or the
            first in a closed network, and in an open one the jobs that get through.
        time_limit: Seconds for the search; by default 60.
        workers: How many processes a long study may use. By default one for each core.
        client: A Dask client to run on.
        scheduler: The address of a Dask scheduler to run on.
        **options: Those of `solve`.

    Returns:
        The `capacities`, `places` and `servers`, the `network` that has them, and its `throughput`,
        `loss` and `response_time`. `before` has the same for the model as given, and `gain` and
        `gain_interval` compare the two. `optimal` says whether no better design is left, and `met`
        whether the target is reached.

    Example:
        >>> queue = pfqn.tandem([2], capacities=1, arrival_rate=1)
        >>> pfqn.allocate(queue, loss=0.01).capacities  # M/M/1/6 loses 1 job in 127
        {'s1': 6}
        >>> pfqn.allocate(pfqn.tandem([1, 3], arrival_rate=2), servers=6).servers
        {'s1': 4, 's2': 2}

    Source:
        A local search, and then enumeration if there is time, or simulation of the best few with
        common random numbers; see docs/studies.md.
    """
    require_network(network)
    require_values(network)
    goal = Goal.of(
        throughput=throughput, loss=loss, response_time=response_time, service_level=service_level
    )
    wait = waiting_limit(within, goal)
    kind, amount = _asked({Capacities: total, Places: places, Servers: servers}, goal, population)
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
    keeps_stations = amount is None and stations is None and bool(population)
    decision = Capacities(view, []) if keeps_stations else kind.among(view, stations)
    is_open = amount is None or (amount is True and goal.is_set and kind is not Capacities)
    total = None if is_open else decision.total(amount)
    populations = _populations(view, population, _most_jobs(decision, total))
    # With the least room everywhere, every mechanism that can come to matter does.
    tightest = decision.point(decision.least)
    if view.is_closed and len(network.classes) < 2:
        jobs = max(populations, default=view.jobs)
        tightest["population"] = min(jobs, _most_jobs(decision, sum(decision.least)))
    began = time.monotonic()
    tightest_view = _tightest(network, tightest, budget)
    # A large model takes a while to build, and so will the proposal.
    spare = 2 * (time.monotonic() - began)
    with Workers(workers, client, scheduler) as pool:
        scorer = Scorer(
            decision,
            tightest_view,
            task._replace(is_summary=True, service_level=_service_level(decision, wait)),
            populations,
            None if reference is None else view.number(reference, "reference"),
            goal,
            pool,
        )
        return _decided(Search(scorer), total, spare)


def _asked(
    amounts: dict[type[Capacities], int | bool | None], goal: Goal, population: object
) -> tuple[type[Capacities], int | bool | None]:
    """What is shared, and how much of it."""
    given = {
        k: v for k, v in amounts.items() if v is not None and (v is not False or k is Capacities)
    }
    if len(given) > 1:
        first, second, *_ = (kind.argument for kind in given)
        fix = "Decide one, and then the other on the model that comes of it."
        raise ModelError(Fault(second, f"it cannot be decided together with `{first}`.", fix))
    if not (given or goal.is_set or population):
        fix = "Give places, servers or a total to share, a target, or populations to choose from."
        raise ModelError(Fault("total", "there is nothing to decide.", fix))
    if population and goal.limits_time and not goal.limits_flow:
        cause = "the fewest jobs are always the quickest, so that decides no population."
        raise ModelError(Fault("population", cause, "Add a target for the throughput."))
    if goal.service_level and not (given or population):
        return Servers, True
    return next(iter(given.items()), (Capacities, None))


def _service_level(decision: Capacities, within: float | None) -> ServiceLevel | None:
    if within is None:
        return None
    view = decision.view
    queues = (
        i for i in decision.chosen or Servers.by_default(view) if not view.stations[i].saturated
    )
    if not (names := tuple(view.names[i] for i in queues)):
        cause = "no job waits at any of the chosen stations."
        raise ModelError(Fault("service_level", cause, "Choose others with `stations`."))
    return ServiceLevel(names, within)


def _most_jobs(decision: Capacities, total: int | None) -> int:
    """Those that fit into the network."""
    others = sum(
        own for i, own in enumerate(decision.view.room.tolist()) if i not in decision.chosen
    )
    split = decision.even(MAX_JOBS if total is None else total) if decision.chosen else ()
    return int(others + sum(decision.capacities(split)))


def _tightest(network: Network, values: dict[str, Any], budget: Budget) -> View:
    try:
        return View(network.with_values(values), budget)
    except ModelError as error:
        if any(fault.key == "blocking" for fault in error.faults):
            raise
        return View(network, budget)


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


def _decided(search: Search, total: int | None, spare: float) -> Allocation:
    goal, comparison = search.goal, Comparison(search, spare)
    best, is_proved = search.least(total) if goal.is_set else search.best(total or 0)
    meets: bool | None = best.meets(goal)
    is_cut_short = search.scorer.budget.seconds <= 0 and not (is_proved or search.is_hopeless)
    if is_cut_short and search.scorer.chosen:
        search.notes.append("the search ran out of time, so a higher time limit may find more")
    if best.outcome is NO_TIME:
        search.notes.append("the model stays as given")
        return _allocation(search, Compared(best, best, None), False, True)
    if not goal.is_set:
        best = comparison.chosen(best)
    elif best.is_solved and not (best.outcome.exact or search.is_hopeless):
        (best, meets), notes = Confirmation(search, best).least()
        if meets:
            search.notes += [f"{best.outcome.method} shows that the target is met", *notes]
    if meets and search.rounding_decides(best):
        search.notes.append(
            "the target is the limit of the throughput, and is met only to rounding"
        )
        meets, is_proved = None, False
    _require_solved(search, best)
    if unknown := goal.targets.keys() - best.figures.keys():
        cause = f"{best.outcome.method} cannot tell it for this model."
        raise ModelError(Fault(min(unknown), cause, "Use the method simulation."))
    compared = comparison.beside_the_model(best)
    _require_solved(search, compared.after)
    if (
        meets is False
        and goal.is_set
        and not search.is_hopeless
        and _is_as_good(search, compared.before)
    ):
        search.notes.append("no other design was seen to do as well as the model as given")
        given, is_proved = compared.before, False
        meets = True if given.outcome.exact else verdict(given, goal)
        compared = Compared(given, given, None)
    return _allocation(search, compared, is_proved, meets and not search.is_hopeless)


def _is_as_good(search: Search, given: Score) -> bool:
    """Whether the model as given seems to meet the goal, and is among the allowed designs."""
    scorer, total = search.scorer, sum(given.split)
    is_allowed = scorer.decision.admits(given.split, total) and total <= search.top
    return is_allowed and not scorer.populations and given.meets(scorer.goal)


def _require_solved(search: Search, best: Score) -> None:
    if not best.is_solved:
        kind = next(kind for kind, status in STATUSES if status == best.outcome.status)
        limit = "".join(f" Besides, {note}." for note in search.notes)
        raise kind(f"No allocation that was tried works. For example: {best.outcome.reason}{limit}")


def _allocation(
    search: Search, compared: Compared, is_proved: bool, meets: bool | None
) -> Allocation:
    scorer, (before, best, gain) = search.scorer, compared
    names, outcome = scorer.view.names, best.outcome
    steps = [f"{scorer.solves:,} allocations solved" * bool(scorer.chosen), *search.notes]
    if search.splitter.pruned:
        steps[0] += f", and {search.splitter.pruned:,} ruled out by bounds"
    if scorer.populations:
        steps.append(f"populations from {scorer.populations[0]} to {scorer.populations[-1]}")
    if scorer.reference is not None:
        steps.append(f"the throughput is that of {names[scorer.reference]}")
    if (level := scorer.task.service_level) and "service_level" in best.figures:
        lowest = "the lowest share, over the stations," if len(level.stations) > 1 else "the share"
        steps.append(f"the service level is {lowest} that gets a server within {level.within:g}")
    if not before.is_solved:
        steps.append(f"the model as given has no figures: {before.outcome.reason.rstrip('.')}")
    elif before.outcome.method != outcome.method and not (before.outcome.exact and outcome.exact):
        steps.append(f"the figures of the model as given are by {before.outcome.method}")
    if best.is_solved and not (is_proved or search.is_hopeless):
        cause = (
            "not every allocation was solved" if outcome.exact else "the figures are approximate"
        )
        steps.append(f"the answer is not proved optimal: {cause}")
    if meets is None:
        steps.append(f"the target is {UNVERIFIED}")
        warnings.warn(f"The target is {UNVERIFIED}.", PfqnWarning, stacklevel=4)
    if outcome is NO_TIME:
        cause = "No design was solved within the time limit, so the model stays as given."
        warnings.warn(cause, PfqnWarning, stacklevel=4)
    elif outcome.reason:
        warnings.warn(outcome.reason, PfqnWarning, stacklevel=4)
    given = scorer.view.network
    values = scorer.point(best.split, best.population)
    proposed = given if outcome is NO_TIME else given.with_values(values)
    return Allocation(
        **_described(scorer, proposed, best),
        met=bool(meets),
        verified=meets is not None,
        optimal=is_proved,
        steps=tuple(filter(None, steps)),
        shared={"total": "capacities"}.get(scorer.decision.argument, scorer.decision.argument),
        before=Design(**_described(scorer, given, before), reason=before.outcome.reason or None),
        gain=gain and gain.value,
        gain_interval=gain and gain.interval,
        gain_measure=gain and gain.measure,
    )


def _described(scorer: Scorer, network: Network, score: Score) -> dict[str, Any]:
    """What the proposal and the model as given both have."""
    view = View(network, scorer.view.budget.untimed())
    tables = {
        "capacities": {i: int(view.room[i]) for i in scorer.chosen},
        "places": {i: places_of(view, i) for i in scorer.chosen},
        "servers": {i: int(view.servers[i]) for i in scorer.chosen},
    }
    return {
        **{
            name: {view.names[i]: None if own >= UNLIMITED else own for i, own in table.items()}
            for name, table in tables.items()
        },
        **{name: score.figures.get(name) for name in SIGNS},
        "total": None if UNLIMITED in score.split else sum(score.split),
        "population": view.jobs if view.is_closed else None,
        "intervals": dict(score.intervals),
        "method": score.outcome.method,
        "exact": bool(score.outcome.exact),
        "network": network,
    }
