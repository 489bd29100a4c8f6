"""The method `markov`."""

from __future__ import annotations

import warnings
from dataclasses import replace

from pfqn.dynamics.quantities import Quantities
from pfqn.errors import PfqnWarning, listing
from pfqn.markov.encoding import NotCompiledError
from pfqn.markov.precedents import Precedents
from pfqn.markov.truncation import solve_truncated
from pfqn.model.arithmetic import Arithmetic
from pfqn.model.deadlock import certain_deadlock
from pfqn.model.layout import UNLIMITED, Layout, SingleClass
from pfqn.model.mechanisms import REDRAWS, Discipline
from pfqn.model.places import Places
from pfqn.model.totals import stations_of
from pfqn.results import Result

_FIXED_ORDER = (
    "Jobs cannot overtake each other, so their order is kept for ever and can change the result. "
    "It is taken to be that of the start, with the classes as the model lists them."
)


def quantities_of(layout: Layout) -> Quantities:
    """A network's numbers, unless its structure shows that it can deadlock."""
    if isinstance(layout, SingleClass) and (deadlock := certain_deadlock(layout)):
        raise deadlock.error(layout)
    return Quantities(Places(layout))


def ceilings_of(quantities: Quantities) -> dict[int, int]:
    """Where `solve` cuts the endless queues off."""
    endless = max(quantities.places.most_at) >= UNLIMITED
    return solve_truncated(quantities).ceilings if endless else {}


def solve_chain(
    layout: Layout, arithmetic: Arithmetic, lumps: bool = True, precedents: Precedents | None = None
) -> Result:
    quantities = quantities_of(layout)
    caveats = on_order(quantities.places)
    try:
        if arithmetic.digits:
            raise NotCompiledError
        solution, ceilings, neglected = solve_truncated(quantities, lumps, precedents)
    except NotCompiledError:
        from pfqn.markov.readable import solve_readable

        result = solve_readable(layout, arithmetic)
        return replace(result, steps=(*result.steps, *caveats))
    steps = [solution.reduction(), f"markov: {len(solution.states):,} states; {solution.algorithm}"]
    steps += caveats
    if ceilings:
        cuts = listing([f"{layout.names[i]} at {ceiling:,}" for i, ceiling in ceilings.items()])
        steps.append(f"truncated {cuts}; the neglected mass is about {neglected:.1e}")
    return Result(
        method="markov",
        exact=True,
        product_form=None,
        steps=tuple(step for step in steps if step),
        stations=stations_of(quantities.places, solution.tallies, solution.law, arithmetic),
        states=len(solution.states),
        residual=solution.residual,
        neglected_mass=neglected if ceilings else None,
        delay_stations=layout.delays,
    )


def on_order(places: Places) -> list[str]:
    """Warn where the jobs keep their first order; give a step where they might."""
    if _keeps_order(places) or places.buried:
        warnings.warn(_FIXED_ORDER, PfqnWarning, stacklevel=5)
    step = "if LCFS-PR keeps the jobs in one order, it is that of the classes"
    return [step] * places.may_keep_order


def _keeps_order(places: Places) -> bool:
    """Whether classes go round one loop of single servers, in more than one possible order."""
    layout = places.layout
    jobs = sorted(chain.population or 0 for chain in places.chains if chain.population)
    if not layout.is_closed or len(jobs) < 2 or (len(jobs) == 2 and jobs[0] == 1):
        return False
    single = [
        min(servers, most) == 1 and (station.discipline is Discipline.FCFS or most == 1)
        for station, servers, most in zip(
            layout.stations, layout.servers, places.most_at, strict=True
        )
    ]
    rejoins = (layout.refusable & layout.uses(*REDRAWS) & (layout.most > 1)).any()
    return all(single) and not rejoins and bool((layout.destinations == 1).all())
