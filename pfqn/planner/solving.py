"""`pfqn.solve`: the arguments, and the order in which `auto` tries the routes."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, TypedDict

from pfqn.errors import (
    Fault,
    ModelError,
    NotApplicableError,
    TooLargeError,
    UndecidedError,
    quote,
    suggestion,
)
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.network import Network, require_network
from pfqn.model.process import Process
from pfqn.model.unbound import require_values
from pfqn.numerics.arithmetic import arithmetic_for
from pfqn.numerics.budget import Budget, whole_argument
from pfqn.planner.routes import APPROXIMATE, EXACT, METHODS, Request, Route, is_for_linearizer
from pfqn.results import Result
from pfqn.results.building import describing

TIME_LIMIT = 60.0
# The exact routes leave this share of the time to an approximation.
_RESERVE = 0.25
_MOMENT = 0.5


class Options(TypedDict, total=False):
    """The arguments of `solve` that a study passes on."""

    method: str
    threads: int | None
    max_memory: int | str | None
    seed: int | None
    exact: bool
    precision: float
    symmetry: bool


def solve(
    network: Network | Process,
    method: str = "auto",
    digits: int | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    seed: int | None = None,
    *,
    time_limit: float | None = None,
    exact: bool = False,
    precision: float = 0.01,
    symmetry: bool = True,
) -> Any:
    """The stationary measures of a network.

    Args:
        network: The model, from `load`, `Network.from_dict` or a builder.
        method: "auto" takes the cheapest exact route that fits the memory and the time, and
            approximates if none does. "convolution", "mva", "recal", "integral", "tree", "fourier",
            "markov", "simulation", "decomposition", "mem" and "mmi" never fall back to another.
        digits: Compute with this many decimal digits, and give mpmath numbers. It implies `exact`.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.
        seed: That of a simulation; by default 0.
        time_limit: Seconds. By default 60 where an approximation may be taken, and else none.
        exact: Raise an error in place of approximating.
        precision: The relative half-width at which a simulation ends.
        symmetry: Let the chain lump the states of stations that are alike.

    Returns:
        `stations[NAME]` has `throughput`, `utilization`, `queue_length`, `response_time` and the
        other measures. `method`, `exact` and `steps` say how they were found. For a `Process`
        there are `counts[NAME].mean` and `.distribution`, and `transitions[NAME].rate`.

    Raises:
        DeadlockError, UnstableError: The network has no long run.
        NotApplicableError: The method cannot solve this model.
        TooLargeError: It would take too much memory or time.

    Example:
        >>> result = pfqn.solve(pfqn.tandem([2], arrival_rate=1))  # M/M/1 at a load of 1/2
        >>> round(result.stations["s1"].queue_length, 6), result.exact
        (1.0, True)

    Source:
        docs/methods.md describes each method and its accuracy.
    """
    if isinstance(network, Process):
        from pfqn.planner.processes import solve_process

        budget = Budget.of(threads, max_memory, time_limit)
        return solve_process(network, _method(method), arithmetic_for(digits), budget, exact)
    options = method, digits, threads, max_memory, seed, time_limit, exact, precision, symmetry
    return run(request_of(network, *options))


class Solver:
    """Call it as `solve`. A chain takes its states, its arcs and its start from those before it.

    It has one of so many `shares` of the memory.
    """

    def __init__(self, shares: int = 1) -> None:
        from pfqn.markov.cache import ChainCache

        self.chain_cache, self.shares = ChainCache(), shares

    def __call__(self, network: Network, **options: Any) -> Result:
        request = request_of(network, **options)
        budget = request.budget.shared(self.shares)
        return run(replace(request, budget=budget, chain_cache=self.chain_cache))


def request_of(
    network: Network,
    method: str = "auto",
    digits: int | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
    seed: int | None = None,
    time_limit: float | None = None,
    exact: bool = False,
    precision: float = 0.01,
    symmetry: bool = True,
) -> Request:
    require_network(network)
    method = _method(method)
    exact = exact or digits is not None
    if exact and method in (*APPROXIMATE, "mem", "mmi"):
        raise NotApplicableError(f"{method} is not exact, and `exact` or `digits` asks for that.")
    if (
        isinstance(precision, bool)
        or not isinstance(precision, int | float)
        or not 0 < precision < 1
    ):
        raise ModelError(
            Fault("precision", f"{quote(precision)} is not allowed.", "Give 0.01 for 1%.")
        )
    may_approximate = method == "simulation" or (method == "auto" and not exact)
    budget = Budget.of(
        threads, max_memory, TIME_LIMIT if time_limit is None and may_approximate else time_limit
    )
    seed = 0 if seed is None else whole_argument("seed", seed, 0, 2**64 - 1)
    return Request(
        network, method, exact, arithmetic_for(digits), budget, seed, precision, symmetry
    )


def run(request: Request) -> Result:
    try:
        if request.method == "auto":
            return _automatically(request)
        return _by(request.method, METHODS[request.method], request)
    except UnboundParameterError:
        require_values(request.network)
        raise


def _by(name: str, route: Route, request: Request) -> Result:
    with request.budget.enforced(f"The method {name}"):
        request.view.require_support(route.supports, f"the method {name}")
        result = describing(request.view, route.solve(request))
    if request.exact and not result.exact:
        fix = "Leave out `exact` and `digits` to get the figures all the same."
        raise NotApplicableError(f"The result would not be exact: {result.steps[-1]}.\n  {fix}")
    return result


def _method(given: object) -> str:
    method = str(given).strip().lower()
    if method not in ("auto", *METHODS):
        fix = suggestion(given, ("auto", *METHODS))
        raise ModelError(Fault("method", f"there is no method {quote(given)}.", fix))
    return method


def _automatically(request: Request) -> Result:
    """Each route estimates its own time and memory first, and declines what does not fit."""
    budget, exact, errors = request.budget, request.exact, {}
    hurried = request if exact else replace(request, budget=budget.part(1 - _RESERVE))
    routes = EXACT if exact else EXACT | APPROXIMATE
    skipped: tuple[str, ...] = ()
    for name, route in routes.items():
        if name in skipped:
            continue
        try:
            result = _by(name, route, hurried if name in EXACT else _with_a_moment(request, name))
        except UndecidedError:  # an approximation would only hide it
            raise
        except (NotApplicableError, TooLargeError) as error:
            errors[name] = error
            is_too_large = name == "product form" and isinstance(error, TooLargeError)
            if is_too_large and is_for_linearizer(request):
                skipped = (*EXACT, "simulation")
            continue
        reasons = {own: str(error).partition("\n")[0] for own, error in errors.items()}
        outcomes = dict.fromkeys(routes, "not needed") | reasons | {name: "taken"}
        steps = (
            ()
            if name in EXACT
            else (f"no exact route fits. {str(_telling(errors)).partition(chr(10))[0]}",)
        )
        return replace(result, steps=(*steps, *result.steps), routes=tuple(outcomes.items()))
    raise _telling(errors)


def _with_a_moment(request: Request, route: str) -> Request:
    """The last resort gets half a second, even if the others have taken all of the time."""
    is_last = route == "decomposition"
    return replace(request, budget=request.budget.extended(_MOMENT)) if is_last else request


def _telling(errors: dict[str, NotApplicableError | TooLargeError]) -> Exception:
    """A form that is too large says more than the chain, which says more than a missing form."""
    return (
        next((e for e in errors.values() if isinstance(e, TooLargeError)), None) or errors["markov"]
    )
