"""The cheapest exact algorithm, on a matrix of demands."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from pfqn.errors import NotApplicableError
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import Budget
from pfqn.productform.lattice.arrays import convolved
from pfqn.productform.lattice.mva import MeanValues
from pfqn.productform.multichain.choice import lattice_plan, require_room, solve_problem
from pfqn.productform.multichain.problem import Layout

_BY_LATTICE = "a lattice of the populations"


class Solved(NamedTuple):
    method: str
    note: str
    values: MeanValues


def solve_arrays(
    demands: Array,
    populations: Integers,
    servers: Integers,
    room: Integers,
    method: str,
    arithmetic: Arithmetic,
    budget: Budget,
) -> Solved:
    by_lattice = partial(convolved, demands, populations, room, servers, arithmetic, budget)
    if arithmetic.digits and method not in ("auto", "convolution"):
        raise NotApplicableError(f"The method {method} has no `digits` here.\n  Use convolution.")
    layout = Layout.of(demands, populations, servers, room)
    if arithmetic.digits or not populations.any():
        require_room(layout.problem)
        return Solved("convolution", _BY_LATTICE, by_lattice())
    lattice = lattice_plan(layout.problem, by_lattice)
    method, found = solve_problem(layout.problem, [], budget, method, lattice)
    if isinstance(found, MeanValues):
        return Solved(method, _BY_LATTICE, found)
    return Solved(method, found.note, MeanValues(found.log_g, *layout.spread(found, demands)))
