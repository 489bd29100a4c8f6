"""Service times that are written differently and have the same distribution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from itertools import islice
from typing import Any

from pfqn.dynamics.labelled import exact_scope
from pfqn.equivalence.rule import DISTRIBUTION, MEASURES, THROUGHPUTS, Rule, Step, always, edited
from pfqn.errors import NotApplicableError
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import ExpressionError, Value, parse
from pfqn.model.features import BASIC
from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network
from pfqn.model.phases import Phases, phases_of
from pfqn.model.service import Service
from pfqn.numerics.budget import timed
from pfqn.numerics.rates import canonical
from pfqn.structure.view import View

# The kinds in which the user states the phases, and so can state too many.
_FREE_FORM = ("phase-type", "hyperexponential", "map")
_MOST_PHASES = 50


def _derivatives(phases: Phases) -> Iterator[Any]:
    """Those of the survival function at 0. Laws of m and n phases agree if m + n of them do."""
    weights = phases.start
    leaving = [sum(a) + sum(b) for a, b in zip(phases.hidden, phases.ending, strict=True)]
    while True:
        inflows = (
            sum(w * row[k] for w, row in zip(weights, phases.hidden, strict=True) if row[k] != 0)
            for k in timed(range(phases.size))
        )
        weights = [canonical(x - w * r) for x, w, r in zip(inflows, weights, leaving, strict=True)]
        yield canonical(sum(weights))


def _are_alike(first: Phases, second: Phases) -> bool:
    pairs = zip(_derivatives(first), _derivatives(second), strict=True)
    return all(a == b for a, b in islice(pairs, first.size + second.size))


def _only_rate(phases: Phases) -> Any:
    """The rate, if the times are exponential and independent; else None."""
    if phases.is_shared:
        rates = {canonical(sum(row)) for row in phases.ending}
        return rates.pop() if len(rates) == 1 else None
    rate, zero = -next(_derivatives(phases)), Fraction(0)
    return rate if _are_alike(phases, Phases([zero + 1], [[zero]], [[rate]])) else None


def _written(number: Any) -> Value:
    number = canonical(number)
    if isinstance(number, Fraction) and number.denominator == 1:
        return int(number)
    written = parse(str(number))
    if written.names != {own.name for own in getattr(number, "free_symbols", ())}:
        raise ExpressionError("it holds a constant that reads as a parameter.")
    return written


def _service_of(phases: Phases) -> Service:
    rows = [list(row) for row in phases.hidden]
    for k, row in enumerate(rows):
        row[k] = -sum(row) - sum(phases.ending[k])
    matrix = tuple(tuple(map(_written, row)) for row in rows)
    return Service("phase-type", (("alpha", tuple(map(_written, phases.start))), ("T", matrix)))


def _phases(network: Network) -> dict[Service, Phases]:
    """Those of each service that has several."""
    stations = network.stations.values()
    services = (own.service for s in stations for own in (s, *s.classes.values()))
    scope: Scope | None = None
    found = {}
    for service in timed(dict.fromkeys(s for s in services if s and s.kind != "plain")):
        scope = scope or exact_scope(network)
        with suppress(NotApplicableError, ExpressionError):
            if 1 < (phases := phases_of(service, scope)).size <= _MOST_PHASES:
                found[service] = phases
    return found


def _with_services(network: Network, new: dict[Service, Service]) -> Network:
    def changes(own: Any) -> dict[str, Any]:
        return {"service": new[own.service]} if own.service in new else {}

    stations = {
        name: changes(station)
        | {"classes": FrozenMap({c: replace(w, **changes(w)) for c, w in station.classes.items()})}
        for name, station in network.stations.items()
    }
    return edited(network, stations) if new else network


def undisguised(network: Network) -> Network:
    """With a rate in the place of each service whose phases make an exponential time."""
    new = {}
    for service, phases in _phases(network).items():
        with suppress(ExpressionError):  # the rate may be too long to write
            if service.kind in _FREE_FORM and (rate := _only_rate(phases)) is not None:
                new[service] = Service("plain", (("rate", _written(rate)),))
    return _with_services(network, new)


def written_alike(networks: Sequence[Network]) -> list[Network]:
    """With one set of phases for each distribution, wherever in these networks it stands."""
    networks = [undisguised(network) for network in networks]
    by_mean: dict[Any, list[tuple[int, Service, Phases]]] = {}
    for k, network in enumerate(networks):
        scope = exact_scope(network)
        for service, phases in _phases(network).items():
            if not phases.is_shared:
                by_mean.setdefault(canonical(service.mean(scope)), []).append((k, service, phases))
    new: list[dict[Service, Service]] = [{} for _ in networks]
    for left in by_mean.values():
        while left:
            fewest = min((phases for *_, phases in left), key=lambda phases: phases.size)
            alike = [own for own in left if own[2] == fewest or _are_alike(own[2], fewest)]
            left = [own for own in left if own not in alike]
            with suppress(ExpressionError):
                for k, service, _ in alike if any(own[2] != fewest for own in alike) else ():
                    new[k][service] = _service_of(fewest)
    return [_with_services(*pair) for pair in zip(networks, new, strict=True)]


def _exponential(view: View) -> Step | str:
    is_written_out = any(f"service={kind}" in view.features for kind in _FREE_FORM)
    if not is_written_out or (network := undisguised(view.network)) is view.network:
        return "needs a service with several phases that is exponential all the same"
    return Step(network, EXPONENTIAL.preserves)


EXPONENTIAL: Rule = Rule(
    name="exponential",
    source="equal Laplace transforms",
    summary="a service whose phases make an exponential time becomes that exponential",
    preserves=(DISTRIBUTION, THROUGHPUTS, MEASURES),
    conditions=(),
    apply=_exponential,
    supports=BASIC,
    is_equivalence=always,
    is_general=always,
)
