"""Which symmetries a chain may be lumped by."""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from pfqn._kernels.orbits import Orbits
from pfqn.markov.encoding import UNORDERED, Encoding
from pfqn.model.symmetry import Symmetry, find_symmetry

# The kernel keeps a matrix of stations by stations.
_MOST_STATIONS = 400


def symmetry_of(encoding: Encoding) -> Symmetry | None:
    """None also where a rule goes by the stations' names or order."""
    places, layout, quantities = encoding.places, encoding.layout, encoding.quantities
    if (
        len(places.classes) > 1
        or layout.size > _MOST_STATIONS
        or layout.adaptive.any()
        or places.regions
        or encoding.status >= 0
        or not encoding.cascades_locally
        or any(node.order != UNORDERED for node in encoding.node_rows)
    ):
        return None
    routes = [quantities.routing(i, ()) for i in range(layout.size)]
    colours = []
    for i, (node, spot) in enumerate(zip(encoding.node_rows, encoding.spot_rows, strict=False)):
        service = encoding.pool[spot.matrices : spot.matrices + (2 * spot.phases + 1) * spot.phases]
        curves = tuple(gauge.curve for gauge in places.filters[i]), layout.stations[i].rate_factors
        outside = quantities.arrival_rates.get(i), routes[i].get(layout.size)
        rules = layout.mechanisms[i], node[:8], node.closes_with >= 0, spot.own_phase >= 0
        colours.append((service.tobytes(), curves, outside, rules, encoding.most[i]))
    arcs = [{j: share for j, share in route.items() if j < layout.size} for route in routes]
    return find_symmetry(colours, arcs)


def orbits_of(encoding: Encoding, symmetry: Symmetry) -> Orbits:
    twins = np.array([i for own in symmetry.twins for i in own], np.int64)
    starts = np.array([0, *accumulate(map(len, symmetry.twins))], np.int64)
    kinds = np.append(symmetry.kinds, encoding.layout.size)
    return Orbits(encoding, symmetry.images, twins, starts, kinds)
