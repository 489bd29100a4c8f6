"""Networks from arrays, and the common topologies.

Every per-station argument takes a sequence, or one value for all stations. A capacity of None
or infinity is unlimited. Stations are named s1, s2, ... unless `names` is given.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.model.network import EXIT, MAX_STATIONS, Network
from pfqn.model.reader import too_many_stations
from pfqn.model.station_reader import SUM_IS_FINE

# A station's routing: the index of each destination, or EXIT, with its probability.
Route = dict[int | str, Any]

_STATION_OPTIONS = {
    "servers": "servers",
    "disciplines": "discipline",
    "arrival_rates": "arrival_rate",
    "saturated": "saturated",
}
_NETWORK_OPTIONS = ("name", "deadlock", "parameters")


def from_arrays(
    routing: Any,
    rates: Any,
    capacities: Any = None,
    population: Any = None,
    blocking: Any = None,
    **options: Any,
) -> Network:
    """A network from a dense or scipy-sparse routing matrix.

    With no population, what a row lacks of 1 is the probability of leaving. The options, here
    and in the other builders, are `names`, `servers`, `disciplines`, `arrival_rates` and
    `saturated` for each station, and `name`, `deadlock` and `parameters` for the network.
    """
    routes = _routes(routing)
    if population is None:
        for route in routes:
            if all(isinstance(p, int | float | Fraction) for p in route.values()):
                rest = 1 - sum(route.values())
                route.update({EXIT: rest} if rest > SUM_IS_FINE else {})
    return _network(routes, rates, capacities, population, blocking, options)


def cyclic(
    rates: Any, capacities: Any = None, population: Any = None, blocking: Any = None, **options: Any
) -> Network:
    """A closed loop: each station sends to the next, and the last to the first."""
    size = _size(rates, 1)
    routes: list[Route] = [{(i + 1) % size: 1} for i in range(size)]
    return _network(routes, rates, capacities, population, blocking, options)


def central_server(
    rates: Any,
    capacities: Any = None,
    population: Any = None,
    blocking: Any = None,
    probabilities: Any = None,
    **options: Any,
) -> Network:
    """A closed star around the first station, which splits evenly or by `probabilities`."""
    size = _size(rates, 2)
    routes = _fan(probabilities, size, onward=0)
    return _network(routes, rates, capacities, population, blocking, options)


def tandem(
    rates: Any,
    capacities: Any = None,
    arrival_rate: Any = None,
    blocking: Any = None,
    **options: Any,
) -> Network:
    """An open line. With no arrival rate its first station is saturated."""
    size = _size(rates, 1)
    routes: list[Route] = [{i + 1 if i + 1 < size else EXIT: 1} for i in range(size)]
    return _network(routes, rates, capacities, None, blocking, _fed([arrival_rate], size) | options)


def split(
    rates: Any,
    capacities: Any = None,
    arrival_rate: Any = None,
    blocking: Any = None,
    probabilities: Any = None,
    **options: Any,
) -> Network:
    """The first station feeds the others, which jobs then leave. Saturated with no arrival rate."""
    size = _size(rates, 2)
    routes = _fan(probabilities, size, onward=EXIT)
    return _network(routes, rates, capacities, None, blocking, _fed([arrival_rate], size) | options)


def merge(
    rates: Any,
    capacities: Any = None,
    arrival_rates: Any = None,
    blocking: Any = None,
    **options: Any,
) -> Network:
    """The other stations feed the first, which jobs then leave.

    `arrival_rates` are those of the feeders; a feeder with none is saturated.
    """
    size = _size(rates, 2)
    routes: list[Route] = [{0 if i else EXIT: 1} for i in range(size)]
    feeders = _fed([0, *_each(arrival_rates, size - 1, "arrival_rates")], size)
    return _network(routes, rates, capacities, None, blocking, feeders | options)


def _is_sequence(values: object) -> bool:
    if isinstance(values, str | dict):
        return False
    return isinstance(values, Sequence) or getattr(values, "ndim", 0) > 0


def _size(rates: Any, least: int) -> int:
    if not _is_sequence(rates) or len(rates) < least:
        fix = f"Give a list of {least} or more, one for each station."
        raise ModelError(Fault("rates", "there are too few.", fix))
    if len(rates) > MAX_STATIONS:
        raise ModelError(too_many_stations(len(rates)))
    return len(rates)


def _each(values: Any, size: int, name: str) -> list[Any]:
    if not _is_sequence(values):
        return [values] * size
    if len(values) != size:
        fix = f"Give {size}, or one value for all."
        raise ModelError(Fault(name, f"there are {len(values)} entries.", fix))
    return list(values.tolist() if hasattr(values, "tolist") else values)


def _fan(probabilities: Any, size: int, onward: int | str) -> list[Route]:
    even = Fraction(1, size - 1)
    shares = _each(even if probabilities is None else probabilities, size - 1, "probabilities")
    routes: list[Route] = [{onward: 1} for _ in shares]
    return [dict(enumerate(shares, start=1)), *routes]


def _fed(arrivals: list[Any], size: int) -> dict[str, Any]:
    arrivals = arrivals + [0] * (size - len(arrivals))
    return {
        "arrival_rates": [rate or None for rate in arrivals],
        "saturated": [rate is None for rate in arrivals],
    }


def _routes(routing: Any) -> list[Route]:
    if not hasattr(routing, "tocoo") and not isinstance(routing, np.ndarray):
        routing = np.array(routing, dtype=object)
    shape = routing.shape
    if len(shape) != 2 or shape[0] != shape[1]:
        fix = "Give a square matrix, with a row and a column for each station."
        raise ModelError(Fault("routing", f"the matrix has the shape {shape}.", fix))
    if shape[0] > MAX_STATIONS:
        raise ModelError(too_many_stations(shape[0]))
    if isinstance(routing, np.ndarray):
        routing = np.asarray(routing)
        rows, columns = np.nonzero(routing != 0)
        values = routing[rows, columns]
    else:
        sparse = routing.tocoo(copy=True)
        sparse.sum_duplicates()
        sparse.eliminate_zeros()
        rows, columns, values = sparse.row, sparse.col, sparse.data
    routes: list[Route] = [{} for _ in range(shape[0])]
    for i, j, probability in zip(rows.tolist(), columns.tolist(), values.tolist(), strict=True):
        routes[i][j] = probability
    return routes


def _network(
    routes: list[Route],
    rates: Any,
    capacities: Any,
    population: Any,
    blocking: Any,
    options: dict[str, Any],
) -> Network:
    size = len(routes)
    known = ["names", *_STATION_OPTIONS, *_NETWORK_OPTIONS]
    for option in options.keys() - known:
        raise ModelError(Fault(option, "there is no such option.", suggestion(option, known)))
    names = options.get("names")
    names = [f"s{i + 1}" for i in range(size)] if names is None else _each(names, size, "names")
    names = [str(name) for name in names]
    if len(set(names)) < size:
        twice = next(name for k, name in enumerate(names) if name in names[:k])
        raise ModelError(Fault("names", f"{quote(twice)} is given twice.", "Rename one."))
    columns = {
        "rate": _each(rates, size, "rates"),
        "capacity": _each(math.inf if capacities is None else capacities, size, "capacities"),
        "routing": [
            {j if isinstance(j, str) else names[j]: p for j, p in route.items()} for route in routes
        ],
    }
    for option, key in _STATION_OPTIONS.items():
        if options.get(option) is not None:
            columns[key] = _each(options[option], size, option)
    model = {key: options.get(key) for key in _NETWORK_OPTIONS} | {"population": population}
    if _is_sequence(blocking):
        columns["blocking"] = _each(blocking, size, "blocking")
    else:
        model["blocking"] = blocking
    model["stations"] = {
        name: {key: column[i] for key, column in columns.items()} for i, name in enumerate(names)
    }
    return Network.from_dict(model)
