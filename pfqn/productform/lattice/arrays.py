"""Multichain convolution on a matrix of demands."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers, Multiprecision
from pfqn.numerics.budget import Budget
from pfqn.productform.lattice.measures import Measurement
from pfqn.productform.lattice.mva import MeanValues
from pfqn.productform.lattice.solver import RESCUE_DIGITS, engine_of
from pfqn.results.measures import by_station
from pfqn.structure.view import View


def convolved(
    demands: Array,
    jobs: Integers,
    room: Integers,
    servers: Integers,
    arithmetic: Arithmetic,
    budget: Budget,
) -> MeanValues:
    """Throughputs are G(N - e_r) / G(N). The jobs must fit into the stations."""
    throughputs = arithmetic.full(len(jobs), 0)
    queues = arithmetic.full(demands.size, 0).reshape(demands.shape)
    used = np.flatnonzero(jobs)
    if not len(used):
        return MeanValues(arithmetic.number(0), throughputs, queues)
    rows = np.flatnonzero(demands[:, used].any(axis=1))
    network = _network(demands[np.ix_(rows, used)], jobs[used], room[rows], servers[rows])
    view = View(network, budget)
    engine = engine_of(view.using(arithmetic), None)
    try:
        found = Measurement(engine)
    except FloatingPointError:  # no tilt brings the weights into range
        if arithmetic.digits:
            raise
        precise = convolved(demands, jobs, room, servers, Multiprecision(RESCUE_DIGITS), budget)
        return MeanValues(*(np.asarray(own, float)[()] for own in precise))
    fewer = engine.one_fewer()
    for k, r in enumerate(used):
        queues[rows, r] = by_station(view, found.totals, k)["jobs"]
        throughputs[r] = fewer[view.chains[k].pairs] / found.constant
    return MeanValues(engine.log_scale + arithmetic.log(found.constant), throughputs, queues)


def _network(demands: Array, jobs: Integers, room: Integers, servers: Integers) -> Network:
    """No routing says who is blocked, so the capacities are put in after it has been checked."""
    stations = {
        str(i): {"rate": 1, "classes": {str(r): {"visits": d} for r, d in enumerate(row.tolist())}}
        for i, row in enumerate(demands)
    }
    classes = {str(r): {"population": n} for r, n in enumerate(jobs)}
    network = Network.from_dict({"classes": classes, "stations": stations})
    limited = {
        name: replace(station, capacity=int(room[i]), servers=int(servers[i]))
        for i, (name, station) in enumerate(network.stations.items())
    }
    return replace(network, stations=FrozenMap(limited))
