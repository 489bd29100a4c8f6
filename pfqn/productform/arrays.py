"""MVA and convolution on plain arrays, for users who have demands and no model."""

from __future__ import annotations

from typing import Any, NamedTuple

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

_TOO_FAST = "The throughput exceeds the range of a double. Use `digits=20`."
# The working copies of a matrix of demands, before any algorithm has begun.
_BYTES_PER_DEMAND, _BYTES_PER_STATION = 64, 400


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
    return solve_by(engine, demands, population, think_time, None, servers)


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
    return solve_by(engine, demands, population, think_time, capacities, servers)


def checked_demands(demands: Any) -> Array:
    given = _floats("demands", demands)
    if given.ndim not in (1, 2) or given.size == 0:
        fix = "Give one for each station, or a matrix of stations by classes."
        raise ModelError(Fault("demands", f"the array has the shape {given.shape}.", fix))
    return given


def solve_by(
    engine: Engine, demands: Any, population: Any, think_time: Any, capacities: Any, servers: Any
) -> ArrayResult:
    arithmetic, given = engine.arithmetic, checked_demands(demands)
    if given.ndim == 2 and given.shape[1] > 1:
        classes = Classes.of(given, population, think_time, capacities, servers, engine.budget)
        return _solve_classes(engine, classes)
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
        raise NotApplicableError(_TOO_FAST)
    if given.ndim == 2:
        throughput, queues = np.array([throughput]), queues[:, None]
    return ArrayResult(throughput=throughput, queue_length=queues, log_g=log_g)


class Classes(NamedTuple):
    """Checked arrays, by station and class. The last station is the delay of the think times."""

    demands: Array
    populations: Integers
    servers: Integers
    room: Integers

    @classmethod
    def of(
        cls,
        given: Array,
        population: Any,
        think_time: Any,
        capacities: Any,
        servers: Any,
        budget: Budget,
    ) -> Classes:
        size, classes = given.shape
        memory = size * (_BYTES_PER_DEMAND * classes + _BYTES_PER_STATION)
        fix = "Raise max_memory, or merge stations or classes."
        budget.require(memory, f"Working with {size:,} by {classes:,} demands", fix)
        counts = _each("population", _objects("population", population), classes, exactly=True)
        jobs = np.array([whole_argument("population", n, 0, MAX_JOBS) for n in counts])
        times = np.vstack([given, _each("think_time", _floats("think_time", think_time), classes)])
        room = _counts("capacities", capacities, size, UNLIMITED)
        pool = _counts("servers", servers, size, 1)
        for r in np.flatnonzero((jobs > 0) & ~times.any(axis=0))[:1]:
            cause = f"the class in column {r} has jobs, and visits no station."
            raise ModelError(Fault("demands", cause, "Give it a positive demand or think time."))
        if jobs.sum() > room[times.any(axis=1)].sum():
            cause = "the jobs do not fit into the stations that have a demand."
            raise ModelError(Fault("population", cause, "Add capacity, or a positive demand."))
        return cls(times, jobs, pool, room)

    def result(self, arithmetic: Arithmetic, found: tuple[Any, Array, Array]) -> ArrayResult:
        """From log G, the throughputs and the queue lengths."""
        log_g, throughput, queues = found
        throughput = arithmetic.published(throughput)
        if (throughput == np.inf).any():
            raise NotApplicableError(_TOO_FAST)
        return ArrayResult(
            throughput=throughput,
            queue_length=arithmetic.published(queues[:-1].ravel()).reshape(queues[:-1].shape),
            log_g=arithmetic.published(np.array([log_g])).item(),
        )


def _solve_classes(engine: Engine, classes: Classes) -> ArrayResult:
    from pfqn.productform.lattice.mva import mean_values
    from pfqn.productform.multichain.arrays import solve_arrays

    arithmetic, (times, jobs, pool, _) = engine.arithmetic, classes
    with np.errstate(under="ignore"):
        if engine.method == "convolution":
            found = solve_arrays(*classes, "convolution", arithmetic, engine.budget).values
        elif ((pool > 1) & (pool < jobs.sum())).any():
            raise NotApplicableError("With classes, several servers need `pfqn.convolution`.")
        else:
            exact = _numbers(arithmetic, times.ravel()).reshape(times.shape)
            found = mean_values(exact, pool > 1, jobs, engine)
        return classes.result(arithmetic, found)


def _objects(name: str, values: Any) -> Array:
    try:
        return np.asarray(values, dtype=object)
    except ValueError:
        raise ModelError(Fault(name, "these are not numbers.", "Give an array.")) from None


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
    array = _objects(name, value)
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
