"""Networks from arrays, and the common topologies.

Every per-station argument takes a sequence, or one value for all stations. A capacity of None
or infinity is unlimited. Stations are named s1, s2, ... unless `names` is given.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

from pfqn.errors import Fault, ModelError
from pfqn.model.arrays import Route, each, is_sequence, model_of
from pfqn.model.network import Network
from pfqn.model.reader import too_many_stations
from pfqn.model.schema import EXIT, MAX_STATIONS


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
    feeders = _fed([0, *each(arrival_rates, size - 1, "arrival_rates")], size)
    return _network(routes, rates, capacities, None, blocking, feeders | options)


def _size(rates: Any, least: int) -> int:
    if not is_sequence(rates) or len(rates) < least:
        fix = f"Give a list of {least} or more, one for each station."
        raise ModelError(Fault("rates", "there are too few.", fix))
    if len(rates) > MAX_STATIONS:
        raise ModelError(too_many_stations(len(rates)))
    return len(rates)


def _fan(probabilities: Any, size: int, onward: int | str) -> list[Route]:
    even = Fraction(1, size - 1)
    shares = each(even if probabilities is None else probabilities, size - 1, "probabilities")
    routes: list[Route] = [{onward: 1} for _ in shares]
    return [dict(enumerate(shares, start=1)), *routes]


def _fed(arrivals: list[Any], size: int) -> dict[str, Any]:
    arrivals = arrivals + [0] * (size - len(arrivals))
    return {
        "arrival_rates": [rate or None for rate in arrivals],
        "saturated": [rate is None for rate in arrivals],
    }


def _network(routes: list[Route], *columns: Any) -> Network:
    return Network.from_dict(model_of(routes, *columns))
