"""The times of a job, each by a closed form, else by the chain of a marked job, else simulated."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.dynamics.timer import (
    CYCLE,
    PASSAGE,
    SOJOURN,
    WAITING,
    Timer,
    pairs_at,
    pairs_from_outside,
)
from pfqn.errors import (
    Fault,
    ModelError,
    NotApplicableError,
    TooLargeError,
    quote,
)
from pfqn.model.features import MARKOVIAN
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.graph import reachable
from pfqn.planner.routes import Request, product_form
from pfqn.planner.ways import SIMULATED, first_that_fits, most_listed, request_for, require_exact
from pfqn.results.building import ASSUMPTION
from pfqn.results.duration import Duration, TimeLaw
from pfqn.structure.view import View
from pfqn.structure.visits import with_routing
from pfqn.timing import formulas

# A line with more states than this is simulated, unless `exact` is set.
_QUICK_LINE = 30_000
TimerOf = Callable[[View], Timer]


def _by_formula(timer_of: TimerOf, request: Request) -> TimeLaw:
    try:
        return formulas.by_formula(
            request.view, timer_of(request.view), partial(_marginal, request)
        )
    except NotApplicableError as error:
        cause = str(error).partition("\n")[0]
        raise NotApplicableError(
            f"There is no closed form: {cause}\n  Use the method auto."
        ) from None


def _marginal(request: Request, i: int, p: int | None) -> Array:
    from pfqn.markov import erlang_a

    view = request.view
    if p is not None:
        if not form_of(view, Property.MEAN_VALUES):
            raise NotApplicableError("one class has one only in a product form with no limits.")
        chain = view.chains[view.chain_of[p]]
        if chain.population == 0:
            raise view.error("job_class", "the class has no jobs.", "Give it a population.")
        for r in [r for r in chain.classes if view.population(r)][:1]:
            fewer = {f"classes.{view.classes[r]}.population": (view.population(r) or 0) - 1}
            request = replace(request, network=view.network.with_values(fewer))
    result = erlang_a.solve_erlang_a(view) if erlang_a.applies(view) else product_form(request)
    if not result.exact:
        raise NotApplicableError("the law of the queue is not known exactly.")
    return result.stations.law.distribution(i)


def _routed(find: Callable[[Request, View], TimeLaw], request: Request) -> TimeLaw:
    if request.view.has_routing:
        return find(request, request.view)
    law = find(request, View(with_routing(request.network), request.budget))
    law.steps = (ASSUMPTION, *law.steps)
    return law


def _by_chain(timer_of: TimerOf, request: Request, view: View) -> TimeLaw:
    from pfqn.simulation.line_plan import line_plan
    from pfqn.timing.passages import by_chain

    timer, is_hurried = timer_of(view), request.is_hurried
    if is_hurried and line_plan(view, timer=timer):
        # Its recursion is quicker than a large chain. An endless queue counts as a long one.
        states = sum(math.log(min(most, 100) + 1.5) for most in view.most_at)
        if states > math.log(_QUICK_LINE * view.size):
            raise TooLargeError("The chain of this line is large, and its simulation is quick.")
    return by_chain(view, timer, most_listed(request), is_hurried)


def _by_simulation(timer_of: TimerOf, request: Request, view: View) -> TimeLaw:
    from pfqn.simulation.times import simulate_time

    return simulate_time(view, timer_of(view), request.seed, request.precision)


METHODS = ("closed-form", "markov", "simulation")


def _time(request: Request, timer_of: TimerOf, title: str, time_limit: float | None) -> Duration:
    with request.budget.enforced("Reading the model"):
        timer = timer_of(request.view)
        _require_visits(request.view, timer)
    # A sojourn would begin where a job leaves the source.
    left_out = {"stations.source"} if timer.kind == SOJOURN else set()
    law, steps = first_that_fits(
        request,
        {
            "closed-form": (partial(_by_formula, timer_of), formulas.SUPPORTS - left_out),
            "markov": (partial(_routed, partial(_by_chain, timer_of)), MARKOVIAN - left_out),
            "simulation": (
                partial(_routed, partial(_by_simulation, timer_of)),
                SIMULATED - left_out,
            ),
        },
    )
    law.steps = (*steps, *law.steps)
    require_exact(request, law.exact, law.steps)
    return Duration(law, title, time_limit or math.inf, has_ends=timer.kind in (CYCLE, PASSAGE))


def _require_visits(view: View, timer: Timer) -> None:
    """Refuse a time that no job starts or ends, as far as the routing shows it."""
    if not any(view.most_in[p] for p in timer.pairs):
        raise timer.never_starts(view)
    if not view.has_routing:
        for pairs in (timer.pairs, view.at[timer.goal] if timer.goal >= 0 else timer.pairs):
            if not any(view.visits[p] for p in pairs):
                raise timer._replace(pairs=pairs).never_starts(view)
    elif timer.kind in (CYCLE, PASSAGE) and not view.has_forks:
        entries = view.entry_pairs if "blocking=Recirculate" in view.features else []
        following = [*map(list, view.routes), entries]
        if timer.kind == CYCLE:
            firsts, ends = [q for p in timer.pairs for q in following[p]], timer.pairs
        else:
            firsts, ends = list(timer.pairs), view.at[timer.goal]
        if reachable(following, firsts).keys().isdisjoint(ends):
            raise timer.never_ends(view)


def _of(job_class: str | None) -> str:
    return "" if job_class is None else f", class {job_class}"


def _flag(name: str, value: object) -> bool:
    if value not in (True, False):
        raise ModelError(Fault(name, f"{quote(value)} is not allowed.", "Give True or False."))
    return bool(value)


def waiting_time(
    network: Network,
    station: str,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
    *,
    job_class: str | None = None,
    method: str = "auto",
    served: bool = False,
    exact: bool = False,
    precision: float = 0.01,
    seed: int | None = None,
) -> Duration:
    """The time for which a job has no server, in one visit to a station.

    A job that is refused or balks never enters, and is not counted. One that abandons counts with
    the time until it does.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        station: Its name.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default 60 where a simulation may be taken, and else none.
        job_class: Time the jobs of this class alone. By default all.
        method: "auto" takes the first of "closed-form", "markov" and "simulation" that fits.
        served: Leave out the jobs that abandon. `probability` is then the share of the others.
        exact: Raise an error in place of simulating.
        precision: The relative half-width at which a simulation ends.
        seed: That of a simulation; by default 0.

    Returns:
        A distribution, with `mean`, `std`, `moment(k)`, `pdf(t)`, `cdf(t)` and `quantile(p)`.
        `cdf(0)` is the share that does not wait. `method` and `exact` say how it was found.

    Example:
        >>> wait = pfqn.waiting_time(pfqn.tandem([2], arrival_rate=1), "s1")  # M/M/1
        >>> round(wait.mean, 6), round(float(wait.cdf(0)), 6)
        (0.5, 0.5)

    Source:
        Erlang's formulas, or a marked job in the chain or in a simulation; see docs/times.md.
    """
    limits, served = (threads, max_memory, time_limit), _flag("served", served)

    def timer_of(view: View) -> Timer:
        return Timer(WAITING, pairs_at(view, station, job_class), view.number(station), served)

    request = request_for(network, METHODS, method, limits, exact, precision, seed)
    return _time(request, timer_of, f"Waiting time at {station}" + _of(job_class), time_limit)


def sojourn_time(
    network: Network,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
    *,
    job_class: str | None = None,
    method: str = "auto",
    served: bool = False,
    exact: bool = False,
    precision: float = 0.01,
    seed: int | None = None,
) -> Duration:
    """The time from entering an open network or a line to leaving it: the lead time.

    A job that is turned away as it arrives is not counted. One that abandons or is dropped later
    counts with the time until then. At a saturated station, a job enters as its service starts.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default 60 where a simulation may be taken, and else none.
        job_class: Time the jobs that enter in this class. By default all.
        method: "auto" takes the first of "closed-form", "markov" and "simulation" that fits.
        served: Count only the jobs that leave by `exit`. `probability` is then their share.
        exact: Raise an error in place of simulating.
        precision: The relative half-width at which a simulation ends.
        seed: That of a simulation; by default 0.

    Returns:
        A distribution, as from `waiting_time`.

    Example:
        >>> lead = pfqn.sojourn_time(pfqn.tandem([2] * 12, arrival_rate=1))
        >>> round(lead.mean, 6), round(float(lead.quantile(0.95)), 4), lead.method
        (12.0, 18.2075, 'closed-form')

    Source:
        Walrand and Varaiya's paths with no overtaking, or a marked job; see docs/times.md.
    """
    limits, served = (threads, max_memory, time_limit), _flag("served", served)

    def timer_of(view: View) -> Timer:
        return Timer(SOJOURN, pairs_from_outside(view, job_class), served=served)

    request = request_for(network, METHODS, method, limits, exact, precision, seed)
    return _time(request, timer_of, "Sojourn time" + _of(job_class), time_limit)


def cycle_time(
    network: Network,
    station: str,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
    *,
    job_class: str | None = None,
    method: str = "auto",
    exact: bool = False,
    precision: float = 0.01,
    seed: int | None = None,
) -> Duration:
    """The time from entering a station to entering it again.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        station: Its name.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default 60 where a simulation may be taken, and else none.
        job_class: From entering in this class to entering in it again. By default in any.
        method: "auto" takes the first of "closed-form", "markov" and "simulation" that fits.
        exact: Raise an error in place of simulating.
        precision: The relative half-width at which a simulation ends.
        seed: That of a simulation; by default 0.

    Returns:
        A distribution, as from `waiting_time`. If some jobs never return, it is that of those that
        do, and `probability` is their share.

    Example:
        >>> loop = pfqn.cyclic([1, 2], capacities=2, population=3, blocking="BBS-SO")
        >>> round(pfqn.cycle_time(loop, "s1").mean, 6)  # 3 jobs at a throughput of 2/3
        4.5

    Source:
        Paths with no overtaking in a product form, or a marked job; see docs/times.md.
    """
    limits = threads, max_memory, time_limit
    request = request_for(network, METHODS, method, limits, exact, precision, seed)
    title = f"Cycle time at {station}{_of(job_class)}"
    return _time(
        request, lambda v: Timer(CYCLE, pairs_at(v, station, job_class)), title, time_limit
    )


def passage_time(
    network: Network,
    start: str,
    end: str,
    threads: int | None = None,
    max_memory: int | str | None = None,
    time_limit: float | None = None,
    *,
    job_class: str | None = None,
    method: str = "auto",
    served: bool = False,
    exact: bool = False,
    precision: float = 0.01,
    seed: int | None = None,
) -> Duration:
    """The time from entering one station to first leaving another, or the same.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        start: The station that the job enters.
        end: The station that it leaves.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        time_limit: Seconds. By default 60 where a simulation may be taken, and else none.
        job_class: Time the jobs that enter `start` in this class. By default all.
        method: "auto" takes the first of "closed-form", "markov" and "simulation" that fits.
        served: Leave out the jobs that leave `end` by abandoning.
        exact: Raise an error in place of simulating.
        precision: The relative half-width at which a simulation ends.
        seed: That of a simulation; by default 0.

    Returns:
        A distribution, as from `waiting_time`. If some jobs never get there, it is that of those
        that do, and `probability` is their share.

    Example:
        >>> loop = pfqn.cyclic([1, 2, 4], population=1)
        >>> round(pfqn.passage_time(loop, "s2", "s3").mean, 6)
        0.75

    Source:
        Paths with no overtaking in a product form, or a marked job; see docs/times.md.
    """
    limits, served = (threads, max_memory, time_limit), _flag("served", served)

    def timer_of(view: View) -> Timer:
        goal = view.number(end, "end")
        return Timer(PASSAGE, pairs_at(view, start, job_class), goal, served)

    request = request_for(network, METHODS, method, limits, exact, precision, seed)
    return _time(
        request, timer_of, f"Passage time from {start} through {end}" + _of(job_class), time_limit
    )
