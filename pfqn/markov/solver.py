"""The method `markov`."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.start import OTHER_START, long_runs
from pfqn.dynamics.state import Counts
from pfqn.errors import NotApplicableError, PfqnWarning, TooLargeError, listing
from pfqn.markov.balance import RARE
from pfqn.markov.cache import ChainCache
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column
from pfqn.markov.readable import MOST_STATES
from pfqn.markov.recurrence import closed_sets
from pfqn.markov.rows import NotCompiledError
from pfqn.markov.solution import Solution
from pfqn.markov.truncation import Truncated, solve_readable, solve_truncated
from pfqn.model.features import BASIC
from pfqn.model.frozen import FrozenMap
from pfqn.model.mechanisms import REDRAWS, Discipline
from pfqn.model.service import Service
from pfqn.numerics.arithmetic import Arithmetic, Integers
from pfqn.numerics.budget import timed
from pfqn.results import Result
from pfqn.results.building import stations_of
from pfqn.structure.placements import CountGraph
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

_FIXED_ORDER = (
    "Jobs cannot overtake each other, so their order is kept for ever and can change the result. "
    "It is taken to be that of the start, with the classes as the model lists them."
)


_CUT_APART = (
    "The limits keep the jobs from mixing, so the start matters and can change the result. "
    "The network is taken to start with its jobs spread so as to leave the most room."
)
_FAINT = 1e-7
_SPARE = 4
# The readable dynamics list about so many in a second.
_QUICK_STATES = 6000
_MOST_SEARCHED = 300_000


def quantities_of(view: View) -> Quantities:
    """A network's numbers, unless its structure shows that it can deadlock."""
    view.require_no_deadlock()
    return Quantities(view)


def ceilings_of(quantities: Quantities) -> dict[int, int]:
    """Where `solve` cuts the endless queues off."""
    endless = max(quantities.view.most_at) >= UNLIMITED
    return solve_truncated(quantities).ceilings if endless else {}


def running_start(view: View) -> Counts | None:
    """Counts from which the network runs for ever, or None if those of the first start do.

    Only the order of events matters to that, so every service is taken to be exponential.
    """
    plain = Service("plain", (("rate", 1),))
    stations = {
        name: replace(
            own,
            service=plain,
            mtbf=None,
            failures=(),
            classes=FrozenMap({c: replace(w, service=None) for c, w in own.classes.items()}),
        )
        for name, own in view.network.stations.items()
    }
    network = replace(view.network, stations=FrozenMap(stations))
    quantities = quantities_of(View(network, view.budget))
    endless = [i for i, most in enumerate(quantities.view.most_at) if most >= UNLIMITED]
    spare = _SPARE + sum(chain.population or 0 for chain in quantities.view.chains)
    encoding = Encoding(quantities, dict.fromkeys(endless, spare))
    running, has_other_start = long_runs(quantities.view, partial(closed_sets, encoding))
    if not has_other_start:
        return None
    # A start gives job counts alone, which must not stand for a deadlock in another order.
    states = running[0].chain()[0]
    fields = (encoding.fields[pair.count_field] for pair in encoding.pair_rows[:-1])
    counts = np.unique(np.column_stack([column(states, field) for field in fields]), axis=0)
    for start in timed(map(tuple, counts.tolist())):
        if not any(deadlock for _, deadlock in closed_sets(encoding, [start])):
            return start
    raise NotApplicableError("No job counts are sure to keep the network running.")


def most_states_of(view: View, is_hurried: bool) -> int:
    """For a chain that the kernel cannot build."""
    return _QUICK_STATES if is_hurried and not view.is_within(BASIC) else MOST_STATES


def solve_chain(
    view: View,
    arithmetic: Arithmetic,
    lumps: bool = True,
    chain_cache: ChainCache | None = None,
    is_hurried: bool = False,
) -> Result:
    """If it `is_hurried`, a chain that the kernel cannot build must be small."""
    quantities = quantities_of(view)
    caveats = on_order(quantities.view)
    most_states = most_states_of(view, is_hurried)
    found: Truncated[Any] | None = None
    with suppress(NotCompiledError):
        found = None if arithmetic.digits else solve_truncated(quantities, lumps, chain_cache)
    if found is None:
        found = solve_readable(view, arithmetic, most_states)
    elif _loses_a_refusal(found.solution):
        faint = "an acceptance is so near to 1 that a rare refusal keeps few digits"
        found = found._replace(doubt=found.doubt or faint)
        with suppress(NotApplicableError, TooLargeError):
            found = solve_readable(view, arithmetic, most_states)
    solution, ceilings, neglected, doubt = found
    if not solution.is_resolved:
        doubt = doubt or f"figures below {RARE * 1e10:.0e} of their scale could not be resolved"
    steps = [solution.reduction(), f"markov: {len(solution.states):,} states; {solution.algorithm}"]
    steps += caveats + [OTHER_START] * solution.has_other_start
    if ceilings:
        cuts = listing([f"{view.names[i]} at {ceiling:,}" for i, ceiling in ceilings.items()])
        steps.append(f"truncated {cuts}; the neglected mass is about {neglected:.1e}")
    return Result(
        method="markov",
        exact=not doubt,
        product_form=None,
        steps=tuple(step for step in (*steps, doubt) if step),
        stations=stations_of(quantities.view, solution.tallies, solution.law, arithmetic),
        states=len(solution.states),
        residual=solution.residual,
        neglected_mass=neglected if ceilings else None,
        digits=arithmetic.digits,
        delay_stations=view.delays,
    )


def _always(counts: Integers, _: object) -> Integers:
    return counts


def _loses_a_refusal(solution: Solution) -> bool:
    """The kernel takes a refusal as 1 less the acceptance, in doubles."""
    view, tallies = solution.encoding.view, solution.tallies
    for p in view.pairs:
        for scalings, seen, whole in (
            (view.filters[p], "refused", "attempted"),
            (view.departure_control(p), "wasted", "busy"),
        ):
            for scaling in scalings if tallies[seen][p] < _FAINT * tallies[whole][p] else ():
                most = sum(
                    solution.encoding.most[j] for j in {view.station_of[q] for q in scaling.members}
                )
                counts = np.arange(most + 1)
                lacking = view.lacking([scaling], partial(_always, counts))
                if np.any((lacking > 0) & (lacking < _FAINT)):
                    return True
    return False


def on_order(view: View) -> list[str]:
    """Warn where the jobs keep their first order; give a step where they might."""
    if keeps_order(view) or view.buried:
        warnings.warn(_FIXED_ORDER, PfqnWarning, stacklevel=5)
    elif _is_cut_apart(view):
        warnings.warn(_CUT_APART, PfqnWarning, stacklevel=5)
    step = "if LCFS-PR keeps the jobs in one order, it is that of the classes"
    return [step] * view.may_keep_order


def _is_cut_apart(view: View) -> bool:
    """Whether a search finds two sets of job counts that are never left, with moves in each."""
    is_limited = view.region_pairs or (len(view.classes) > 1 and view.refuses.any())
    if not (is_limited and view.is_closed) or view.network.deadlock == "swap":
        return False
    graph = CountGraph.of(view, most_rows=_MOST_SEARCHED)
    return graph is not None and (graph.is_closed & (np.bincount(graph.components) > 1)).sum() > 1


def keeps_order(view: View) -> bool:
    """Whether classes go round one loop of single servers, in more than one possible order."""
    jobs = sorted(chain.population or 0 for chain in view.chains if chain.population)
    if not view.is_closed or len(jobs) < 2 or (len(jobs) == 2 and jobs[0] == 1):
        return False
    single = [
        min(servers, most) == 1 and (order == (Discipline.FCFS, False, False) or most == 1)
        for order, servers, most in zip(view.orders, view.servers, view.most_at, strict=True)
    ]
    rejoins = view.skips or (view.refusable & view.uses(*REDRAWS) & (view.most > 1)).any()
    return all(single) and not rejoins and bool((view.destinations == 1).all())
