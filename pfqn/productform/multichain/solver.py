"""Solving a product form with classes by the cheapest exact algorithm."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from pfqn.catalog.form import ProductForm
from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Array
from pfqn.productform.lattice.engine import cost_of_lattice
from pfqn.productform.lattice.law import LatticeLaw
from pfqn.productform.lattice.mva import cost_of_mva
from pfqn.productform.lattice.solver import engine_of, obstacle_to_mva, result_of, solve_on_lattice
from pfqn.productform.lattice.widths import DOUBLE, WIDTHS
from pfqn.productform.multichain import METHODS
from pfqn.results import Law, Result
from pfqn.results.measures import Totals
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# Below these seconds, looking at the other algorithms costs more than it can gain.
_QUICK_MVA, _QUICK_LATTICE = 0.005, 0.05
# A starved share below this is summed from the distribution, if that takes at most so long.
_SMALL_SHARE, _SECONDS_FOR_STARVED = 1e-4, 0.5


def solve_classes(view: View, form: ProductForm, method: str) -> Result:
    """Any product form but that of one closed class, unless `method` is one of the METHODS."""
    if method not in METHODS and (method == "mva" or view.arithmetic.digits or not view.is_closed):
        return solve_on_lattice(view, form, method)
    widths, helped = list(WIDTHS), partial(_helped, view)
    if method not in METHODS and _is_quick_on_the_lattice(view, method):
        with suppress(FloatingPointError):
            return solve_on_lattice(view, form, method, [DOUBLE], helped)
        widths.remove(DOUBLE)
    from pfqn.productform.multichain.choice import lattice_plan, solve_problem
    from pfqn.productform.multichain.law import TotalsLaw
    from pfqn.productform.multichain.network import Demands, obstacle_to_demands

    obstacle = "`digits` is set" if view.arithmetic.digits else obstacle_to_demands(view)
    if view.is_one_closed_class:
        obstacle = "there is one class"
    if obstacle and method in METHODS:
        raise NotApplicableError(
            f"The method {method} does not apply: {obstacle}.\n  Use convolution."
        )
    if obstacle:
        return solve_on_lattice(view, form, method, widths)
    with np.errstate(under="ignore"):
        demands = Demands(view)
        problem = demands.layout.problem
        lattice = lattice_plan(
            problem, partial(solve_on_lattice, view, form, "convolution", helped=helped), widths
        )
        method, solution = solve_problem(problem, demands.terms, view.budget, method, lattice)
        if isinstance(solution, Result):
            return solution
        totals, blocked_sets = demands.totals(solution)
    lattice_law = LatticeLaw(view, partial(engine_of, demands.hub_routing), blocked_sets)
    law, idle = TotalsLaw(view, lattice_law), _idle(view, totals)
    is_small = (idle < _SMALL_SHARE * view.servers) & (view.servers < UNLIMITED)
    if is_small.any() and not law.is_within(_SECONDS_FOR_STARVED, demands):
        by_pair = np.zeros(view.pair_count + 1, np.longdouble)
        by_pair[[own[0] if own else -1 for own in view.at]] = np.where(
            is_small, idle.round(10), idle
        )
        totals = {**totals, "idle": by_pair[:-1]}
    return result_of(view, form, method, totals, solution.log_g, law, solution.note)


def _helped(view: View, law: LatticeLaw) -> Law:
    """Another algorithm may give small probabilities sooner than the lattice in wider numbers."""
    from pfqn.productform.multichain.law import TotalsLaw
    from pfqn.productform.multichain.network import obstacle_to_demands

    return law if obstacle_to_demands(view) else TotalsLaw(view, law)


def _is_quick_on_the_lattice(view: View, method: str) -> bool:
    populations = np.array([chain.population or 0 for chain in view.chains])
    seconds, memory = cost_of_lattice(populations, view.servers, view.room)
    quick = _QUICK_LATTICE + 1e-3 * view.size
    if method == "auto" and not obstacle_to_mva(view):
        (seconds, memory), quick = cost_of_mva(populations, view.size, view.arithmetic), _QUICK_MVA
    return seconds < quick and 4 * memory < view.budget.memory


def _idle(view: View, totals: Totals) -> Array:
    busy = view.arithmetic.sums(np.array(view.station_of[:-1]), totals["busy"], view.size)
    return np.where(view.servers < UNLIMITED, np.maximum(view.servers - busy, 0), 0)
