"""The instants at which a job starts a timer (the survey's Theorem 1)."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count
from typing import NamedTuple

import numpy as np

from pfqn._kernels.markov.events import Events
from pfqn.dynamics.timer import Timer
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column, merged
from pfqn.markov.reached import first_ceilings
from pfqn.markov.solution import Solution
from pfqn.markov.solver import quantities_of
from pfqn.markov.truncation import solve_truncated
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.results import Law
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_STATES_AT_ONCE = 50_000
_NEGLECTED = 1e-14


class Entries(NamedTuple):
    """The stationary chain, the states that an entry leads to, and the jobs that enter at each in
    unit time. With a `doubt`, the cut of a queue with no limit is not known to be harmless.
    """

    solution: Solution
    states: Array
    flows: Array
    doubt: str | None


def lowered(view: View, ceilings: Mapping[int, int], law: Law) -> dict[int, int]:
    """A marked job multiplies the states, so a queue is cut where hardly a waiting job is left."""
    found = dict(ceilings)
    for i, ceiling in ceilings.items():
        tails, servers = (
            np.cumsum(law.distribution(i)[::-1])[::-1],
            int(view.servers[i]) % UNLIMITED,
        )
        if servers < len(tails):
            found[i] = min(
                ceiling, servers + 2 + int((tails[servers:] > _NEGLECTED * tails[servers]).sum())
            )
    return found


def entries_of(view: View, timer: Timer, follows: bool = False, share: float = 1) -> Entries:
    """With `follows`, the job that entered is marked in those states.

    The search for where to cut the endless queues off may take this `share` of the time.
    """
    quantities, ceilings, doubt = quantities_of(view), dict[int, int](), None
    if max(view.most_at) >= UNLIMITED:
        # What the kernel cannot follow is refused before the long search for the ceilings.
        Encoding(quantities, first_ceilings(view, (0,) * view.pair_count), (), timer, follows)
        with view.budget.part(share).enforced("The chain"):
            whole, ceilings, _, doubt = solve_truncated(quantities)
        ceilings = lowered(view, ceilings, whole.law)
    encoding = Encoding(quantities, ceilings, timer=timer, follows=follows)
    solution, events = Solution(encoding, lumps=False), Events(encoding)
    field = encoding.fields[encoding.status if follows else encoding.entries]
    states, flows = list[Array](), list[Array]()
    # Several jobs can enter in one instant, and each is marked in its turn.
    for events.passed in count():
        before = sum(map(len, flows))
        for first in timed(range(0, len(solution.states), _STATES_AT_ONCE)):
            own = slice(first, first + _STATES_AT_ONCE)
            found, ends = events.listed(solution.states[own], None)
            found = found.reshape(-1, 1 + encoding.words)
            rates = found[:, 0].view(float) * np.repeat(solution.probabilities[own], np.diff(ends))
            times = column(found[:, 1:], field)
            rates *= times > 0 if follows else times
            states.append(found[rates > 0, 1:])
            flows.append(rates[rates > 0])
        if not follows or sum(map(len, flows)) == before:
            break
    if not sum(map(len, flows)):
        raise timer.never_starts(view)
    return Entries(solution, *merged(np.concatenate(states), np.concatenate(flows)), doubt)
