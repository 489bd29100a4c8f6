"""From arrays to the plain structure of a model file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.model.reader import too_many_stations
from pfqn.model.schema import EXIT, MAX_STATIONS
from pfqn.model.station_reader import SUM_IS_FINE

# A number, or an expression in the model's parameters.
Quantity = int | float | Fraction | str
# One value for all stations, or one for each.
PerStation = Quantity | Sequence[Quantity | None] | ArrayLike | None
# A station's routing: the index of each destination, or EXIT, with its probability.
Route = dict[int | str, Any]

_STATION_OPTIONS = {
    "servers": "servers",
    "disciplines": "discipline",
    "arrival_rates": "arrival_rate",
    "saturated": "saturated",
}
_NETWORK_OPTIONS = ("name", "deadlock", "parameters")


def routes_of(routing: Any, is_open: bool) -> list[Route]:
    """In an open network, what a row lacks of 1 is the probability of leaving."""
    routes = _routes(routing)
    for route in routes if is_open else ():
        if all(isinstance(p, int | float | Fraction) for p in route.values()):
            rest = 1 - sum(route.values())
            route.update({EXIT: rest} if rest > SUM_IS_FINE else {})
    return routes


def is_sequence(values: object) -> bool:
    if isinstance(values, str | dict):
        return False
    return isinstance(values, Sequence) or getattr(values, "ndim", 0) > 0


def each(values: Any, size: int, name: str) -> list[Any]:
    if not is_sequence(values):
        return [values] * size
    if len(values) != size:
        fix = f"Give {size}, or one value for all."
        raise ModelError(Fault(name, f"there are {len(values)} entries.", fix))
    return list(values.tolist() if hasattr(values, "tolist") else values)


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


def model_of(
    routes: list[Route],
    rates: Any,
    capacities: Any,
    population: Any,
    blocking: Any,
    options: dict[str, Any],
) -> dict[str, Any]:
    size = len(routes)
    known = ["names", *_STATION_OPTIONS, *_NETWORK_OPTIONS]
    for option in options.keys() - known:
        raise ModelError(Fault(option, "there is no such option.", suggestion(option, known)))
    names = options.get("names")
    names = [f"s{i + 1}" for i in range(size)] if names is None else each(names, size, "names")
    names = [str(name) for name in names]
    if len(set(names)) < size:
        twice = next(name for k, name in enumerate(names) if name in names[:k])
        raise ModelError(Fault("names", f"{quote(twice)} is given twice.", "Rename one."))
    columns = {
        "rate": each(rates, size, "rates"),
        "capacity": each(math.inf if capacities is None else capacities, size, "capacities"),
        "routing": [
            {j if isinstance(j, str) else names[j]: p for j, p in route.items()} for route in routes
        ],
    }
    for option, key in _STATION_OPTIONS.items():
        if options.get(option) is not None:
            columns[key] = each(options[option], size, option)
    model = {key: options.get(key) for key in _NETWORK_OPTIONS} | {"population": population}
    if is_sequence(blocking):
        columns["blocking"] = each(blocking, size, "blocking")
    else:
        model["blocking"] = blocking
    model["stations"] = {
        name: {key: column[i] for key, column in columns.items()} for i, name in enumerate(names)
    }
    return model
