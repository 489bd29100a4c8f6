"""The method `markov`, for a process."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

import numpy as np

from pfqn.dynamics.process import ProcessChain, ProcessDynamics
from pfqn.errors import TooLargeError
from pfqn.markov.balance import LEAST_RARE, Balance, balance
from pfqn.markov.process_chain import Listing, listing_of, require_numbers
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.numerics.budget import Budget, timed
from pfqn.numerics.stationary import eliminate
from pfqn.results.process import ListedLaw, ProcessResult, result_of

# A figure sums many states, each of which may be this much rarer.
_BELOW_A_FIGURE = 1e-14
_MOST_PRECISE = 20_000


def solve_process_chain(
    dynamics: ProcessDynamics, budget: Budget, is_finite: Callable[[], bool] = bool
) -> ProcessResult:
    listing = listing_of(dynamics, budget, is_finite)
    found, doubts = balance(listing.graph, budget), []
    while found.rare > max(least := _rarest(listing, found) * _BELOW_A_FIGURE, LEAST_RARE):
        try:
            with budget.part(0.8).enforced("Resolving the rare states"):
                rare = max(least / 1e6, LEAST_RARE)
                found = balance(listing.graph, budget, found.probabilities, rare)
        except TooLargeError:
            doubts.append(f"figures below {found.rare * 1e10:.0e} could not be resolved")
            break
    size = listing.graph.size
    return result_of(
        ListedLaw(listing.states, listing.names, listing.counts, found.probabilities),
        listing.flows(found.probabilities),
        method="markov",
        exact=not doubts,
        steps=(f"markov: {size:,} states; {found.algorithm}", *_left(listing.transient), *doubts),
        states=size,
        residual=found.residual,
    )


def _rarest(listing: Listing, found: Balance) -> float:
    """The smallest figure, as a share of what it could be."""
    flows = np.array(list(listing.flows(found.probabilities).values()))
    means = np.einsum("s,sc->c", found.probabilities, listing.counts)
    shares = np.concatenate([flows / (listing.graph.outflows.max() or 1), means])
    return float(shares[shares > 0].min(initial=1))


def _left(transient: int) -> list[str]:
    return [f"{transient:,} more states are reached at first, and left for good"] * bool(transient)


def solve_precisely(
    dynamics: ProcessDynamics, budget: Budget, arithmetic: Arithmetic
) -> ProcessResult:
    """In mpmath numbers."""
    chain = ProcessChain(dynamics, budget, _MOST_PRECISE)
    require_numbers(chain)

    def number(rate: object) -> object:
        if not isinstance(rate, Fraction):
            rate = Fraction(str(rate.evalf(arithmetic.working_digits)))  # type: ignore[attr-defined]
        return arithmetic.number(rate)

    rows = [{j: number(rate) for j, rate in row.items()} for row in chain.rates()]
    weights = np.array(eliminate(rows, arithmetic.number(1)))
    chances = weights / weights.sum()
    names = [*dynamics.process.transitions, *(own[2] for row in chain.moves for own in row)]
    flows = dict.fromkeys(names, arithmetic.number(0))
    for k, chance in timed(zip(chain.recurrent, chances, strict=True)):
        for rate, _, name in chain.moves[k]:
            flows[name] += chance * number(rate)
    names, counts = chain.counts
    states = [chain.states[k] for k in chain.recurrent]
    table = np.array([counts[k] for k in chain.recurrent], np.int64)
    step = f"markov: {len(states):,} states; Grassmann-Taksar-Heyman elimination in mpmath"
    return result_of(
        ListedLaw(states, names, table, chances, arithmetic),
        {name: arithmetic.published(flow) for name, flow in flows.items()},
        method="markov",
        exact=True,
        steps=(step, *_left(len(chain.states) - len(states))),
        states=len(states),
        digits=arithmetic.digits,
    )
