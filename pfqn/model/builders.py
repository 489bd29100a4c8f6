"""Networks from arrays, and the common topologies.

Every per-station argument takes a sequence, or one value for all stations. A capacity of None
or infinity is unlimited. Stations are named s1, s2, ... unless `names` is given.
"""

from __future__ import annotations

from fractions import Fraction
from typing import Any

from pfqn.errors import Fault, ModelError
from pfqn.model.arrays import PerStation, Quantity, Route, each, is_sequence, model_of
from pfqn.model.network import Network
from pfqn.model.reader import too_many_stations
from pfqn.model.schema import EXIT, MAX_STATIONS


def cyclic(
    rates: PerStation,
    capacities: PerStation = None,
    population: Quantity | None = None,
    blocking: PerStation = None,
    **options: object,
) -> Network:
    """A closed loop: each station sends to the next, and the last to the first.

    Args:
        rates: The service rate of each station, as numbers or expressions.
        capacities: The most jobs at each station, those in service included; one value for all, or
            a list. None or `inf` is no limit.
        population: The number of jobs.
        blocking: What a station does when its destination is full, such as "BAS" or "RS-RD"; one
            mechanism for all, or a list.
        **options: `names` (by default s1, s2, ...), `servers`, `disciplines`, `arrival_rates` and
            `saturated`, by station; and the model's `name`, `deadlock` and `parameters`.

    Returns:
        The network.

    Example:
        >>> pfqn.cyclic([1, 2, 3], capacities=2, population=4, blocking="BAS")
        <Network: 3 stations, population 4>

    Source:
        Balsamo's survey of queueing networks with finite capacities, Table IV. docs/mechanisms.md
        says what each mechanism does.
    """
    size = _size(rates, 1)
    routes: list[Route] = [{(i + 1) % size: 1} for i in range(size)]
    return _network(routes, rates, capacities, population, blocking, options)


def central_server(
    rates: PerStation,
    capacities: PerStation = None,
    population: Quantity | None = None,
    blocking: PerStation = None,
    probabilities: PerStation = None,
    **options: object,
) -> Network:
    """A closed star: the first station sends to the others, and they send back to it.

    Args:
        rates: The service rate of each station, as numbers or expressions.
        capacities: The most jobs at each station, those in service included; one value for all, or
            a list. None or `inf` is no limit.
        population: The number of jobs.
        blocking: What a station does when its destination is full, such as "BAS" or "RS-RD"; one
            mechanism for all, or a list.
        probabilities: The shares that go from the first station to each of the others. By default
            they are equal.
        **options: Those of `cyclic`.

    Returns:
        The network.

    Example:
        >>> star = pfqn.central_server([4, 1, 2], population=1, probabilities=[0.25, 0.75])
        >>> round(pfqn.solve(star).stations["s1"].throughput, 6)  # 1 / (1/4 + 0.25/1 + 0.75/2)
        1.142857

    Source:
        Balsamo's survey of queueing networks with finite capacities, Table IV. docs/mechanisms.md
        says what each mechanism does.
    """
    size = _size(rates, 2)
    routes = _fan(probabilities, size, onward=0)
    return _network(routes, rates, capacities, population, blocking, options)


def tandem(
    rates: PerStation,
    capacities: PerStation = None,
    arrival_rate: Quantity | None = None,
    blocking: PerStation = None,
    **options: object,
) -> Network:
    """An open line: each station sends to the next, and jobs leave after the last.

    Args:
        rates: The service rate of each station, as numbers or expressions.
        capacities: The most jobs at each station, those in service included; one value for all, or
            a list. None or `inf` is no limit.
        arrival_rate: The rate of Poisson arrivals at the first station. With None, that station is
            saturated: it always has a job.
        blocking: What a station does when its destination is full, such as "BAS" or "RS-RD"; one
            mechanism for all, or a list.
        **options: Those of `cyclic`.

    Returns:
        The network.

    Example:
        >>> line = pfqn.tandem([1, 1], capacities=1, blocking="BAS")
        >>> round(pfqn.solve(line).stations["s2"].throughput, 6)
        0.666667

    Source:
        Balsamo's survey of queueing networks with finite capacities, Table V. docs/mechanisms.md
        says what each mechanism does.
    """
    size = _size(rates, 1)
    routes: list[Route] = [{i + 1 if i + 1 < size else EXIT: 1} for i in range(size)]
    return _network(routes, rates, capacities, None, blocking, _fed([arrival_rate], size) | options)


def split(
    rates: PerStation,
    capacities: PerStation = None,
    arrival_rate: Quantity | None = None,
    blocking: PerStation = None,
    probabilities: PerStation = None,
    **options: object,
) -> Network:
    """An open network in which the first station feeds the others, which jobs then leave.

    Args:
        rates: The service rate of each station, as numbers or expressions.
        capacities: The most jobs at each station, those in service included; one value for all, or
            a list. None or `inf` is no limit.
        arrival_rate: The rate of Poisson arrivals at the first station. With None, that station is
            saturated: it always has a job.
        blocking: What a station does when its destination is full, such as "BAS" or "RS-RD"; one
            mechanism for all, or a list.
        probabilities: The shares that go from the first station to each of the others. By default
            they are equal.
        **options: Those of `cyclic`.

    Returns:
        The network.

    Example:
        >>> fan = pfqn.split([4, 2, 2], arrival_rate=1, probabilities=[0.25, 0.75])
        >>> round(pfqn.solve(fan).stations["s3"].throughput, 6)
        0.75

    Source:
        Balsamo's survey of queueing networks with finite capacities, Table V. docs/mechanisms.md
        says what each mechanism does.
    """
    size = _size(rates, 2)
    routes = _fan(probabilities, size, onward=EXIT)
    return _network(routes, rates, capacities, None, blocking, _fed([arrival_rate], size) | options)


def merge(
    rates: PerStation,
    capacities: PerStation = None,
    arrival_rates: PerStation = None,
    blocking: PerStation = None,
    **options: object,
) -> Network:
    """An open network in which the other stations feed the first, which jobs then leave.

    Args:
        rates: The service rate of each station, as numbers or expressions.
        capacities: The most jobs at each station, those in service included; one value for all, or
            a list. None or `inf` is no limit.
        arrival_rates: The rate of Poisson arrivals at each feeder. One with None is saturated.
        blocking: What a station does when its destination is full, such as "BAS" or "RS-RD"; one
            mechanism for all, or a list.
        **options: Those of `cyclic`.

    Returns:
        The network.

    Example:
        >>> funnel = pfqn.merge([4, 2, 3], arrival_rates=[1, 2])
        >>> round(pfqn.solve(funnel).stations["s1"].throughput, 6)
        3.0

    Source:
        Balsamo's survey of queueing networks with finite capacities, Table V. docs/mechanisms.md
        says what each mechanism does.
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
