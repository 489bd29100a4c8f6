"""The method `markov` for the transient of a network."""

from __future__ import annotations

import numpy as np

from pfqn.dynamics.state import Counts
from pfqn.errors import listing
from pfqn.markov.evolution import MOST_ESCAPED, evolve
from pfqn.markov.reached import first_ceilings, raised, reached
from pfqn.numerics.arithmetic import Array, Integers
from pfqn.results.transient import Transient, series_of
from pfqn.structure.view import View

_MOST_CHANCES = 2e7


def transient_by_chain(view: View, counts: Counts, times: Array, most_listed: int) -> Transient:
    """A queue with no limit is cut off where it hardly gets by the last time."""
    ceilings, (distinct, places) = (
        first_ceilings(view, counts),
        np.unique(times, return_inverse=True),
    )
    while True:
        chain = reached(view, counts, ceilings, most_listed)
        rim = np.any(list(chain.at_ceiling(ceilings).values()), axis=0) if ceilings else None
        found = evolve(chain.graph, chain.start, chain.labels, distinct, view.budget, rim)
        if found.escaped <= MOST_ESCAPED:
            break
        hits = {i: found.laws[i][-1] @ (chain.jobs(i) >= n) for i, n in ceilings.items()}
        ceilings = raised(ceilings, hits)
        del chain
    laws = [own[places] for own in found.laws]
    totals = {
        name: np.hstack([law @ table[name] for law, table in zip(laws, chain.tables, strict=True)])
        for name in chain.tables[0]
    }
    distributions = [distribution_of(law, chain.jobs(i)) for i, law in enumerate(laws)]
    stations, system = series_of(view, totals, distributions)
    steps = found.steps(chain.graph.size)
    if ceilings:
        cuts = listing([f"{view.names[i]} at {ceiling:,}" for i, ceiling in ceilings.items()])
        steps.insert(1, f"truncated {cuts}; that is reached with a chance below {MOST_ESCAPED}")
    return Transient(
        times=times,
        method="markov",
        exact=found.is_bounded,
        steps=tuple(steps),
        error=found.error + found.escaped,
        states=chain.graph.size,
        stations=stations,
        system=system,
    )


def distribution_of(law: Array, values: Integers) -> Array | None:
    """By time and value, from a `law` by time and label. None if that is too large."""
    size = int(values.max()) + 1
    if size * len(law) > _MOST_CHANCES:
        return None
    return np.array([np.bincount(values, own, size) for own in law])
