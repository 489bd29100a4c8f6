"""Building a labelled chain with exact rates: by the compiled kernel where that is sound.

The kernel works in doubles, and the rate of an event is a product of the model's numbers and of a
count of servers. So it is given a prime in the place of each number. The factors of a rate then
tell which numbers it is made of, and so both its exact value and its label.
"""

from __future__ import annotations

import math
from fractions import Fraction
from functools import partial
from typing import Any

import numpy as np
from flint import fmpz

from pfqn._kernels.markov.events import Events
from pfqn._kernels.markov.labelling import events_of
from pfqn.dynamics.chain import Chain
from pfqn.dynamics.labelled import (
    HIDDEN,
    Arcs,
    LabelledChain,
    States,
    arrival_at,
    labelled,
    service_at,
    symbols_of,
    wait_of,
)
from pfqn.dynamics.lowering import RANDOM
from pfqn.dynamics.quantities import Quantities
from pfqn.dynamics.start import SEVERAL_CLASSES, long_runs
from pfqn.errors import ModelError, NotApplicableError, TooLargeError, printable
from pfqn.markov.encoding import Encoding
from pfqn.markov.packed import column
from pfqn.markov.recurrence import closed_sets
from pfqn.markov.rows import NotCompiledError
from pfqn.markov.size import log_placements, spelt
from pfqn.model import features
from pfqn.model.expressions.evaluation import EXACT
from pfqn.model.expressions.parser import Expression, Node, uses_state
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.phases import Phases
from pfqn.numerics.arithmetic import Array
from pfqn.numerics.budget import timed
from pfqn.numerics.rates import Rates, canonical
from pfqn.structure.scaling import Scaling
from pfqn.structure.stations import UNLIMITED
from pfqn.structure.view import View

# One event must end one service at most, and every number must be read exactly.
SUPPORTS = features.BASIC.union(
    features.CALENDAR_FAILURES,
    features.SKIP,
    features.SIZES,
    features.CLASS_MAX,
    features.WAITING_OUTSIDE,
    features.ARRIVALS,
    features.PATIENCE,
    features.BALKING,
    features.PRIORITIES,
    features.WEIGHTS,
    features.CHOICES,
)
# The features whose rates the kernel can form by multiplying alone.
_COMPILED = features.BASIC | features.CALENDAR_FAILURES
# Below this, a product and one division are still told from all others.
_LARGEST_PRODUCT = 2**48
_REPEATED = -1
_MOST_READABLE = 100_000
_BYTES_PER_READABLE = 10_000
# What a comparison needs in all, for each state and each arc of one of its two chains.
_BYTES_PER_STATE, _BYTES_PER_ARC = 150, 70


def labelled_chain(view: View, rates: Rates) -> LabelledChain:
    """Parameters with no value are symbols."""
    view.require_support(SUPPORTS, "the comparison of chains")
    view.require_no_deadlock()
    exact = Quantities(view, None, symbols_of(view.network), EXACT)
    services = exact.services
    for key, value in view.network.expressions():
        is_rounded = key.endswith((".balking", ".weight"))
        if is_rounded and not isinstance(exact.scope.value(value), Fraction):
            raise NotApplicableError(f"{printable(key)} must be a fraction to be compared exactly.")
    if max(view.most_at) >= UNLIMITED:
        raise NotApplicableError("The chain is infinite.\n  Give capacities, or a `max`.")
    try:
        return compiled_chain(exact, services, rates)
    except NotCompiledError:
        return readable_chain(view, rates)


def readable_chain(view: View, rates: Rates) -> LabelledChain:
    limit = min(_MOST_READABLE, view.budget.memory // _BYTES_PER_READABLE)
    most = np.array(view.most_at, float)
    log_count = log_placements(most, view.jobs) if view.is_closed and not view.regions else 0
    if log_count > math.log(4 * limit + 1):
        raise TooLargeError(
            f"The chain has about {spelt(log_count)} states or more, and with these keys the "
            f"limit is {limit:,}."
        )
    return labelled(Chain(view, canonical, symbols_of(view.network), limit, EXACT), rates)


class _Primes:
    """Each stands for an exact number with a label, and exceeds every count of servers."""

    def __init__(self, above: int) -> None:
        self.last = above
        self.primes: dict[tuple[Any, int], int] = {}
        self.meanings: dict[int, tuple[Any, int]] = {}

    def code(self, value: Any, label: int = HIDDEN) -> float:
        value = canonical(value)
        if value == 0 or (value == 1 and label == HIDDEN):
            return float(value)
        if (value, label) not in self.primes:
            self.last += 1
            while not fmpz(self.last).is_prime():
                self.last += 1
            self.primes[value, label], self.meanings[self.last] = self.last, (value, label)
        return float(self.primes[value, label])

    def phases(self, service: Phases, label: int) -> Phases:
        return service._replace(
            start=[self.code(chance) for chance in service.start],
            hidden=[[self.code(rate) for rate in row] for row in timed(service.hidden)],
            ending=[[self.code(rate, label) for rate in row] for row in service.ending],
        )

    def decoded(self, product: float, divisor: int) -> tuple[Any, int]:
        """The exact rate and its label. It was divided by a count of at most `divisor`."""
        if not product * divisor**2 < _LARGEST_PRODUCT:
            raise NotCompiledError
        ratio = Fraction(product).limit_denominator(divisor)
        rate, labels = Fraction(1, ratio.denominator), [HIDDEN]
        for factor, power in fmpz(ratio.numerator).factor():
            value, label = self.meanings.get(int(factor), (int(factor), HIDDEN))
            rate = rate * value ** int(power)
            labels.append(label)
        return rate, HIDDEN if _REPEATED in labels else max(labels)


class _CodedView(View):
    """Its rate factors and arrival factors are tables of primes."""

    def __init__(self, exact: Quantities, primes: _Primes) -> None:
        super().__init__(exact.view.network, exact.view.budget)
        self._exact, self._primes = exact, primes

    def speed(self, p: int) -> list[Scaling]:
        return [self._coded(scaling) for scaling in super().speed(p)]

    def arrival_control(self, p: int) -> list[Scaling]:
        return [self._coded(scaling) for scaling in super().arrival_control(p)]

    def _coded(self, scaling: Scaling) -> Scaling:
        if not (curve := scaling.curve):
            return scaling
        if any(isinstance(own, Expression) and own.state - {Node("n")} for own in curve):
            raise NotCompiledError
        last = min(scaling.most, self.jobs, sum(self.most_in[p] for p in scaling.members))
        if not uses_state(curve[-1]):
            last = min(last, scaling.first + len(curve) - 1)
        self.budget.require(_BYTES_PER_STATE * last, "The table of the factors")
        alone, rest = scaling._replace(members=(0,)), (0,) * (self.pair_count - 1)
        counts = timed(range(scaling.first, max(last, scaling.first) + 1))
        try:
            values = [self._exact.factor([alone], (n, *rest)) for n in counts]
        except ModelError:  # it is no fault unless a state has that count
            raise NotCompiledError from None
        return scaling._replace(curve=tuple(map(self._primes.code, timed(values))))


def _only_multiplies(view: View) -> bool:
    """The kernel takes a chance from 1 where it refuses at random. It adds up chances that vary,
    and the shares of a server that fails by its work.
    """
    is_divided = (view.servers > 1) | (view.destinations > 1) | (len(view.classes) > 1)
    for station, divided in zip(view.stations, is_divided, strict=True):
        if station.failure_modes and (divided or station.discipline is Discipline.PS):
            return False
    chances = (g for p in view.pairs for g in (*view.filters[p], *view.departure_control(p)))
    recirculates = Blocking.RECIRCULATE in view.mechanisms and any(
        map(view.departure_control, view.pairs)
    )
    return view.is_within(_COMPILED) and not (
        recirculates or view.adaptive.any() or any(scaling.curve for scaling in chances)
    )


def compiled_chain(exact: Quantities, services: list[Phases], rates: Rates) -> LabelledChain:
    view = exact.view
    if not _only_multiplies(view):
        raise NotCompiledError
    is_shared = [station.discipline is Discipline.PS for station in view.stations]
    serving = np.where(is_shared, view.most_at, np.minimum(view.servers, view.most_at))
    primes = _Primes(int(serving.max()))
    coded = Quantities(_CodedView(exact, primes), primes.code, symbols_of(view.network), EXACT)
    stations = view.station_of
    coded.services = [primes.phases(services[p], service_at(stations[p])) for p in view.pairs]
    coded.arrival_rates = {
        p: primes.code(rate, arrival_at(stations[p])) for p, rate in exact.arrival_rates.items()
    }
    encoding = Encoding(coded)
    if any(node.order == RANDOM for node in encoding.node_rows):
        raise NotCompiledError
    states = _recurrent(encoding)
    events = Events(encoding)
    events.repeat_mark = primes.code(1, _REPEATED)
    starts, targets, kinds, products = events_of(events, states)
    sharing = (most for most, n in zip(encoding.most, encoding.node_rows, strict=True) if n.shares)
    divisor = max([1, *sharing])
    decoded = [primes.decoded(product, divisor) for product in timed(products.tolist())]
    numbers = np.array([rates.number(rate) for rate, _ in timed(decoded)], np.int32)
    labels = np.array([label for _, label in decoded], np.int32)
    arcs = Arcs(starts, targets, labels[kinds], numbers[kinds])
    return LabelledChain(view.names, arcs, _states_of(encoding, states))


def _recurrent(encoding: Encoding) -> Array:
    running, _ = long_runs(encoding.view, partial(closed_sets, encoding))
    if len(running) > 1:
        raise NotApplicableError(SEVERAL_CLASSES)
    states, graph, members = running[0]
    size = _BYTES_PER_STATE * graph.size + _BYTES_PER_ARC * (graph.arcs + graph.size)
    encoding.view.budget.require(size, f"Comparing a chain of {graph.size:,} states")
    return states if members is None else states[members]


def _states_of(encoding: Encoding, states: Array) -> States:
    view = encoding.view
    waits: dict[tuple[str, str], list[int]] = {}
    for arc in (own for own in encoding.arc_rows if own.held >= 0):
        waits.setdefault(wait_of(view, arc.sender, arc.target), []).append(arc.held)

    def table(sums: list[list[int]]) -> Array:
        found = np.zeros((len(states), len(sums)), np.min_scalar_type(-max(encoding.most) - 1))
        for k, fields in enumerate(timed(sums)):
            found[:, k] = sum(column(states, encoding.fields[field]) for field in fields)
        return found

    counts = table([[i] for i in range(view.size)])
    return States(view.names, counts, list(waits), table(list(waits.values())))
