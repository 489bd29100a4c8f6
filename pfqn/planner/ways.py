"""How the method for a time or a transient is chosen. A simulation is the last resort."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import TypeVar

from pfqn.errors import (
    Fault,
    ModelError,
    NotApplicableError,
    TooLargeError,
    UndecidedError,
    quote,
    suggestion,
)
from pfqn.markov.building import advising
from pfqn.markov.solver import most_states_of
from pfqn.model.features import MARKOVIAN, SIMULATED_ONLY, Support
from pfqn.model.network import Network
from pfqn.model.unbound import require_values
from pfqn.planner.routes import Request
from pfqn.planner.solving import request_of

T = TypeVar("T")

SIMULATED = MARKOVIAN | SIMULATED_ONLY
# The exact routes leave this share of the time to a simulation.
RESERVE = 0.4


def request_for(
    network: Network,
    methods: tuple[str, ...],
    method: str,
    limits: tuple[int | None, int | str | None, float | None],
    exact: bool,
    precision: float,
    seed: int | None,
) -> Request:
    """The arguments, checked as those of `solve` are. `limits` are the threads, memory and time."""
    name = str(method).strip().lower()
    if name not in ("auto", *methods):
        fix = suggestion(method, ("auto", *methods))
        raise ModelError(Fault("method", f"there is no method {quote(method)} for this.", fix))
    known = "markov" if name == "closed-form" else name
    request = request_of(network, known, None, *limits[:2], seed, limits[2], exact, precision)
    require_values(network)
    return replace(request, method=name)


def first_that_fits(
    request: Request, ways: Mapping[str, tuple[Callable[[Request], T], Support]]
) -> tuple[T, list[str]]:
    """What the method finds; or for "auto" the first that can, with a step if that is not exact."""
    errors: list[NotApplicableError | TooLargeError] = []
    may_simulate = request.is_hurried
    hurried = replace(request, budget=request.budget.part(1 - RESERVE)) if may_simulate else request
    for name, (find, supports) in ways.items():
        is_exact = name != "simulation"
        if request.method != name and not (request.method == "auto" and (is_exact or may_simulate)):
            continue
        own = hurried if is_exact else request
        try:
            with own.budget.enforced(f"The method {name}"):
                own.view.require_support(supports, f"the method {name}")
                found = find(own)
        except UndecidedError:
            raise
        except (NotApplicableError, TooLargeError) as error:
            errors.append(error)
            continue
        reasons = [str(error).partition("\n")[0] for error in errors[-1:] if not is_exact]
        return found, [f"no exact route fits. {reason}" for reason in reasons]
    # That a chain is too large says more than that a simulation does not apply.
    telling = next((own for own in reversed(errors) if isinstance(own, TooLargeError)), errors[-1])
    raise advising(telling, "Raise max_memory, or use the method simulation.")


def most_listed(request: Request) -> int:
    return most_states_of(request.view, request.is_hurried)


def require_exact(request: Request, exact: bool, steps: tuple[str, ...]) -> None:
    if request.exact and not exact:
        fix = "Leave out `exact` to get the figures all the same."
        raise NotApplicableError(f"The result would not be exact: {steps[-1]}.\n  {fix}")
