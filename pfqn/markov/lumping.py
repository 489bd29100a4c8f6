"""Which symmetries a chain may be lumped by."""

from __future__ import annotations

from itertools import accumulate
from operator import attrgetter

import numpy as np

from pfqn._kernels.markov.orbits import Orbits
from pfqn.dynamics.lowering import UNORDERED
from pfqn.markov.encoding import Encoding
from pfqn.model.features import BASIC
from pfqn.structure.symmetry import Symmetry, find_symmetry

# The kernel keeps a matrix of stations by stations.
_MOST_STATIONS = 400
# What a station's row says of itself, and not of its place among the others.
_OWN = attrgetter("servers", "room", "ceiling", "floor", "shares")


def symmetry_of(encoding: Encoding) -> Symmetry | None:
    """None also where a rule goes by the stations' names or order."""
    view, quantities = encoding.view, encoding.quantities
    if (
        len(view.classes) > 1
        or view.size > _MOST_STATIONS
        or not view.is_within(BASIC)
        or view.adaptive.any()
        or view.region_pairs
        or encoding.status >= 0
        or not encoding.cascades_locally
        or any(node.order != UNORDERED for node in encoding.node_rows)
    ):
        return None
    routes = [quantities.routing(i, ()) for i in range(view.size)]
    colours = []
    for i, (node, pair) in enumerate(zip(encoding.node_rows, encoding.pair_rows, strict=False)):
        service = encoding.pool[pair.matrices : pair.matrices + (2 * pair.phases + 1) * pair.phases]
        curves = (
            tuple(scaling.curve for scaling in view.filters[i]),
            view.stations[i].rate_factors,
        )
        outside = quantities.arrival_rates.get(i), routes[i].get(view.size)
        rules = view.mechanisms[i], _OWN(node), node.closes_with >= 0, pair.own_phase >= 0
        colours.append((service.tobytes(), curves, outside, rules, encoding.most[i]))
    arcs = [{j: share for j, share in route.items() if j < view.size} for route in routes]
    return find_symmetry(colours, arcs)


def orbits_of(encoding: Encoding, symmetry: Symmetry) -> Orbits:
    twins = np.array([i for own in symmetry.twins for i in own], np.int64)
    starts = np.array([0, *accumulate(map(len, symmetry.twins))], np.int64)
    kinds = np.append(symmetry.kinds, encoding.view.size)
    return Orbits(encoding, symmetry.images, twins, starts, kinds)
