"""Queues with no limit: whether they are stable, and where they can be cut off.

Stability is decided as by Goodman and Massey (1984). Every such queue is first taken to be endless.
One that then loses more jobs than it gains is stable, and is given its real behaviour back. If some
remain and none of them drains, they grow together without bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pfqn.dynamics.quantities import Quantities
from pfqn.errors import DeadlockError, ModelError, NotApplicableError, TooLargeError, listing
from pfqn.markov.encoding import UNORDERED, Encoding
from pfqn.markov.precedents import Precedents
from pfqn.markov.solution import Solution
from pfqn.model.arithmetic import Array
from pfqn.model.flows import Flows, overload
from pfqn.model.layout import UNLIMITED

# The most that a cut may take from a mean queue length, relative to it.
TOLERANCE = 1e-10
_CRITICAL = 1 - 1e-9
_FIRST_CEILING = 8


class Truncated(NamedTuple):
    """`neglected` estimates the probability of the states that were cut off."""

    solution: Solution
    ceilings: dict[int, int]
    neglected: float


def solve_truncated(
    quantities: Quantities, lumps: bool = True, precedents: Precedents | None = None
) -> Truncated:
    places, layout = quantities.places, quantities.layout
    endless = [i for i, most in enumerate(places.most_at) if most >= UNLIMITED]
    if not endless:
        return Truncated(Solution(Encoding(quantities), lumps, precedents), {}, 0.0)
    Flows(places).require_capacity()
    least = max((least for _, least, _ in places.regions), default=0)
    if layout.limits:
        least = max(least, layout.count(layout.limits.min or 0))
    first = _FIRST_CEILING if len(places.classes) == 1 else _FIRST_CEILING // 2
    servers = {i: int(layout.servers[i]) % UNLIMITED for i in endless}
    ceilings = {i: first + least + servers[i] for i in endless}
    nodes = Encoding(quantities, ceilings).node_rows
    pinned = {
        i
        for i in (endless if len(places.classes) == 1 else ())
        if servers[i] and nodes[i].order == UNORDERED and not nodes[i].shares
    }

    def solve(ceilings: dict[int, int]) -> Solution:
        return Solution(Encoding(quantities, ceilings, pinned), lumps)

    while pinned:
        try:
            found = _widened(solve, {i: ceilings[i] for i in endless if i not in pinned})
        except DeadlockError:
            raise
        except (ModelError, NotApplicableError):  # an expression has no value so far out
            pinned.clear()
            break
        ceilings |= found.ceilings
        pinned -= _draining(found.solution, pinned)
    return _widened(solve, ceilings)


def _draining(solution: Solution, pinned: set[int]) -> set[int]:
    tallies = solution.tallies
    loops = tallies["leaving"] - tallies["moving"]
    loads = {i: (tallies["entering"][i] - loops[i]) / tallies["moving"][i] for i in sorted(pinned)}
    if draining := {i for i, load in loads.items() if load < _CRITICAL}:
        return draining
    i = max(loads, key=loads.__getitem__)
    raise overload(solution.encoding.layout, i, loads[i], blocked=tallies["wasted"][i] > 0)


def _widened(solve: Callable[[dict[int, int]], Solution], ceilings: dict[int, int]) -> Truncated:
    """Raise the ceilings until what lies beyond them no longer matters."""
    solution = solve(ceilings)
    # The chain grows with the product of the ceilings, and with classes much faster.
    growth = 1.5 if len(solution.encoding.places.classes) > 1 else 1 + 8 / max(1, len(ceilings))
    while True:
        tails = {i: _tail(solution.law.distribution(i), growth) for i in ceilings}
        wanted = {i: ceiling for i, (_, ceiling) in tails.items()}
        if wanted == ceilings:
            return Truncated(solution, ceilings, sum(mass for mass, _ in tails.values()))
        names = listing(
            [solution.encoding.layout.names[i] for i in wanted if wanted[i] > ceilings[i]]
        )
        mass = max(mass for mass, _ in tails.values())
        try:
            solution, ceilings = solve(wanted), wanted
        except TooLargeError as error:
            cause = f"The queue at {names} cannot be cut off yet"
            if mass > 0.01:
                cause += ", and may be unstable"
            raise type(error)(f"{cause}. {error}") from None


def _tail(marginal: Array, growth: float) -> tuple[float, int]:
    """The probability beyond a ceiling, and a ceiling that should do.

    Jobs vanish at the ceiling, so a slow overload shows as a heap there.
    """
    ceiling = len(marginal) - 1
    top = float(marginal[-1])
    if top == 0:
        return 0.0, ceiling
    low, high = ceiling // 2, ceiling - max(1, ceiling // 4)
    decay = 1.0
    if 0 < marginal[high] < marginal[low]:
        decay = min(1.0, float(marginal[high] / marginal[low]) ** (1 / (high - low)))
    heap = top / max(float(marginal[-2]), top * 1e-12)
    reach = max(heap, decay / max(1 - decay, 1e-12))
    mean = float(marginal @ np.arange(ceiling + 1))
    excess = top * reach * (ceiling + reach) / (TOLERANCE * mean)
    if excess <= 1:
        return top * reach, ceiling
    more = math.log(4 * excess) / -math.log(decay) + 1 if decay < 1 else math.inf
    return min(1.0, top * reach), math.ceil(min(ceiling + 1.1 * more, growth * ceiling))
