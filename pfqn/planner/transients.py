"""`pfqn.transient` and `pfqn.time_to_deadlock`: by the chain from a start, else by replications."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pfqn.dynamics.process import ProcessDynamics
from pfqn.errors import (
    Fault,
    ModelError,
    TooLargeError,
    quote,
    suggestion,
)
from pfqn.model.features import MARKOVIAN
from pfqn.model.network import Network
from pfqn.model.process import Process
from pfqn.model.process_reader import LEVEL
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import whole_argument
from pfqn.planner.routes import Request
from pfqn.planner.ways import (
    RESERVE,
    SIMULATED,
    first_that_fits,
    most_listed,
    request_for,
    require_exact,
)
from pfqn.results.building import ASSUMPTION
from pfqn.results.duration import Duration, TimeLaw
from pfqn.results.transient import Transient
from pfqn.structure.deadlock import may_deadlock
from pfqn.structure.view import View
from pfqn.structure.visits import with_routing
from pfqn.timing.starts import Start, counts_of, described

METHODS = ("markov", "simulation")
_MOST_TIMES, _LATEST = 100_000, 1e200


def transient(
    network: Network | Process,
    times: float | Sequence[float] | Array,
    start: Start | Hashable | None = None,
    *,
    method: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
    exact: bool = False,
    precision: float = 0.01,
    seed: int | None = None,
) -> Transient:
    """Every measure at the given times after a start. The model may be overloaded, or deadlock.

    Args:
        network: The model, a `Network` or a `Process`.
        times: In any order. None may be negative.
        start: {station: jobs}, where a station that is left out has none; with classes,
            {station: {class: jobs}}. By default an open network is empty, and a closed one has its
            jobs spread so as to leave the most room. For a process, {count: value}, or a state.
        method: "auto" takes "markov" if the chain fits, and else "simulation".
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default 60 where a simulation may be taken, and else none.
        exact: Raise an error in place of giving figures with no bound on their error.
        precision: The half-width at which a simulation ends, as a share of the longest queue.
        seed: That of a simulation; by default 0.

    Returns:
        `stations[NAME].queue_length` and the other measures of `solve`, as arrays over the times,
        and `system`. For a process, `counts[NAME].mean` and `transitions[NAME].rate`. `error`
        bounds the error of any probability. There are also `to_pandas()` and `plot()`.
        A response or waiting time is the ratio of Little's law at that instant, and infinite where
        there are jobs and no flow. It is the time of a job only in the long run.

    Example:
        >>> found = pfqn.transient(pfqn.tandem([1], 1, arrival_rate=1), [0, 0.5, 100])  # M/M/1/1
        >>> found.stations["s1"].queue_length.round(6).tolist()  # (1 - exp(-2t)) / 2
        [0.0, 0.31606, 0.5]

    Source:
        Jensen's uniformization, or independent replications; see docs/transients.md.
    """
    instants, limits = _times(times), (threads, max_memory, time_limit)
    if isinstance(network, Process):
        return _of_process(network, instants, start, (method, limits, exact, precision, seed))
    request = request_for(network, METHODS, method, limits, exact, precision, seed)
    request, assumed = _routed(request)
    with request.budget.enforced("Placing the jobs"):
        counts = counts_of(request.view, start)  # type: ignore[arg-type]

    def by_chain(own: Request) -> Transient:
        from pfqn.timing.transients import transient_by_chain

        return transient_by_chain(own.view, counts, instants, most_listed(own))

    def by_simulation(own: Request) -> Transient:
        from pfqn.simulation.transients import simulate_transient

        return simulate_transient(own.view, counts, instants, own.seed, own.precision)

    ways = {"markov": (by_chain, MARKOVIAN), "simulation": (by_simulation, SIMULATED)}
    found, steps = first_that_fits(request, ways)
    require_exact(request, found.exact, found.steps)
    first = f"the network {described(request.view, counts)}"
    return replace(found, steps=(*assumed, first, *steps, *found.steps))


def _times(given: object) -> Array:
    try:
        times = np.atleast_1d(np.array(given if not isinstance(given, str) else None, float))
    except (TypeError, ValueError, OverflowError):
        times = np.array([np.nan])
    if times.ndim > 1 or not len(times) or np.isnan(times).any():
        cause, fix = "this is not a list of numbers.", "Give times such as [0, 1, 10]."
    elif times.min() < 0:
        cause, fix = f"{times.min():g} is negative.", "Count the times from the start, which is 0."
    elif times.max() > _LATEST:
        cause, fix = f"{times.max():g} is too late.", "For the long run, use `solve`."
    elif len(times) > _MOST_TIMES:
        cause, fix = f"there are {len(times):,}.", f"Give at most {_MOST_TIMES:,}."
    else:
        return times
    raise ModelError(Fault("times", cause, fix))


def _routed(request: Request) -> tuple[Request, list[str]]:
    """With a step, if the model gives visits."""
    if request.view.has_routing:
        return request, []
    return replace(request, network=with_routing(request.network)), [ASSUMPTION]


def _of_process(
    process: Process,
    times: Array,
    start: object,
    options: tuple[str, tuple[int | None, int | str | None, float | None], bool, float, int | None],
) -> Transient:
    from pfqn.model.builders import cyclic
    from pfqn.timing.process_transients import process_by_chain

    # The options are checked as for any network.
    request = request_for(cyclic([1, 1], population=1), METHODS, *options)
    budget, steps = request.budget, []
    may_simulate = request.method == "auto" and not (request.exact or process.function)
    with budget.enforced("The transient"):
        dynamics = ProcessDynamics(process)
        if start is not None:
            dynamics.start = _state(dynamics, start)
        found = None
        if request.method != "simulation":
            own = budget.part(1 - RESERVE) if may_simulate else budget
            try:
                with own.enforced("The method markov"):
                    found = process_by_chain(dynamics, times, own)
            except TooLargeError as error:
                if not may_simulate:
                    raise
                steps.append(f"no exact route fits. {str(error).splitlines()[0]}")
        if found is None:
            from pfqn.simulation.processes import simulate_process

            found = simulate_process(dynamics, times, budget, request.seed, request.precision)
    require_exact(request, found.exact, found.steps)
    first = f"the process starts in {dynamics.describe(dynamics.start)}"
    return replace(found, steps=(first, *steps, *found.steps))


def _state(dynamics: ProcessDynamics, start: object) -> Hashable:
    """A count that is left out has the start that the process gives it."""
    process, names = dynamics.process, dynamics.names
    if process.function:
        try:
            hash(state := tuple(start) if isinstance(start, list) else start)
        except TypeError:
            fix = "Give a state as the function takes it."
            raise process.error("start", f"{quote(start)} is not a state.", fix) from None
        return state
    if isinstance(start, tuple | list) and len(start) == len(names):
        start = dict(zip(names, start, strict=True))
    if not isinstance(start, Mapping):
        fix = f"Give a table of counts, or a list of all {len(names)}."
        raise process.error("start", f"{quote(start)} is not a state.", fix)
    counts = list(dynamics.start)
    for name, value in start.items():
        if name not in names:
            raise process.error(
                "start", f"there is no count {quote(name)}.", suggestion(name, names)
            )
        most = dynamics.most[k := names.index(name)]
        counts[k] = whole_argument(
            f"start.{name}", value, 0, int(LEVEL.most) if most is None else most
        )
    return tuple(counts)


def time_to_deadlock(
    network: Network,
    start: Start | None = None,
    *,
    method: str = "auto",
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
    exact: bool = False,
    precision: float = 0.01,
    seed: int | None = None,
) -> Duration:
    """The time from a start until some jobs wait for each other, and can never move again.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        start: The jobs at each station, as for `transient`.
        method: "auto" takes "markov" if the chain fits, and else "simulation", which needs BAS.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default 60 where a simulation may be taken, and else none.
        exact: Raise an error in place of simulating.
        precision: The relative half-width at which a simulation ends.
        seed: That of a simulation; by default 0.

    Returns:
        A distribution, as from `waiting_time`. If the deadlock may never come, `probability` is
        the chance that it does.

    Raises:
        ModelError: The network cannot deadlock.

    Example:
        >>> loop = pfqn.cyclic([1, 1], capacities=1, population=2, blocking="BAS")
        >>> round(pfqn.time_to_deadlock(loop).mean, 6)  # until both services have ended
        1.5

    Source:
        Absorption in the chain, or replications; see docs/transients.md.
    """
    limits = threads, max_memory, time_limit
    request = request_for(network, METHODS, method, limits, exact, precision, seed)
    request, assumed = _routed(request)
    view = request.view
    with request.budget.enforced("Placing the jobs"):
        counts = counts_of(view, start)
        is_stopped = any(map(view.departure_control, view.pairs))
        if not (is_stopped or _may_starve(view) or may_deadlock(view)):
            raise _never(view, "")

    def by_chain(own: Request) -> TimeLaw:
        from pfqn.timing.deadlocks import deadlock_by_chain

        if (law := deadlock_by_chain(own.view, counts, most_listed(own))) is None:
            raise _never(view, f" if it {described(view, counts)}")
        return law

    def by_simulation(own: Request) -> TimeLaw:
        from pfqn.simulation.deadlocks import simulate_deadlock

        return simulate_deadlock(own.view, counts, own.seed, own.precision)

    from pfqn.simulation.deadlocks import SUPPORTS

    ways = {"markov": (by_chain, MARKOVIAN), "simulation": (by_simulation, SUPPORTS)}
    law, steps = first_that_fits(request, ways)
    law.steps = (*assumed, f"the network {described(view, counts)}", *steps, *law.steps)
    return Duration(law, "Time to deadlock", time_limit or math.inf)


def _may_starve(view: View) -> bool:
    """Whether jobs of a closed class can go first for ever, which `solve` takes for a deadlock."""
    is_ranked = any(order.is_ranked for order in view.orders)
    return is_ranked and any(chain.population for chain in view.chains)


def _never(view: View, when: str) -> ModelError:
    cause = f"the network cannot deadlock{when}, so there is no time to deadlock."
    return view.error("", cause, "Use `solve` for its long run, or `transient` for its start.")
