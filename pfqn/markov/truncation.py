"""Queues with no limit: whether they are stable, and where they can be cut off.

Stability is decided as by Goodman and Massey (1984). Every such queue is first taken to be endless.
One that then loses more jobs than it gains is stable, and is given its real behaviour back. If some
remain and none of them drains, they grow together without bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pfqn.dynamics.lowering import UNORDERED
from pfqn.dynamics.quantities import Quantities
from pfqn.errors import DeadlockError, ModelError, NotApplicableError, TooLargeError, listing
from pfqn.markov.cache import ChainCache
from pfqn.markov.encoding import Encoding
from pfqn.markov.readable import ReadableSolution
from pfqn.markov.solution import Solution
from pfqn.markov.tails import Queue, Tail
from pfqn.model.expressions.parser import uses_state
from pfqn.model.mechanisms import Choice
from pfqn.model.ranges import MAX_JOBS
from pfqn.numerics.arithmetic import Arithmetic
from pfqn.structure.stability import overload, require_capacity
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import unbounded_tail
from pfqn.structure.view import View

# The most that a cut may take from a mean queue length, relative to it.
TOLERANCE = 1e-10
# The same for the smallest figure, for each job of the ceiling; and what no figure can show.
_SHARE_OF_RAREST, _NOTHING = 1e-9, 1e-255
# The same for the mean number of jobs that wait.
_FOR_WAITING = 1e-8
_MORE_TRIES, _SETTLES_BY = 2, 100_000
_CRITICAL, _FULL = 1 - 1e-9, 1 - 1e-13
_FIRST_CEILING = 8

Solved = TypeVar("Solved", Solution, ReadableSolution)


class Truncated(NamedTuple, Generic[Solved]):
    """`neglected` estimates the probability of the states that were cut off.

    A `doubt` says why the figures cannot be called exact.
    """

    solution: Solved
    ceilings: dict[int, int]
    neglected: float
    doubt: str | None = None


def solve_truncated(
    quantities: Quantities, lumps: bool = True, chain_cache: ChainCache | None = None
) -> Truncated[Solution]:
    view = quantities.view
    if not (ceilings := _first_ceilings(view)):
        return Truncated(Solution(Encoding(quantities), lumps, chain_cache), {}, 0.0)
    endless, nodes = list(ceilings), Encoding(quantities, ceilings).node_rows
    # An endless queue must look the same to the rest of the network at any length.
    is_unseen = len(view.classes) == 1 and set(view.choices) <= {None, Choice.ROUND_ROBIN}
    pinned = {
        i
        for i in (endless if is_unseen else ())
        if view.servers[i] < UNLIMITED and not view.is_impatient[i]
        if nodes[i].order == UNORDERED and not nodes[i].shares
    }

    def solve(ceilings: dict[int, int]) -> Solution:
        return Solution(Encoding(quantities, ceilings, pinned), lumps)

    while pinned:
        try:
            found = _widened(solve, {i: ceilings[i] for i in endless if i not in pinned}, False)
        except DeadlockError:
            raise
        except (ModelError, NotApplicableError):  # an expression has no value so far out
            pinned.clear()
            break
        ceilings |= found.ceilings
        pinned -= _draining(found.solution, pinned)
    return _widened(solve, ceilings, True)


def solve_readable(
    view: View, arithmetic: Arithmetic, most_states: int
) -> Truncated[ReadableSolution]:
    solve = partial(ReadableSolution, view, arithmetic, most_states=most_states)
    waiting = (q for gate in view.gates for q in gate.waiting)
    if any(view.chains[view.chain_of[q]].population is None for q in waiting):
        raise NotApplicableError(
            "Any number of jobs can wait outside a region, and a chain cannot cut that queue off.\n"
            "  Use the method simulation."
        )
    if not (ceilings := _first_ceilings(view)):
        return Truncated(solve(), {}, 0.0)
    if arithmetic.digits:
        raise NotApplicableError("With `digits` the chain must be finite.\n  Give capacities.")
    found = _widened(solve, ceilings, True)
    loads = {i: [view.by_load[p][-1] for p in view.at[i] if view.by_load[p]] for i in ceilings}
    varying = [
        i for i in ceilings if any(own.scale and uses_state(own.scale[-1]) for own in loads[i])
    ]
    return (
        found._replace(doubt=unbounded_tail([view.names[i] for i in varying])) if varying else found
    )


def _first_ceilings(view: View) -> dict[int, int]:
    """The decay of a queue is measured from half of its ceiling on, where its lists have ended."""
    endless = [i for i, most in enumerate(view.most_at) if most >= UNLIMITED]
    if not endless:
        return {}
    require_capacity(view)
    least = max((least for _, least, _ in view.region_pairs), default=0)
    if view.limits:
        least = max(least, view.count(view.limits.min or 0))
    first = _FIRST_CEILING if len(view.classes) == 1 else _FIRST_CEILING // 2
    ceilings = {}
    for i in endless:
        servers = int(view.servers[i]) % UNLIMITED
        ends = [servers + len(view.balking[p]) for p in view.at[i] if p in view.balking]
        loads = (own for p in view.at[i] for own in view.by_load[p])
        ends += [view.count(own.jobs) + len(own.scale or ()) for own in loads]
        ceilings[i] = first + least + servers + 2 * max(ends, default=0)
    return ceilings


def _draining(solution: Solution, pinned: set[int]) -> set[int]:
    tallies = solution.tallies
    loops = tallies["leaving"] - tallies["moving"]
    loads = {i: (tallies["entering"][i] - loops[i]) / tallies["moving"][i] for i in sorted(pinned)}
    if draining := {i for i, load in loads.items() if load < _CRITICAL}:
        return draining
    # The loads are those at one length of the queues, and prove nothing if another is easier.
    if varying := {i for i in pinned if Queue(solution, i).may_ease(MAX_JOBS)}:
        return varying
    i = max(loads, key=loads.__getitem__)
    if loads[i] < _FULL:
        raise TooLargeError(
            f"The load of {solution.quantities.view.names[i]} is within 1e-9 of 1, so its queue is "
            "too long for a chain, or unstable.\n  Lower the arrival rates."
        )
    raise overload(solution.quantities.view, i, loads[i], blocked=tallies["wasted"][i] > 0)


def _widened(
    solve: Callable[[dict[int, int]], Solved], ceilings: dict[int, int], is_final: bool
) -> Truncated[Solved]:
    """Raise the ceilings until the rest changes no queue length, and if `is_final`, no figure."""
    solution = solve(ceilings)
    view = solution.quantities.view
    # The chain grows with the product of the ceilings, and with classes much faster.
    growth = 1.5 if len(solution.quantities.view.classes) > 1 else 1 + 8 / max(1, len(ceilings))
    patience = dict.fromkeys(ceilings, _MORE_TRIES)
    while True:
        queues = {i: Queue(solution, i) for i in ceilings}
        tails = {i: queue.tail() for i, queue in queues.items()}
        cuts = {i: _next_ceiling(queues[i], tail, growth, is_final) for i, tail in tails.items()}
        wanted = {i: ceiling for i, (ceiling, _) in cuts.items()}
        unbounded = [i for i in ceilings if tails[i].log_jobs is None and wanted[i] == ceilings[i]]
        for i in unbounded:  # a bound may be had further out, above all where the rates settle
            patience[i] -= not queues[i].is_steady(_SETTLES_BY)
            wanted[i] = 2 * ceilings[i] if patience[i] >= 0 else ceilings[i]
        neglected = sum(tail.mass for tail in tails.values())
        found = Truncated(solution, ceilings, neglected)
        if unbounded:
            found = found._replace(doubt=unbounded_tail([view.names[i] for i in unbounded]))
        if wanted == ceilings:
            return found
        names = listing([view.names[i] for i in wanted if wanted[i] > ceilings[i]])
        is_usable = all(looks_done for _, looks_done in cuts.values())
        try:
            with view.budget.part(0.9 if is_usable else 1).enforced("The chain"):
                solution, ceilings = solve(wanted), wanted
        except TooLargeError as error:
            if is_usable and is_final:
                doubt = f"the smallest figures may depend on where {names} was cut off"
                return found._replace(doubt=found.doubt or doubt)
            cause = f"The queue at {names} cannot be cut off yet"
            if max(tail.mass for tail in tails.values()) > 0.01:
                cause += ", and may be unstable"
            raise type(error)(f"{cause}. {error}") from None


def _next_ceiling(queue: Queue, tail: Tail, growth: float, is_final: bool) -> tuple[int, bool]:
    """A ceiling that should do, and whether the present one does for the mean queue length."""
    ceiling = queue.ceiling
    log_jobs = tail.log_jobs
    if log_jobs is None:
        log_jobs = math.log(max(tail.mass * ceiling / max(1 - tail.decay, 1e-12), 1e-300))
    mean = float(queue.marginal @ np.arange(ceiling + 1))
    allowed = for_the_mean = math.log(max(TOLERANCE * mean, 1e-300))
    if is_final:
        servers = int(queue.view.servers[queue.i])
        if waiting := float(queue.marginal[servers:] @ np.arange(max(ceiling + 1 - servers, 0))):
            allowed = min(allowed, math.log(max(_FOR_WAITING * waiting, _NOTHING)))
        rarest = 0 if queue.hides_a_figure else queue.solution.rarest
        allowed = min(allowed, math.log(max(_SHARE_OF_RAREST * rarest * ceiling, _NOTHING)))
    if log_jobs <= allowed:
        return ceiling, True
    more = (
        (log_jobs - allowed + 1.4) / -math.log(tail.decay) + 1 if 0 < tail.decay < 1 else math.inf
    )
    return math.ceil(min(ceiling + 1.1 * more, growth * ceiling)), log_jobs <= for_the_mean
