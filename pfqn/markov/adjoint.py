"""How the totals of a chain change with its rates, to first order.

For a total E[f], the adjoint equation Q h = E[f] - f gives what starting in each state is worth. A
change of the rates then adds Σ π_x dq_xy (h_y - h_x), whichever rates those are. A chain that is
too large to factor has more totals than rates to ask about, so there the change of π itself is
solved for, by iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.linalg.gth import Elimination
from pfqn._kernels.linalg.sweeps import inflows
from pfqn._kernels.markov.events import TALLIES, Events
from pfqn.errors import NotApplicableError
from pfqn.markov.building import Graph
from pfqn.markov.encoding import Encoding
from pfqn.markov.krylov import Krylov
from pfqn.markov.rows import NotCompiledError
from pfqn.markov.solution import named_tallies, recurrent_chain
from pfqn.markov.solver import quantities_of
from pfqn.markov.truncation import solve_truncated
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget, awaited, checkpoint, timed
from pfqn.results.measures import DERIVABLE, OPTIONAL, TOTALS, Totals
from pfqn.structure.view import View

_TOLERANCE = 1e-10
_MOST_ROUNDS = 12
# The multiplications of a factorization that takes some seconds.
_MOST_WORK = 5e9
# A rate that differs by no more than this was only rounded in another way.
_ROUNDED = 2e-15
_WANTED = [name for name in TALLIES if name in (*TOTALS, *OPTIONAL, *DERIVABLE)]


def _require(condition: object, cause: str) -> None:
    if not condition:
        raise NotApplicableError(f"The chain has no sure derivative: {cause}.")


class ByChain:
    """Gives the totals of any network with the same states and arcs, and rates near to these."""

    def __init__(self, view: View) -> None:
        try:
            solution, self.ceilings, _, doubt = solve_truncated(quantities_of(view), lumps=False)
        except NotCompiledError:
            raise NotApplicableError("The chain is not one that the kernels can build.") from None
        _require(solution.is_resolved and not doubt, "its figures are not exact")
        self.states, self.chances = solution.states, solution.probabilities
        self.pinned, self.budget = solution.encoding.pinned, view.budget
        self.graph = recurrent_chain(solution.encoding).graph
        self.sources, self.targets, self.rates = _arcs(self.graph)
        plan = Elimination(self.graph.size, (self.graph.forward, self.graph.backward))
        size = 30 * plan.entries + 50.0 * self.graph.size * view.pair_count * len(TALLIES)
        self.is_adjoint = plan.work < _MOST_WORK and size < self.budget.memory
        if self.is_adjoint:
            self.worths = self._adjoints(solution.encoding)

    def _tally(self, encoding: Encoding, chances: Array) -> Array:
        return _wanted(encoding, Events(encoding).tally(self.states, chances, Watch()))

    def _adjoints(self, encoding: Encoding) -> list[Array | None]:
        """The h of each total. It is 0 in the likeliest state, and None if f is constant."""
        events, one, watch = Events(encoding), np.ones(1), Watch()
        each = np.array([events.tally(state[None], one, watch) for state in timed(self.states)])
        rewards = _wanted(encoding, each)
        if self.graph.size == 1:
            return [None] * rewards.shape[1]
        solve = self._factored()
        known: dict[bytes, Array | None] = {}
        for reward in timed(rewards.T):
            if (key := reward.tobytes()) not in known:
                known[key] = self._adjoint(solve, reward) if np.ptp(reward) else None
        return [known[reward.tobytes()] for reward in rewards.T]

    def _factored(self) -> Callable[[Array], Array]:
        """Solves -Q h = b in every state but the likeliest. Such a matrix needs no pivoting."""
        from scipy.sparse import coo_array, eye_array
        from scipy.sparse.linalg import splu

        graph, fixed = self.graph, int(self.chances.argmax())
        sources, targets, jumps = graph.joined()
        kept = (sources != fixed) & (targets != fixed)
        matrix = coo_array((jumps[kept], (sources[kept], targets[kept])), (graph.size,) * 2)
        factor = partial(splu, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
        try:
            factors = awaited(partial(factor, (eye_array(graph.size) - matrix).tocsc()))
        except RuntimeError:
            raise NotApplicableError("The chain has no sure derivative: it is too stiff.") from None
        scales = (np.arange(graph.size) != fixed) / graph.outflows
        return lambda right: factors.solve(np.asarray(right * scales, float))

    def _adjoint(self, solve: Callable[[Array], Array], reward: Array) -> Array:
        """Refined with residuals in long doubles, until no derivative can change any more."""
        mean = self.chances.astype(np.longdouble) @ reward
        flows, worth = self.chances[self.sources] * self.rates, np.zeros(len(reward), np.longdouble)
        for _ in range(_MOST_ROUNDS):
            checkpoint()
            gap = reward - mean
            np.add.at(gap, self.sources, self.rates * (worth[self.targets] - worth[self.sources]))
            # What the rounding of π leaves in the mean would all be put down to the fixed state.
            step = solve(gap - self.chances @ gap)
            worth += step
            change = flows @ abs(step[self.targets] - step[self.sources])
            if change <= _TOLERANCE * mean:
                return worth
        raise NotApplicableError("The chain has no sure derivative: it is too stiff.")

    def __call__(self, view: View) -> Totals:
        encoding = Encoding(quantities_of(view), self.ceilings, self.pinned)
        states, graph, *_ = recurrent_chain(encoding)
        sources, targets, rates = _arcs(graph)
        pairs = (states, self.states), (sources, self.sources), (targets, self.targets)
        _require(all(np.array_equal(*own) for own in pairs), "its states or its arcs change")
        moved = np.flatnonzero(abs(rates - self.rates) > _ROUNDED * rates)
        sources, targets = sources[moved], targets[moved]
        flows = self.chances[sources] * (rates - self.rates)[moved]
        if self.is_adjoint:
            gains = [0 if h is None else flows @ (h[targets] - h[sources]) for h in self.worths]
            totals = self._tally(encoding, self.chances) + np.array(gains, np.longdouble)
        else:
            gap = np.bincount(targets, flows, graph.size) - np.bincount(sources, flows, graph.size)
            change = _tangent(self.graph, self.chances, gap, self.budget)
            totals = self._tally(encoding, self.chances + change)
        return dict(zip(_WANTED, totals.reshape(len(_WANTED), -1), strict=True))


def _wanted(encoding: Encoding, sums: Array) -> Array:
    """The kernel's sums by pair and tally, as one row by total and pair."""
    tallies = named_tallies(encoding, np.moveaxis(sums, -1, 0))
    return np.concatenate([tallies[name] for name in _WANTED], axis=-1)


def _arcs(graph: Graph) -> tuple[Array, Array, Array]:
    sources, targets, jumps = graph.joined()
    return sources, targets, jumps * graph.outflows[sources]


def _tangent(graph: Graph, chances: Array, gap: Array, budget: Budget) -> Array:
    """The change of π that carries off a `gap` between the flows into and out of the states."""
    krylov = Krylov(graph, budget.threads, partial(budget.check_time, "The derivative"))
    scales = chances * graph.outflows + 1e-280
    flows = np.zeros(graph.size)
    for _ in range(_MOST_ROUNDS):
        left = (gap + inflows(graph.forward, graph.backward, flows) - flows) / scales
        if not (size := abs(left).max()):
            return flows / graph.outflows
        step, reached = krylov.correction(left / size, scales, 1e-5, 500)
        step = size * (step - chances @ step)
        flows += step * scales
        if reached < 0.1 and abs(step).max() < 10 * _TOLERANCE * abs(flows / scales).max():
            change: Array = flows / graph.outflows
            return change
    raise NotApplicableError("The chain has no sure derivative: the iteration does not converge.")
