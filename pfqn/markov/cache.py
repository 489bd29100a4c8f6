"""What one solve of a chain can take from those before it.

The generator is linear in the stations' rates and the arrival rates. So if a network's rates lie on
the line through those of two chains that are otherwise the same, their arcs give its own.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pfqn.markov.building import Graph
from pfqn.markov.encoding import Encoding
from pfqn.markov.recurrence import Recurrent
from pfqn.model.features import BASIC, FAILURES
from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network
from pfqn.model.schema import Workload
from pfqn.numerics.arithmetic import Array
from pfqn.structure.symmetry import Symmetry

# The most by which going beyond the two chains may magnify their rounding.
_MOST_LEVERAGE = 300


class _Built(NamedTuple):
    outline: Any
    rates: Array
    chain: Recurrent


def separated(network: Network) -> tuple[Network, list[float]]:
    """The network without its plain rates and the parameters that only those use; and the rates."""
    rates: list[float] = []

    def without(part: Workload) -> dict[str, Any]:
        taken: dict[str, Any] = {}
        if part.service and part.service.kind == "plain":
            rates.append(float(1 / part.service.mean(network.scope)))
            taken["service"] = part.service._replace(settings=())
        if part.arrival_rate is not None and (rate := network.scope.value(part.arrival_rate)):
            rates.append(float(rate))
            taken["arrival_rate"] = 1
        return taken

    stations = {
        name: replace(
            station,
            **without(station),
            classes=FrozenMap({c: replace(w, **without(w)) for c, w in station.classes.items()}),
        )
        for name, station in network.stations.items()
    }
    outline = replace(network, stations=FrozenMap(stations), parameters=FrozenMap({}))
    used = {name for _, own in outline.expressions() for name in own.names}
    values = {name: network.scope.value(network.parameters[name]) for name in sorted(used)}
    return replace(outline, parameters=FrozenMap(values)), rates


class ChainCache:
    """`reused` counts the chains that were not built."""

    def __init__(self) -> None:
        self._built: deque[_Built] = deque(maxlen=2)
        self._last: tuple[Array, Array] | None = None
        self.reused = 0

    def chain(
        self, encoding: Encoding, symmetry: Symmetry | None, build: Callable[[], Recurrent]
    ) -> Recurrent:
        view = encoding.view
        network, rates = separated(view.network)
        group = symmetry and (symmetry.twins, symmetry.images.tobytes())
        outline = network, list(encoding.most), set(encoding.pinned), group
        # Under Recirculate, the arrival rates are also probabilities.
        is_linear = "Recirculate" not in view.mechanisms and view.is_within(BASIC | FAILURES)
        if is_linear and [own.outline for own in self._built] == [outline] * 2:
            first, second = self._built
            if graph := _between(first, second, np.array(rates)):
                self.reused += 1
                return first.chain._replace(graph=graph)
        chain = build()
        if 0 < 200 * chain[1].arcs < view.budget.memory:
            self._built.append(_Built(outline, np.array(rates), chain))
        return chain

    def start(self, states: Array) -> Array | None:
        """The last probabilities, if they were for these states."""
        return self._last[1] if self._last and np.array_equal(self._last[0], states) else None

    def solved(self, states: Array, probabilities: Array) -> None:
        self._last = states, probabilities


def _between(first: _Built, second: _Built, rates: Array) -> Graph | None:
    step = second.rates - first.rates
    if not step.any():
        return None
    k = np.argmax(abs(step) / first.rates)
    weight = (rates[k] - first.rates[k]) / step[k]
    leverage = (abs(1 - weight) * first.rates + abs(weight) * second.rates) / rates
    miss = abs(first.rates + weight * step - rates) / rates
    (states, a, *_), (others, b, *_) = first.chain, second.chain
    pairs = (a.forward, b.forward), (a.backward, b.backward)
    if (
        leverage.max() > _MOST_LEVERAGE
        or (miss > 1e-15 * leverage).any()
        or not np.array_equal(states, others)
        or not all(np.array_equal(x[k], y[k]) for x, y in pairs for k in (0, 1))
    ):
        return None
    left, right = (1 - weight) * a.outflows, weight * b.outflows
    outflows = left + right
    left, right = left / outflows, right / outflows
    forward, backward = ((*x[:2], x[2] * left[x[0]] + y[2] * right[x[0]]) for x, y in pairs)
    return Graph(outflows, forward, backward)
