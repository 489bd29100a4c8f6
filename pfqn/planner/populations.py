"""Which of many populations one product form can serve at once."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from pfqn.catalog.form import ProductForm, Subject
from pfqn.catalog.forms import FORMS, PF2
from pfqn.catalog.weights import Weights
from pfqn.errors import PfqnError
from pfqn.model.arithmetic import Array
from pfqn.model.budget import Budget
from pfqn.model.layout import layout_of
from pfqn.model.network import Network
from pfqn.productform.populations import over_populations

_FEWEST = 4
# Each of these holds with fewer jobs too, and with the same factors.
_DOWNWARD = tuple(form for form in FORMS if form is not PF2)


def solve_populations(
    network_at: Callable[[int], Network], populations: list[int], budget: Budget
) -> Iterator[tuple[list[int], dict[str, Array]]]:
    """Some of the populations, which are sorted, with columns by population and station."""

    @cache
    def weighed(jobs: int, forms: tuple[ProductForm, ...]) -> tuple[Subject, Weights] | None:
        try:
            subject = Subject(layout_of(network_at(jobs), budget))
            if not subject.is_simple or subject.deadlock:
                return None
            weights = next((own.weights(subject) for own in forms if own.applies(subject)), None)
        except PfqnError:
            return None
        usable = weights and not (weights.hub_routing or weights.blocked_sets)
        return (subject, weights) if weights and usable else None

    def solved(
        span: list[int], forms: tuple[ProductForm, ...]
    ) -> Iterator[tuple[list[int], dict[str, Array]]]:
        if len(span) < _FEWEST or not (last := weighed(span[-1], forms)):
            return
        try:
            found = weighed(span[0], forms if PF2 in forms else FORMS) and over_populations(
                *last, np.array(span)
            )
        except PfqnError:
            return
        if found:
            columns, trusted = found
            yield np.array(span)[trusted].tolist(), {m: own[trusted] for m, own in columns.items()}

    if len(populations) < _FEWEST:
        return
    end = len(populations)
    if not weighed(populations[-1], _DOWNWARD):
        end = bisect_left(populations, True, key=lambda jobs: not weighed(jobs, _DOWNWARD))
    yield from solved(populations[:end], _DOWNWARD)
    try:
        room = layout_of(network_at(populations[0]), budget).room
    except PfqnError:
        return
    yield from solved([n for n in populations[end:] if 0 < room.sum() - n <= room.min()], (PF2,))
