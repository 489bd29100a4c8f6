"""Whether two models have the same throughputs, or the same distribution of their job counts.

Figures in floats can show that they differ. That they are equal takes exact arithmetic.
"""

from __future__ import annotations

import random
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import suppress
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from pfqn.dynamics.labelled import HIDDEN, Arcs, LabelledChain, station_of
from pfqn.equivalence.lumping import lumped
from pfqn.equivalence.matching import matchings, numbered
from pfqn.errors import PfqnError, PfqnWarning, UnstableError, listing, printable
from pfqn.model.network import Network
from pfqn.model.process import Process
from pfqn.numerics.budget import Budget, checkpoint, timed
from pfqn.numerics.rates import Rates, canonical
from pfqn.planner.solving import solve

Model = Network | Process

# An exact method is right to many more digits than these.
APART = 1e-6
_TINY = 1e-12
_MOST_STATES, _MOST_SYMBOLIC_STATES = 400, 12
# The solver cannot be interrupted, and its time grows with the digits of the rates too.
_MOST_WORK = 4e9
_MOST_MARGINALS = 50
# The largest values that symbols are given, in thousandths, and how often each is tried.
_SCALES, _TRIES = (1000, 200, 10_000, 500_000), 6


class Solved(NamedTuple):
    """The flows and the mean counts of a model, by name. `empty` gives each chance of a 0."""

    flows: dict[str, float]
    means: dict[str, float]
    empty: Callable[[], dict[str, float]]


class Point(NamedTuple):
    """Two models with values for their symbols, and a `clause` that gives the values."""

    models: Sequence[Model]
    clause: str = ""


def valid_point(models: Sequence[Model], symbols: Sequence[Sequence[str]]) -> Point | None:
    """Values drawn at random. If they are valid, the symbols need not meet an equation."""
    if not (names := sorted({name for own in symbols for name in own})):
        return Point(models)
    chance = random.Random(0)
    for most in timed(_SCALES * _TRIES):
        # With this last digit, a few values cannot sum to 1.
        point = {name: (10 * chance.randrange(most // 10, most) + 1) / 10_000 for name in names}
        with suppress(PfqnError, PfqnWarning), warnings.catch_warnings():
            warnings.simplefilter("error", PfqnWarning)
            found = [
                model.with_values({name: point[name] for name in own}) if own else model
                for model, own in zip(models, symbols, strict=True)
            ]
            return Point(found, f"With {listing([f'{k} = {v}' for k, v in point.items()], 20)}: ")
    return None


def solved(model: Model, budget: Budget) -> Solved | UnstableError | None:
    """None if no exact method fits."""
    if budget.seconds <= 0:
        return None
    limit = None if budget.seconds == np.inf else budget.seconds
    try:
        result = solve(
            model, threads=budget.threads, max_memory=budget.memory, time_limit=limit, exact=True
        )
    except UnstableError as error:
        return error
    except PfqnError:
        return None
    if isinstance(model, Process):
        parts = result.counts
        flows = {name: own.rate for name, own in result.transitions.items() if own.rate}
        means = {name: own.mean for name, own in parts.items()}
    else:
        parts, columns = result.stations, result.stations.columns
        flows, means = (
            dict(zip(parts, columns[key].tolist(), strict=True))
            for key in ("throughput", "queue_length")
        )

    def empty() -> dict[str, float]:
        return {name: float(own.distribution[0]) for name, own in parts.items()}

    return Solved(flows, means, empty) if result.exact else None


def gap(first: Mapping[str, float], second: Mapping[str, float]) -> tuple[str, str] | None:
    """Two names whose figures differ, in the pairing that suits best: that by size."""
    ours, theirs = (sorted(own, key=own.__getitem__) for own in (first, second))
    for a, b in zip(ours, theirs, strict=True):
        if abs(first[a] - second[b]) > APART * max(first[a], second[b]) + _TINY * first[ours[-1]]:
            return a, b
    return None


def flows_differ(first: Solved, second: Solved, noun: str) -> str | None:
    """A witness."""
    if len(first.flows) != len(second.flows) or not (names := gap(first.flows, second.flows)):
        return None
    what = "throughput" if noun == "station" else "mean rate"
    ours, theirs = first.flows[names[0]], second.flows[names[1]]
    return printable(
        f"The {what} of {names[0]} is {ours:.8g} in the first model, and that of {names[1]} is "
        f"{theirs:.8g} in the second. No matching makes all {what}s equal."
    )


def counts_differ(first: Solved, second: Solved) -> bool:
    if len(first.means) != len(second.means) or gap(first.means, second.means):
        return True
    with suppress(PfqnError):
        return len(first.means) <= _MOST_MARGINALS and bool(gap(first.empty(), second.empty()))
    return False


def ranges_differ(chains: Sequence[LabelledChain]) -> bool:
    """Whether the least and the most jobs that the stations hold tell the distributions apart."""
    counts = (chain.states.counts for chain in chains)
    ours, theirs = (
        Counter(zip(own.min(0).tolist(), own.max(0).tolist(), strict=True)) for own in counts
    )
    return ours != theirs


def _chances(arcs: Arcs, rates: Rates) -> list[Any] | None:
    """The stationary probabilities, exactly. None if the chain is too large for that."""
    import sympy

    from pfqn.symbolic.algebra import polynomial_weights, rational_weights

    used = [rates.values[k] for k in np.unique(arcs.rates).tolist()]
    is_rational = all(isinstance(value, Fraction) for value in used)
    if arcs.size > (_MOST_STATES if is_rational else _MOST_SYMBOLIC_STATES):
        return None
    rows: list[dict[int, Any]] = [{} for _ in range(arcs.size)]
    for i, j, k in zip(
        *(own.tolist() for own in (arcs.sources, arcs.targets, arcs.rates)), strict=True
    ):
        if i != j:
            rows[i][j] = rows[i].get(j, 0) + sympy.S(rates.values[k])
    if is_rational:
        bits = max((own.numerator * own.denominator).bit_length() for own in [Fraction(1), *used])
        if arcs.size**3 * bits * (1 + bits / 64) > _MOST_WORK:
            return None
        weights = [canonical(own) for own in rational_weights(rows)]
    else:
        expression, polynomials = polynomial_weights(rows, _tick)
        weights = [expression(own) for own in polynomials]
    total = sum(weights)
    return [weight / total for weight in weights]


def _tick(_: str) -> None:
    checkpoint()


def _decided(are_equal: bool, rates: Rates) -> bool | None:
    """Irrational numbers may be equal though they are spelt differently."""
    return are_equal if are_equal or rates.are_rational else None


def same_flows(lumpings: Sequence[Arcs], rates: Rates) -> bool | None:
    """Exactly, under some matching."""
    found = []
    for arcs in lumpings:
        if (chances := _chances(arcs, rates)) is None:
            return None
        flows: dict[int, Any] = {}
        own = arcs.labels % 2 == 1
        columns = arcs.sources[own], station_of(arcs.labels[own]), arcs.rates[own]
        for i, station, k in timed(zip(*(column.tolist() for column in columns), strict=True)):
            flows[station] = flows.get(station, 0) + chances[i] * rates.values[k]
        found.append(Counter(map(canonical, flows.values())))
    return _decided(found[0] == found[1], rates)


def same_counts(chains: Sequence[LabelledChain], rates: Rates) -> bool | None:
    """Exactly, under some matching."""
    laws = []
    for _, arcs, states in chains:
        if arcs.size > 100 * _MOST_STATES or not states.names:
            return None
        rows = list(map(tuple, states.counts.tolist()))
        unlabelled = arcs._replace(labels=np.full_like(arcs.labels, HIDDEN))
        blocks, small = lumped(unlabelled, rates, np.array(numbered(rows)))
        if (chances := _chances(small, rates)) is None:
            return None
        laws.append(_law(dict(zip(blocks.tolist(), rows, strict=True)).values(), chances))
    names = chains[0].states.names, chains[1].states.names
    colours = numbered(
        frozenset(_law((row[i] for row in law), list(law.values())).items())
        for law, own in zip(laws, names, strict=True)
        for i in range(len(own))
    )
    for matching in matchings(names, colours):
        if {tuple(row[j] for j in matching): own for row, own in laws[1].items()} == laws[0]:
            return True
    return _decided(False, rates)


def _law(values: Any, chances: Sequence[Any]) -> dict[Any, Any]:
    law: dict[Hashable, Any] = {}
    for value, chance in timed(zip(values, chances, strict=True)):
        law[value] = law.get(value, 0) + chance
    return {value: canonical(chance) for value, chance in law.items()}
