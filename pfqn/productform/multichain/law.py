"""Marginal and joint probabilities, by whichever algorithm gives them the soonest."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from operator import itemgetter
from typing import Any

import numpy as np

from pfqn.errors import NotApplicableError, TooLargeError
from pfqn.numerics.arithmetic import Array
from pfqn.productform.lattice.engine import MOST_SECONDS
from pfqn.productform.lattice.law import LatticeLaw
from pfqn.productform.lattice.widths import WIDTHS, Width
from pfqn.productform.multichain import recal, tree
from pfqn.productform.multichain.choice import lattice_plan
from pfqn.productform.multichain.network import Demands
from pfqn.productform.multichain.problem import Layout, Plan, Reward, UncertifiedError
from pfqn.structure.view import View

Marginal = Callable[..., Array]

_TOO_LARGE = "This model is too large for its distributions.\n  Ask for its measures alone."


class TotalsLaw:
    """RECAL and tree convolution have the stations' totals. The `lattice` has all the rest."""

    def __init__(self, view: View, lattice: LatticeLaw) -> None:
        self.view, self.lattice = view, lattice
        self._marginals: dict[int, Array] = {}

    def _ways(self, layout: Layout, most: float = MOST_SECONDS) -> Iterator[Marginal | Width]:
        """Those that fit, the quickest first. A width stands for the lattice in those numbers."""
        problem, budget = layout.problem, self.view.budget
        untried = [recal, tree] if problem.is_in_range else []
        for width in WIDTHS:
            plan = lattice_plan(problem, list, [width])
            fits = plan.memory <= budget.memory and plan.seconds < most
            quicker, best = [], plan.seconds if fits else most
            for module in untried:
                with np.errstate(all="ignore"):
                    own = module.plan(problem, [], budget, best)
                if isinstance(own, Plan) and own.memory <= budget.memory and own.seconds < best:
                    quicker.append((own.seconds, module))
            for _, module in sorted(quicker, key=itemgetter(0)):
                untried.remove(module)
                yield module.marginal
            if not fits:
                return
            yield width

    def is_within(self, seconds: float, demands: Demands) -> bool:
        """Whether the distribution of one queue is expected to take no longer."""
        return any(self._ways(demands.layout, seconds))

    def _marginal(self, station: int, counts: Mapping[int, int]) -> Array | None:
        """The chance of the `counts` at the others, by the jobs at one station.

        Blocked jobs are counted at their destination in the weights, so those states are left out.
        """
        view, demands = self.view, Demands(self.view)
        layout = demands.laid_out(station, *counts)
        places, most = layout.queues.tolist().index, layout.problem.most
        over = [i for i in layout.queues.tolist() if most[places(i)] > view.room[i]]
        rewards = []
        for i in {*counts, *over}:
            jobs = np.arange(most[places(i)] + 1)
            values = (jobs == counts.get(i, jobs)) & (jobs <= view.room[i])
            rewards.append(Reward(places(i), values.astype(np.longdouble)))
        for marginal in self._ways(layout):
            if isinstance(marginal, Width):
                if self.lattice.can_use(marginal):
                    return None
                continue
            with np.errstate(all="ignore"), suppress(UncertifiedError):
                found = np.zeros(view.most_at[station] + 1)
                chances = marginal(layout.problem, places(station), rewards)[: len(found)]
                found[: len(chances)] = chances
                return found
        raise TooLargeError(_TOO_LARGE)

    def distribution(self, station: int, job_class: int | None = None) -> Array:
        if job_class is not None:
            try:
                return self.lattice.distribution(station, job_class)
            except TooLargeError:
                cause = "This model is too large for the distribution of one class."
                raise NotApplicableError(f"{cause}\n  Ask for that of the station.") from None
        if station not in self._marginals:
            found = self._marginal(station, {})
            if found is None:
                found = self.lattice.distribution(station)
            else:
                for pair, chance in self.lattice.blocked_sets.items():
                    found[self.lattice.when_held(pair, station)] += chance
            self._marginals[station] = np.minimum(found, 1)
        return self._marginals[station].copy()

    def probability(self, counts: dict[int, int]) -> Any:
        if not counts:
            return 1.0
        (station, count), *others = counts.items()
        found = self._marginal(station, dict(others)) if others else self.distribution(station)
        if found is None:
            return self.lattice.probability(counts)
        chance = found[count : count + 1].sum()
        for pair, held in self.lattice.blocked_sets.items() if others else ():
            chance += held * all(self.lattice.when_held(pair, i) == n for i, n in counts.items())
        return float(min(chance, 1))
