"""Solving a product form that has classes, arrivals or regions."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pfqn.catalog.axes import axis, bounds_of, controls
from pfqn.catalog.class_hub_routing import hub_routing_of
from pfqn.catalog.form import ProductForm
from pfqn.errors import NotApplicableError
from pfqn.productform.lattice.engine import Engine, require_lattice
from pfqn.productform.lattice.law import LatticeLaw
from pfqn.productform.lattice.measures import Measurement
from pfqn.productform.lattice.mva import MeanValues, mean_values
from pfqn.productform.lattice.tails import log_axis_tail, require_stable
from pfqn.productform.lattice.widths import MPMATH, WIDTHS, Width, in_the_narrowest
from pfqn.productform.single_chain.solver import engine_for
from pfqn.results import Law, Result
from pfqn.results.building import stations_of
from pfqn.results.measures import Totals
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.tails import LOG_UNDERFLOW, unbounded_tail
from pfqn.structure.view import View

_FIRST_CUT = 64
# Queue lengths and response times magnify what is left out by at most this.
_LOG_MARGIN = math.log(1e8)
_LOG_LEAST_DOUBLE = math.log(1e-300)


def solve_on_lattice(
    view: View,
    form: ProductForm,
    method: str,
    widths: Sequence[Width] = WIDTHS,
    helped: Callable[[LatticeLaw], Law] | None = None,
) -> Result:
    """`auto` takes MVA where it applies. If none of the `widths` will do: `FloatingPointError`.

    Where the numbers that held the measures cannot hold every probability, the law is `helped`.
    """
    hub_routing = hub_routing_of(view)
    assert not isinstance(hub_routing, str)
    obstacle = obstacle_to_mva(view)
    if method == "mva" and obstacle:
        require_stable(MPMATH.of(view))
        raise NotApplicableError(
            "With classes, arrivals or regions, MVA takes single servers and delays only: "
            f"{obstacle}.\n  Use convolution."
        )
    method = "convolution" if method == "convolution" or obstacle else "mva"
    solve = _by_mva if method == "mva" else partial(_convolved, hub_routing=hub_routing)
    with np.errstate(under="ignore"):
        found = _in_enough_precision(view, solve, widths)
        law = helped(found.law) if helped and found.is_narrow else found.law
        totals, log_g, _, note, unbounded, _ = found
        return result_of(view, form, method, totals, log_g, law, note, unbounded)


def result_of(
    view: View,
    form: ProductForm,
    method: str,
    totals: Totals,
    log_g: Any,
    law: Law,
    note: str,
    unbounded: Sequence[str] = (),
) -> Result:
    arithmetic = view.arithmetic
    steps = [f"{form.name} applies: {form.summary}", f"{method}: {note}"]
    if view.may_keep_order:
        steps.append("if LCFS-PR keeps the jobs in one order, that order is taken to be random")
    if unbounded:
        steps.append(unbounded_tail(unbounded))
    return Result(
        method=method,
        exact=not unbounded,
        product_form=form.name,
        steps=tuple(steps),
        stations=stations_of(view, totals, law, arithmetic),
        log_normalizing_constant=arithmetic.published(np.array([log_g])).item(),
        digits=arithmetic.digits,
        delay_stations=view.delays,
    )


class _Solved(NamedTuple):
    """`unbounded` names the queues that were cut off with no bound on the rest."""

    totals: Totals
    log_g: Any
    law: LatticeLaw
    note: str
    unbounded: Sequence[str] = ()
    is_narrow: bool = False


def _in_enough_precision(
    view: View, solve: Callable[[View, Width], _Solved], widths: Sequence[Width]
) -> _Solved:
    """In wider numbers, if a load is too near to 1, or no tilt brings the weights into range."""

    def if_stable(own: View, width: Width) -> _Solved:
        require_stable(own)
        return solve(own, width)

    found = in_the_narrowest(view, if_stable, widths)
    if found.law.view is view:
        return found
    found.law.publisher = view.arithmetic
    totals = {key: own.astype(float) for key, own in found.totals.items()}
    return found._replace(totals=totals, log_g=float(found.log_g))


def _by_mva(view: View, _: Width) -> _Solved:
    law = LatticeLaw(view, partial(engine_of, None))
    return _Solved(*by_mean_values(view), law, "one pass over the populations of the closed chains")


def obstacle_to_mva(view: View) -> str | None:
    if view.region_pairs or view.adaptive.any() or any(controls(view)):
        return "there are limits on totals, or routing that reads the state"
    for i, own in enumerate(view.at):
        jobs = view.population_of(own)
        if view.room[i] < jobs or any(view.filters[p] or view.speed(p) for p in own):
            return f"{view.names[i]} has a limit or rate factors"
        if 1 < view.servers[i] < jobs:
            return f"{view.names[i]} has {view.servers[i]} servers"
    return None


def by_mean_values(
    view: View, solve: Callable[..., MeanValues] = mean_values
) -> tuple[Totals, Any]:
    """Open chains take their share of each server, and slow the closed ones by that much."""
    arithmetic = view.arithmetic
    station, chain = np.array(view.station_of[:-1]), np.array(view.chain_of)
    populations = np.array([own.population or 0 for own in view.chains])
    is_open = np.array([own.population is None for own in view.chains])[chain]
    delays = view.servers > 1
    taken = arithmetic.sums(station[is_open], view.loads[is_open], view.size)
    left = np.where(delays, 1 + 0 * taken, 1 - taken)
    demands = arithmetic.full(view.size * len(populations), 0).reshape(view.size, -1)
    np.add.at(demands, (station, chain), view.loads / left[station])
    single = engine_for("mva", arithmetic, view.budget)
    log_g, throughputs, queues = solve(demands, delays, populations, single)
    busy = view.loads * np.where(is_open, 1, throughputs[chain])
    ahead = np.where(delays, 0, queues.sum(axis=1))
    found = np.where(is_open, 1 + ahead[station], queues[station, chain] / demands[station, chain])
    none = 0 * busy
    totals = {"jobs": view.loads / left[station] * found, "busy": busy, "useful": busy}
    totals |= {"wasted": none, "leaving": busy * view.rates, "lost": none}
    return totals, log_g + taken[delays].sum() - arithmetic.log(left).sum()


def engine_of(
    hub_routing: Any, view: View, width: Width, log_tolerance: float | None = None
) -> Engine:
    """The axes with no end are doubled until at most exp(`log_tolerance`) lies beyond them."""
    if log_tolerance is None:
        log_tolerance = _log_precision(view) - _LOG_MARGIN
    bounds = bounds_of(view)
    scalings = [scaling for own in controls(view) for scaling in own]
    floors = [g.least + len(g.curve or ()) for g in scalings]
    floors += [low for _, low, _ in view.region_pairs]
    fixed = sum(chain.population or 0 for chain in view.chains)
    cut = _FIRST_CUT + 2 * (fixed + sum(floors))
    while True:
        sizes = {members: most if most < UNLIMITED else cut for members, most in bounds.items()}
        require_lattice(view, [size + 1 for size in sizes.values()], width)
        axes = [axis(view, own, size, size < bounds[own]) for own, size in sizes.items()]
        engine = Engine(view, axes, hub_routing, log_tolerance, width)
        short = {a: own.members for a, own in enumerate(engine.axes) if own.is_cut}
        if not short:
            return engine
        level = {p for members in short.values() for p in members}
        covering = [a for a, members in short.items() if set(members) == level][:1]
        counts = (
            np.arange(cut + 1).reshape([-1] + [1] * (len(axes) - a - 1)) for a in covering or short
        )
        edge, constant = engine.total(np.asarray(sum(counts)) >= cut), engine.total()
        engine.require_range(edge, constant)
        edge /= constant
        beyond = log_axis_tail(view, list(short.values()), cut)
        log_edge = float(view.arithmetic.log(edge)) if edge > 0 else _LOG_LEAST_DOUBLE
        engine.log_beyond = log_edge + (2 * math.log(cut) if beyond is None else beyond)
        # An edge that has underflowed shows no more, and then the weights need only keep falling.
        if not edge > 0 and engine.log_beyond < _LOG_LEAST_DOUBLE + 100:
            engine.log_beyond = -math.inf
        if engine.log_beyond <= log_tolerance:
            engine.unbounded += ["the population"] * (beyond is None)
            return engine
        if not edge > 0 and not view.arithmetic.digits:
            raise FloatingPointError
        cut *= 2


def _log_precision(view: View) -> float:
    return -math.log(10) * (view.arithmetic.digits or 12)


def _convolved(view: View, width: Width, hub_routing: Any) -> _Solved:
    """An axis is cut further out until the rest is small beside the rarest figure too."""
    wanted = None
    while True:
        engine = engine_of(hub_routing, view, width, wanted)
        found = Measurement(engine)
        rarest = float(view.arithmetic.log(found.rarest)) if found.rarest > 0 else None
        wanted = 2 * engine.log_beyond if rarest is None else rarest + _log_precision(view)
        if engine.log_beyond <= (wanted := max(wanted, LOG_UNDERFLOW)):
            break
    law = LatticeLaw(view, partial(engine_of, hub_routing), found.blocked_sets, engine)
    note = (
        f"a lattice of {engine.cells:,} totals" if engine.axes else "the stations are independent"
    )
    log_g = engine.log_scale + view.arithmetic.log(found.constant)
    is_narrow = not engine.is_in_range(0, found.constant)
    return _Solved(found.totals, log_g, law, note, engine.unbounded, is_narrow)
