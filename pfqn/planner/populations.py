"""Which of many populations one product form can serve at once."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from pfqn.catalog.form import Property
from pfqn.catalog.forms import form_of
from pfqn.catalog.weights import Weights
from pfqn.errors import PfqnError
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import Budget
from pfqn.productform.single_chain.populations import over_populations
from pfqn.structure.view import View

_FEWEST = 4


def solve_populations(
    network_at: Callable[[int], Network], populations: list[int], budget: Budget
) -> Iterator[tuple[list[int], dict[str, Array]]]:
    """Some of the populations, which are sorted, with columns by population and station."""

    @cache
    def weighed(jobs: int, *properties: Property) -> tuple[View, Weights] | None:
        try:
            view = View(network_at(jobs), budget)
            if not view.is_one_closed_class or not (form := form_of(view, *properties)):
                return None
            weights = form.weights(view)
        except PfqnError:
            return None
        return None if weights.hub_routing or weights.blocked_sets else (view, weights)

    def solved(span: list[int], reach: Property) -> Iterator[tuple[list[int], dict[str, Array]]]:
        if len(span) < _FEWEST or not (last := weighed(span[-1], reach)):
            return
        try:
            first = weighed(span[0], reach) if reach is Property.HOLES else weighed(span[0])
            found = first and over_populations(*last, np.array(span))
        except PfqnError:
            return
        if found:
            columns, trusted = found
            yield np.array(span)[trusted].tolist(), {m: own[trusted] for m, own in columns.items()}

    if len(populations) < _FEWEST:
        return
    end = len(populations)
    if not weighed(populations[-1], Property.FEWER_JOBS):
        end = bisect_left(
            populations, True, key=lambda jobs: not weighed(jobs, Property.FEWER_JOBS)
        )
    yield from solved(populations[:end], Property.FEWER_JOBS)
    try:
        room = View(network_at(populations[0]), budget).room
    except PfqnError:
        return
    yield from solved(
        [n for n in populations[end:] if 0 < room.sum() - n <= room.min()], Property.HOLES
    )
