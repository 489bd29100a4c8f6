"""Multichain convolution on a matrix of demands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers
from pfqn.numerics.budget import Budget, awaited, timed
from pfqn.productform.lattice.measures import Measurement
from pfqn.productform.lattice.mva import MeanValues
from pfqn.productform.lattice.solver import engine_of
from pfqn.productform.lattice.widths import WIDTHS, Width, in_the_narrowest
from pfqn.results.measures import by_station
from pfqn.structure.view import View

# What the model and its tables take, apart from the lattice.
_BYTES_PER_STATION, _BYTES_PER_PAIR = 8000, 2000
_MANY_DEMANDS = 1000


def convolved(
    demands: Array,
    jobs: Integers,
    room: Integers,
    servers: Integers,
    arithmetic: Arithmetic,
    budget: Budget,
    widths: Sequence[Width] = WIDTHS,
) -> MeanValues:
    """Throughputs are G(N - e_r) / G(N). The jobs must fit into the stations."""
    throughputs = arithmetic.full(len(jobs), 0)
    queues = arithmetic.full(demands.size, 0).reshape(demands.shape)
    used = np.flatnonzero(jobs)
    if not len(used):
        return MeanValues(arithmetic.number(0), throughputs, queues)
    rows = np.flatnonzero(demands[:, used].any(axis=1))
    memory = len(rows) * (_BYTES_PER_STATION + _BYTES_PER_PAIR * len(used))
    budget.require(memory, f"Convolution of {len(rows):,} stations", "Raise max_memory.")
    network = _network(demands[np.ix_(rows, used)], jobs[used], room[rows], servers[rows])

    def solve(view: View, width: Width) -> Any:
        engine = engine_of(None, view, width)
        found, fewer = Measurement(engine), engine.one_fewer()
        for k, r in enumerate(used):
            queues[rows, r] = by_station(view, found.totals, k)["jobs"]
            throughputs[r] = fewer[view.chains[k].pairs] / found.constant
        return engine.log_scale + view.arithmetic.log(found.constant)

    log_g = in_the_narrowest(View(network, budget).using(arithmetic), solve, widths)
    return MeanValues(np.asarray(log_g, arithmetic.dtype)[()], throughputs, queues)


def _network(demands: Array, jobs: Integers, room: Integers, servers: Integers) -> Network:
    """No routing says who is blocked, so the capacities are put in after it has been checked."""
    stations = {
        str(i): {"rate": 1, "classes": {str(r): {"visits": d} for r, d in enumerate(row.tolist())}}
        for i, row in timed(enumerate(demands))
    }
    classes = {str(r): {"population": n} for r, n in enumerate(jobs)}
    read = partial(Network.from_dict, {"classes": classes, "stations": stations})
    network = awaited(read) if demands.size > _MANY_DEMANDS else read()
    limited = {
        name: replace(station, capacity=int(room[i]), servers=int(servers[i]))
        for i, (name, station) in enumerate(network.stations.items())
    }
    return replace(network, stations=FrozenMap(limited))
