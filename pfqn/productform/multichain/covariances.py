"""How the totals of a product form change with its loads, to first order.

The weight of a state has the factor D_ks^n_ks, so D_ks ∂E[f] / ∂D_ks = Cov(f, n_ks). That is
Q_ks (E'[f] - E[f]), where E' is the mean when one job of class s is pinned to station k: another
product form, which any of the exact algorithms solves.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.catalog.weights import standard_weights
from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array
from pfqn.productform.multichain.choice import solve_problem
from pfqn.productform.multichain.network import SUPPORTS, Demands, obstacle_to_demands
from pfqn.productform.multichain.problem import Reward, Solution, Term
from pfqn.results.measures import Totals
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_UNCHANGED = 1e-17


def by_covariances(view: View) -> Callable[[View], Totals]:
    """The totals of any network that differs a little from this one, and in its loads alone."""
    return _Closed(view) if view.is_closed else _Open(view)


def _require(condition: object) -> None:
    if not condition:
        raise NotApplicableError("More changes than the loads of a product form.")


def _demands_of(view: View) -> Demands:
    form = form_of(view)
    _require(form and (view.has_classes or form.weights is standard_weights))
    _require(not obstacle_to_demands(view))
    return Demands(view)


def _loads(demands: Demands) -> Array:
    """By queue, and last at the delay."""
    return np.vstack([demands.layout.problem.demands, demands.layout.problem.think])


def _fixed_parts(demands: Demands) -> list[Array]:
    """All that a problem and its terms are made of, but the loads."""
    problem = demands.layout.problem
    rewards = [own for term in demands.terms for own in term if own]
    return [
        *(_loads(demands) > 0, problem.populations, problem.servers, problem.room),
        *(np.array(list(problem.curves)), *problem.curves.values()),
        *(np.array([own.station for own in rewards]), *(own.values for own in rewards)),
    ]


class _Closed:
    """A solution's rows are the throughputs, the queues and the means of the terms."""

    def __init__(self, view: View) -> None:
        self.demands, self.budget = _demands_of(view), view.budget
        self.problem, self.parts = self.demands.layout.problem, _fixed_parts(self.demands)
        self.solution = solve_problem(self.problem, self.demands.terms, self.budget)[1]
        self.rows = self._rows(self.solution)
        thinking = self.problem.think * self.solution.throughputs
        self.jobs = np.vstack([self.solution.queues, thinking])
        self._covariances: dict[tuple[int, int], Array] = {}

    @staticmethod
    def _rows(solution: Solution) -> Array:
        return np.vstack([solution.throughputs, solution.queues, solution.means])

    def _covariance(self, k: int, s: int) -> Array:
        """That of each row with the jobs of class s at queue k, or at the delay."""
        if (k, s) in self._covariances:
            return self._covariances[k, s]
        is_queue = k < len(self.problem.demands)
        pinned = self.problem.with_job_at(k if is_queue else None)
        pinned.populations[s] -= 1
        kept = np.flatnonzero(pinned.populations)
        pinned = pinned._replace(
            demands=pinned.demands[:, kept],
            think=pinned.think[kept],
            populations=pinned.populations[kept],
        )
        most, shorter = pinned.most, dict[int, Reward]()

        def cut(reward: Reward) -> Reward:
            values = reward.values[: most[reward.station] + 1]
            return shorter.setdefault(id(reward), Reward(reward.station, values))

        terms = [Term(*(cut(own) for own in term if own)) for term in self.demands.terms]
        rows = np.zeros_like(self.rows)
        rows[:, kept[:-1]] = self._rows(solve_problem(pinned, terms, self.budget)[1])[:, :-1]
        if is_queue:
            rows[1 + k, s] += 1
        found: Array = self.jobs[k, s] * (rows - self.rows)
        self._covariances[k, s] = found
        return found

    def __call__(self, view: View) -> Totals:
        demands = _demands_of(view)
        parts = _fixed_parts(demands)
        _require(len(parts) == len(self.parts) and all(map(np.array_equal, parts, self.parts)))
        before, rows, size = _loads(self.demands), self.rows.copy(), len(self.problem.demands)
        changes = (_loads(demands) - before) / np.where(before > 0, before, 1)
        for s, own in enumerate(changes.T):
            # Slowing a class down everywhere leaves its jobs where they are. That takes the place
            # of the covariance with its longest queue, which would lose the most digits.
            common = own[self.jobs[:, s].argmax()]
            rows[0, s] -= common * self.rows[0, s]
            rows[1 + size :, s] -= common * self.rows[1 + size :, s]
            for k in np.flatnonzero((abs(own - common) > _UNCHANGED) & (before[:, s] > 0)):
                rows += (own[k] - common) * self._covariance(int(k), s)
        return demands.totals(Solution(0, rows[0], rows[1 : 1 + size], rows[1 + size :], ""))[0]


class _Open:
    """The stations are independent M/M/c queues, so only their variances are needed."""

    def __init__(self, view: View) -> None:
        self.servers, self.loads = view.servers, self._loads(view)
        moments = [_moments(*own) for own in zip(self.loads, view.servers.tolist(), strict=True)]
        self.means, self.variances = np.array(moments).T

    @staticmethod
    def _loads(view: View) -> Array:
        _require(view.is_within(SUPPORTS) and form_of(view, Property.MEAN_VALUES))
        _require(all(chain.population is None for chain in view.chains))
        _require((view.room == UNLIMITED).all())
        _require(not any(view.speed(p) or view.filters[p] for p in view.pairs))
        return view.arithmetic.sums(np.array(view.station_of[:-1]), view.loads, view.size)

    def __call__(self, view: View) -> Totals:
        loads, stations = self._loads(view), view.station_of[:-1]
        _require(
            np.array_equal(view.servers, self.servers) and ((loads > 0) == (self.loads > 0)).all()
        )
        loads, before = (np.where(own > 0, own, 1) for own in (loads, self.loads))
        # The jobs of each unit of load change slowly, even where the load itself is small.
        stretches = (self.means + (self.variances - self.means) * (loads / before - 1)) / before
        busy = view.loads
        totals = {"jobs": busy * stretches[stations], "busy": busy, "useful": busy}
        return totals | {"wasted": 0 * busy, "leaving": view.visits, "lost": 0 * busy}


def _moments(load: Array, servers: int) -> tuple[Array, Array]:
    """The mean and the variance of the jobs in an M/M/c queue."""
    if not load or servers > 2 * load + 200:
        return load, load
    counts, ratio = np.arange(servers + 1), load / servers
    logs = np.cumsum(np.append(0 * load, np.log(load / counts[1:])))
    # The last entry stands for the geometric tail.
    chances, places = np.exp(logs - logs.max()), counts + 0 * load
    chances[-1], places[-1] = chances[-1] / (1 - ratio), servers + ratio / (1 - ratio)
    chances /= chances.sum()
    mean = chances @ places
    return mean, chances @ (places - mean) ** 2 + chances[-1] * ratio / (1 - ratio) ** 2
