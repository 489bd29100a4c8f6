"""Solving a product form that has classes, arrivals or regions."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from pfqn.catalog.axes import axis, bounds_of, controls
from pfqn.catalog.connection import UNSEARCHED
from pfqn.catalog.form import ProductForm, Subject
from pfqn.errors import NotApplicableError
from pfqn.model.arithmetic import Multiprecision
from pfqn.model.curves import reads_classes
from pfqn.model.flows import CRITICAL, Flows, overload
from pfqn.model.layout import UNLIMITED
from pfqn.model.network import MAX_JOBS
from pfqn.model.totals import Totals, stations_of
from pfqn.productform.lattice.engine import Engine, require_lattice
from pfqn.productform.lattice.law import LatticeLaw
from pfqn.productform.lattice.measures import Measurement
from pfqn.productform.lattice.mva import MeanValues, mean_values
from pfqn.productform.solver import engine_for
from pfqn.results import Result

_FIRST_CUT = 64
_RESCUE_DIGITS = 17


def solve_on_lattice(subject: Subject, form: ProductForm, method: str) -> Result:
    """`auto` takes MVA where it applies."""
    flows, arithmetic = subject.flows, subject.arithmetic
    steering = subject.steering if subject.has_classes else None
    assert not isinstance(steering, str)
    require_stable(flows)
    obstacle = obstacle_to_mva(subject)
    if method == "mva" and obstacle:
        raise NotApplicableError(
            "With classes, arrivals or regions, MVA takes single servers and delays only: "
            f"{obstacle}.\n  Use convolution."
        )
    with np.errstate(under="ignore"):
        if method == "convolution" or obstacle:
            method = "convolution"
            totals, log_g, law = _convolved(flows, steering)
            note = (
                f"a lattice of {law.engine.cells:,} totals"
                if law.engine.axes
                else "the stations are independent"
            )
        else:
            method, note = "mva", "one pass over the populations of the closed chains"
            totals, log_g = by_mean_values(flows)
            law = LatticeLaw(flows, partial(engine_of, flows, None))
    steps = [f"{form.name} applies: {form.summary}", f"{method}: {note}"]
    if "connection" in vars(subject) and subject.connection[1] == UNSEARCHED:
        steps.append(f"every state within the limits must be reachable; {UNSEARCHED}")
    if flows.places.may_keep_order:
        steps.append("if LCFS-PR keeps the jobs in one order, that order is taken to be random")
    return Result(
        method=method,
        exact=True,
        product_form=form.name,
        steps=tuple(steps),
        stations=stations_of(flows.places, totals, law, arithmetic),
        log_normalizing_constant=arithmetic.published(np.array([log_g])).item(),
        digits=arithmetic.digits,
        delay_stations=subject.layout.delays,
    )


def require_stable(flows: Flows) -> None:
    """The weights must fall off at the most jobs that any network may have."""
    places, far = flows.places, np.array([MAX_JOBS])
    for i, own in enumerate(places.at):
        load: Any = 0
        for p in (p for p in own if places.most[p] >= UNLIMITED):
            entry = next(
                (q for q in places.chains[places.chain_of[p]].places if q in places.arrivals), p
            )
            rising = [*places.filters[p], *places.arrival_control(entry)]
            falling = [*places.speed(p), *places.departure_control(p)]
            if not any(reads_classes(gauge.curve or ()) for gauge in rising + falling):
                up, down = (
                    np.prod([flows.along(g, far) for g in gauges]) for gauges in (rising, falling)
                )
                load += flows.loads[p] * up / down if up > 0 and down > 0 else 0
        if (load := load / min(int(flows.layout.servers[i]), MAX_JOBS)) >= CRITICAL:
            raise overload(flows.layout, i, load)


def obstacle_to_mva(subject: Subject) -> str | None:
    places, layout = subject.places, subject.layout
    if places.regions or layout.adaptive.any() or any(controls(subject.flows)):
        return "there are limits on totals, or routing that reads the state"
    for i, own in enumerate(places.at):
        jobs = places.population_of(own)
        if layout.room[i] < jobs or any(places.filters[p] or places.speed(p) for p in own):
            return f"{layout.names[i]} has a limit or rate factors"
        if 1 < layout.servers[i] < jobs:
            return f"{layout.names[i]} has {layout.servers[i]} servers"
    return None


def by_mean_values(
    flows: Flows, solve: Callable[..., MeanValues] = mean_values
) -> tuple[Totals, Any]:
    """Open chains take their share of each server, and slow the closed ones by that much."""
    places, layout, arithmetic = flows.places, flows.layout, flows.arithmetic
    station, chain = np.array(places.station[:-1]), np.array(places.chain_of)
    populations = np.array([own.population or 0 for own in places.chains])
    is_open = np.array([own.population is None for own in places.chains])[chain]
    delays = layout.servers > 1
    taken = arithmetic.sums(station[is_open], flows.loads[is_open], layout.size)
    left = np.where(delays, 1 + 0 * taken, 1 - taken)
    demands = arithmetic.full(layout.size * len(populations), 0).reshape(layout.size, -1)
    np.add.at(demands, (station, chain), flows.loads / left[station])
    single = engine_for("mva", arithmetic, layout.budget)
    log_g, throughputs, queues = solve(demands, delays, populations, single)
    busy = flows.loads * np.where(is_open, 1, throughputs[chain])
    ahead = np.where(delays, 0, queues.sum(axis=1))
    found = np.where(is_open, 1 + ahead[station], queues[station, chain] / demands[station, chain])
    none = 0 * busy
    totals = {"jobs": flows.loads / left[station] * found, "busy": busy, "useful": busy}
    totals |= {"wasted": none, "leaving": busy * flows.rates, "lost": none}
    return totals, log_g + taken[delays].sum() - arithmetic.log(left).sum()


def engine_of(flows: Flows, steering: Any) -> Engine:
    """An axis with no end is doubled until its last quarter is negligible."""
    bounds = bounds_of(flows)
    gauges = [gauge for own in controls(flows) for gauge in own]
    floors = [g.least + len(g.curve or ()) for g in gauges] + [
        low for _, low, _ in flows.places.regions
    ]
    fixed = sum(chain.population or 0 for chain in flows.places.chains)
    first = _FIRST_CUT + 2 * (fixed + max(floors, default=0))
    sizes = {members: most if most < UNLIMITED else first for members, most in bounds.items()}
    negligible = flows.arithmetic.number(10) ** -((flows.arithmetic.digits or 12) + 3)
    while True:
        require_lattice(flows, [size + 1 for size in sizes.values()])
        axes = [
            axis(flows, members, size, size < bounds[members]) for members, size in sizes.items()
        ]
        engine, short = Engine(flows, axes, steering), []
        for a, own in enumerate(engine.axes):
            far = (np.arange(own.most + 1) > 0.75 * own.most).reshape(
                [-1] + [1] * (len(axes) - a - 1)
            )
            if own.is_cut and engine.total(far) > negligible * engine.total():
                short.append(own.members)
        if not short:
            return engine
        sizes |= {members: 2 * sizes[members] for members in short}


def _convolved(flows: Flows, steering: Any) -> tuple[Totals, Any, LatticeLaw]:
    engine = engine_of(flows, steering)
    try:
        found = Measurement(engine)
    except FloatingPointError:  # no tilt brings all that matters into the range of doubles
        if flows.arithmetic.digits:
            raise NotApplicableError("No state meets all the limits.") from None
        precise = Multiprecision(_RESCUE_DIGITS)
        with precise.precision():
            totals, log_g, law = _convolved(Flows(flows.places, precise), steering)
        law.publisher = flows.arithmetic
        return {key: own.astype(float) for key, own in totals.items()}, float(log_g), law
    law = LatticeLaw(flows, partial(engine_of, flows, steering), found.holdups)
    law.engine = engine
    return found.totals, engine.log_scale + flows.arithmetic.log(found.constant), law
