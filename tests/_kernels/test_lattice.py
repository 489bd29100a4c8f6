"""The lattice's kernels, on rows longer than a vector, against sums that are written out."""

from itertools import product
from math import factorial, prod

import numpy as np
import pytest

import pfqn
from tests.oracles import assert_close

pytestmark = pytest.mark.usefixtures("each_instruction_set")


def multiplied(totals, terms):
    """A polynomial times another, cut off at the populations."""
    found = np.zeros_like(totals)
    for k, weight in terms.items():
        earlier = tuple(slice(size - n) for n, size in zip(k, totals.shape, strict=True))
        found[tuple(slice(n, None) for n in k)] += weight * totals[earlier]
    return found


@pytest.mark.parametrize("jobs", [(19, 3), (9, 11, 13), (3, 2, 4, 10)])
@pytest.mark.parametrize("rooms", [(9, 9, 9, 9, 7, 9), (6, 99, 6, 6, 99, 6)])
def test_like_and_unlike_stations_under_rejection(jobs, rooms):
    """A central server under RS-RD has the weights of one without blocking, truncated."""
    servers, names = (1, 1, 2, 1, 1, 2), "habcde"
    loads = np.random.default_rng(len(jobs)).uniform(0.5, 1.5, (6, len(jobs)))
    stations, factors = {}, []
    for name, load, room, c in zip(names, loads, rooms, servers, strict=True):
        stations[name] = {
            "capacity": room,
            "servers": c,
            "discipline": "PS",
            "routing": dict.fromkeys(names[1:], "1/5") if name == "h" else "h",
            "classes": {r: {"mean": x if name == "h" else 5 * x} for r, x in enumerate(load)},
        }
        cells = [k for k in product(*(range(n + 1) for n in jobs)) if sum(k) <= room]
        orders = [prod((n + 1) / min(n + 1, c) for n in range(sum(k))) for k in cells]
        weights = orders * np.prod(load ** np.array(cells), axis=1)
        factors.append(
            {k: w / prod(map(factorial, k)) for k, w in zip(cells, weights, strict=True)}
        )
    classes = {r: {"population": n} for r, n in enumerate(jobs)}
    network = pfqn.Network.from_dict(
        {"blocking": "RS-RD", "classes": classes, "stations": stations}
    )
    result = pfqn.solve(network, "convolution")

    def total(**scales):
        totals = np.zeros(np.add(jobs, 1))
        totals.flat[0] = 1
        for name, terms in zip(names, factors, strict=True):
            scale = scales.get(name, lambda _: 1)
            totals = multiplied(totals, {k: w * scale(k) for k, w in terms.items()})
        return totals[jobs]

    constant = total()
    for name, c in [("a", 1), ("b", 2), ("e", 2)]:
        figures = result.stations[name]
        assert_close(figures.classes["0"].queue_length, total(**{name: lambda k: k[0]}) / constant)
        busy = {name: lambda k, c=c: min(sum(k), c) / c}
        assert_close(figures.utilization, total(h=lambda k: sum(k) < rooms[0], **busy) / constant)
