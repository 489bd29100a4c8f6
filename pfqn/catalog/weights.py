"""What a product form says about a network, in the terms that the solvers take."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from pfqn.model.expressions.curves import Table
from pfqn.numerics.arithmetic import Array, Flags, Integers
from pfqn.structure.view import View


class Factors(NamedTuple):
    """π(n) ∝ Π g_i(n_i), over low_i ≤ n_i ≤ high_i with Σ n_i = population.

    g_i(low_i) = 1, and g_i(n) / g_i(n - 1) = demand_i · curve_i(n) / min(n, servers_i).
    """

    population: int
    low: Integers
    high: Integers
    servers: Integers
    demands: Array
    curves: dict[int, Table]


class Transfers(NamedTuple):
    """Where service goes, as shares of each station's service.

    The share on an arc is useful only while its target accepts. The share `free` always is.
    """

    free: Array
    senders: Integers
    targets: Integers
    shares: Array


class HubRouting(NamedTuple):
    """A hub's arc to j has the share `hub_factor`(n_hub) · `rim_factors[j]`(n_j).

    With `loops`, what these shares lack of 1 goes back to the hub.
    """

    hub: int
    hub_factor: Table
    rim_factors: dict[int, Table]
    loops: bool


class BlockedStates(NamedTuple):
    """The states in which finished jobs wait at `sender` for room at `target` (BAS).

    They have the same job counts as one state of the product form, and every other station is
    empty. Together they are exp(`log_odds`) times as likely as that state. In them, the sender
    has on average `held` servers blocked and `active` at work, and the target's service is
    `useful` or `wasted` in those shares.
    """

    sender: int
    target: int
    sender_jobs: int
    target_jobs: int
    log_odds: Any
    held: Any
    active: Any
    useful: Any
    wasted: Any


class Weights(NamedTuple):
    """`log_constant` is the logarithm of a factor that the theorem has and `factors` leaves out.

    With `one_full`, the states are only those in which at most one station is full.
    """

    factors: Factors
    transfers: Transfers
    hub_routing: HubRouting | None = None
    blocked_sets: tuple[BlockedStates, ...] = ()
    log_constant: Any = 0
    one_full: bool = False


def standard_factors(view: View, visits: Array | None = None) -> Factors:
    """g(n) = (x / μ)^n Π b(l - 1) / (min(l, servers) f(l)), cut off at each station's room."""
    visits = view.visits if visits is None else visits
    curves = {i: Table(1 / f.values, f.origin) for i, f in view.rate_factors.items()}
    for i, acceptance in view.acceptances.items():
        curves[i] = product(curves.get(i), Table(acceptance.values, acceptance.origin + 1))
    unvisited = visits == 0 if not view.has_routing else False
    return Factors(
        population=view.jobs,
        low=np.zeros(view.size, dtype=np.int64),
        high=np.where(unvisited, 0, view.most),
        servers=view.servers,
        demands=np.where(unvisited, visits.max(), visits) / view.rates,
        curves=curves,
    )


def repeated_service(view: View, arcs: Flags | None = None) -> Transfers:
    """Transfers in which a refusal wastes the service: by default, on every refusable arc."""
    arcs = view.refusable_arcs if arcs is None else arcs
    free = view.arithmetic.full(view.size, 1)
    if not arcs.any():
        return Transfers(free, view.senders[arcs], view.targets[arcs], free[:0])
    shares = view.probabilities
    rest = view.arithmetic.sums(view.senders[~arcs], shares[~arcs], view.size)
    free = np.where(view.any_arc(arcs), rest, free)
    return Transfers(free, view.senders[arcs], view.targets[arcs], shares[arcs])


def standard_weights(view: View) -> Weights:
    return Weights(standard_factors(view), repeated_service(view))


def product(left: Table | None, right: Table) -> Table:
    if left is None:
        return right
    counts = np.arange(min(left.origin, right.origin), max(left.end, right.end) + 1)
    return Table(left.at(counts) * right.at(counts), int(counts[0]))
