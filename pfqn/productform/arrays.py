"""MVA and convolution on plain arrays, for users who have demands and no model."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pfqn.catalog.weights import Factors
from pfqn.errors import Fault, ModelError, NotApplicableError
from pfqn.model.arrays import PerStation
from pfqn.model.ranges import MAX_JOBS
from pfqn.numerics.arithmetic import Arithmetic, Array, Integers, arithmetic_for
from pfqn.numerics.budget import Budget, whole_argument
from pfqn.productform.single_chain.engine import Engine
from pfqn.productform.single_chain.rewards import Packer, alone
from pfqn.productform.single_chain.shortcuts import Plain, solve_plain
from pfqn.productform.single_chain.solver import engine_for
from pfqn.results import ArrayResult
from pfqn.structure.stations import UNLIMITED


def mva(
    demands: ArrayLike,
    population: ArrayLike,
    think_time: ArrayLike = 0,
    *,
    servers: PerStation = None,
    digits: int | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
) -> ArrayResult:
    """Mean value analysis (MVA) of a closed network with no blocking.

    Args:
        demands: Visits times mean service time, by station; or by station and class.
        population: The number of jobs; with classes, that of each.
        think_time: The demand at a delay station, which `queue_length` leaves out; by class, if
            there are classes.
        servers: How many each station has; `inf` for a delay. By default one.
        digits: Compute with this many decimal digits, and give mpmath numbers.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.

    Returns:
        `throughput`, `queue_length`, `utilization`, `response_time` and `log_g`, with a class axis
        if `demands` has one.

    Example:
        >>> round(pfqn.mva([2, 1], 2).throughput, 6)  # G(1) / G(2) = 3 / 7
        0.428571

    Source:
        Reiser and Lavenberg 1980.
    """
    engine = engine_for("mva", arithmetic_for(digits), Budget.of(threads, max_memory))
    return _solve(engine, demands, population, think_time, None, servers)


def convolution(
    demands: ArrayLike,
    population: ArrayLike,
    capacities: PerStation = None,
    servers: PerStation = None,
    *,
    think_time: ArrayLike = 0,
    digits: int | None = None,
    threads: int | None = None,
    max_memory: int | str | None = None,
) -> ArrayResult:
    """Convolution of the standard product form, cut off at the capacities.

    `throughput` is G(N - 1) / G(N). If a capacity binds, that is the throughput only where jobs
    skip a full station. Under blocking it depends on the routing, so use `pfqn.solve` for it.

    Args:
        demands: Visits times mean service time, by station; or by station and class.
        population: The number of jobs; with classes, that of each.
        capacities: The most jobs at each station. None or `inf` is no limit.
        servers: How many each station has; `inf` for a delay. By default one.
        think_time: The demand at a delay station, which `queue_length` leaves out; by class, if
            there are classes.
        digits: Compute with this many decimal digits, and give mpmath numbers.
        threads: How many cores to use. By default all.
        max_memory: Bytes, or text such as "2GB". By default half of what the process may use.

    Returns:
        `throughput`, `queue_length`, `utilization`, `response_time` and `log_g`, with a class axis
        if `demands` has one.

    Example:
        >>> pfqn.convolution([2, 1], 2).queue_length.round(6).tolist()  # 10 / 7 and 4 / 7
        [1.428571, 0.571429]

    Source:
        Buzen 1973.
    """
    engine = engine_for("convolution", arithmetic_for(digits), Budget.of(threads, max_memory))
    return _solve(engine, demands, population, think_time, capacities, servers)


def _solve(
    engine: Engine, demands: Any, population: Any, think_time: Any, capacities: Any, servers: Any
) -> ArrayResult:
    arithmetic = engine.arithmetic
    given = _floats("demands", demands)
    if given.ndim not in (1, 2) or given.size == 0:
        fix = "Give one for each station, or a matrix of stations by classes."
        raise ModelError(Fault("demands", f"the array has the shape {given.shape}.", fix))
    if given.ndim == 2 and given.shape[1] > 1:
        return _solve_classes(engine, given, population, think_time, capacities, servers)
    jobs = whole_argument("population", _single("population", population), 0, MAX_JOBS)
    think = _single("think_time", _floats("think_time", think_time))
    size = len(given)
    times = np.append(given, think)
    used = times > 0
    room = _counts("capacities", capacities, size, UNLIMITED)[used]
    pool = _counts("servers", servers, size, 1)[used]
    if jobs > room.sum():
        cause = f"{jobs} jobs do not fit into the stations that have a demand."
        raise ModelError(Fault("population", cause, "Add capacity, or a positive demand."))

    with np.errstate(under="ignore"):
        queues = arithmetic.full(size + 1, 0)
        throughput = log_g = arithmetic.number(0)
        if jobs:
            exact = _numbers(arithmetic, times[used])
            plain = Plain(exact, jobs, pool > 1, of_holes=False)
            if ((pool == 1) | (pool >= jobs)).all() and room.min() >= jobs and engine.takes(plain):
                log_g, throughput, queues[used] = solve_plain(plain, engine.solve_plain, arithmetic)
            else:
                factors = Factors(jobs, 0 * room, np.minimum(room, jobs), pool, exact, {})
                log_g, throughput, queues[used] = _solve_limited(engine, factors, room)
        throughput, log_g = arithmetic.published(np.array([throughput, log_g])).tolist()
        queues = arithmetic.published(queues[:size])
    if throughput == np.inf:
        raise NotApplicableError("The throughput exceeds the range of a double. Use `digits=20`.")
    if given.ndim == 2:
        throughput, queues = np.array([throughput]), queues[:, None]
    return ArrayResult(throughput=throughput, queue_length=queues, log_g=log_g)


def _solve_classes(
    engine: Engine, given: Array, population: Any, think_time: Any, capacities: Any, servers: Any
) -> ArrayResult:
    from pfqn.productform.lattice.arrays import convolved
    from pfqn.productform.lattice.mva import mean_values

    arithmetic, (size, classes) = engine.arithmetic, given.shape
    counts = _each("population", np.asarray(population, dtype=object), classes, exactly=True)
    jobs = np.array([whole_argument("population", n, 0, MAX_JOBS) for n in counts])
    times = np.vstack([given, _each("think_time", _floats("think_time", think_time), classes)])
    room, pool = (
        _counts("capacities", capacities, size, UNLIMITED),
        _counts("servers", servers, size, 1),
    )
    if ((jobs > 0) & ~times.any(axis=0)).any() or jobs.sum() > room[times.any(axis=1)].sum():
        cause = "the jobs do not fit into the stations that have a demand."
        raise ModelError(Fault("population", cause, "Add capacity, or a positive demand."))
    with np.errstate(under="ignore"):
        if engine.method == "convolution":
            log_g, throughput, queues = convolved(
                times, jobs, room, pool, arithmetic, engine.budget
            )
        elif ((pool > 1) & (pool < jobs.sum())).any():
            raise NotApplicableError("With classes, several servers need `pfqn.convolution`.")
        else:
            exact = _numbers(arithmetic, times.ravel()).reshape(times.shape)
            log_g, throughput, queues = mean_values(exact, pool > 1, jobs, engine)
        return ArrayResult(
            throughput=arithmetic.published(throughput),
            queue_length=arithmetic.published(queues[:size].ravel()).reshape(given.shape),
            log_g=arithmetic.published(np.array([log_g])).item(),
        )


def _each(name: str, values: Array, classes: int, exactly: bool = False) -> Array:
    if values.size != classes and (exactly or values.size != 1):
        fix = f"Give one for each of the {classes} classes."
        raise ModelError(Fault(name, f"there are {values.size} entries.", fix))
    return np.broadcast_to(values.ravel(), classes)


def _solve_limited(engine: Engine, factors: Factors, room: Integers) -> tuple[Any, Any, Array]:
    tight, dropped = engine.narrowed(factors, factors.low, factors.high)
    packer = Packer(engine.arithmetic.dtype)
    packer.add(np.arange(len(room)), first=1, servers=UNLIMITED)
    # A station with room for every job completes X · demand jobs in a mean service time.
    roomy = np.flatnonzero(room >= factors.population)
    witness = roomy[[np.argmax(factors.demands[roomy])]] if len(roomy) else roomy
    packer.add(witness, first=1, servers=factors.servers[witness])
    rewards = packer.packed()
    log_g, means = engine.expect(tight, rewards, alone(np.arange(len(rewards.rows))))
    if len(witness) and means[-1] > 1e-250:
        throughput = means[-1] / factors.demands[witness[0]]
    else:
        fewer = factors._replace(population=factors.population - 1)
        fewer, dropped_too = engine.narrowed(fewer, fewer.low, fewer.high)
        throughput = engine.arithmetic.exp(
            engine.log_constant(fewer) - log_g + (dropped_too - dropped)
        )
    return log_g + dropped, throughput, means[: len(room)]


def _numbers(arithmetic: Arithmetic, values: Array) -> Array:
    return arithmetic.array(values.tolist()) if arithmetic.digits else values.astype(np.longdouble)


def _floats(name: str, values: Any, finite: bool = True) -> Array:
    try:
        array = np.asarray(values)
        if array.dtype.kind in "cb":
            raise TypeError
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise ModelError(Fault(name, "these are not real numbers.", "Give an array.")) from None
    if array.size and not (array.min() >= 0 and (array.max() < np.inf or not finite)):
        fix = "Give finite numbers that are not negative."
        raise ModelError(Fault(name, "an entry is negative, infinite or NaN.", fix))
    return array


def _single(name: str, value: Any) -> Any:
    array = np.asarray(value, dtype=object)
    if array.size != 1:
        raise ModelError(
            Fault(name, f"there are {array.size} entries.", "Give one for each class.")
        )
    return array.item()


def _counts(name: str, values: Any, size: int, default: int) -> Integers:
    """One for each station, and then an unlimited one for the thinking jobs."""
    counts = np.full(size + 1, UNLIMITED)
    if values is None:
        counts[:size] = default
        return counts
    if isinstance(values, list | tuple):
        values = [default if value is None else value for value in values]
    array = np.minimum(_floats(name, values, finite=False), UNLIMITED)
    if array.shape not in ((), (size,)) or (array < 1).any() or (array % 1).any():
        fix = f"Give a whole number from 1 up, or inf: one for all stations, or {size} of them."
        raise ModelError(Fault(name, "these are not counts of the stations' places.", fix))
    counts[:size] = array
    return counts
