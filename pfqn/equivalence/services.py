"""Times that are written differently and have the same distribution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import fields, replace
from fractions import Fraction
from itertools import islice
from typing import Any

from pfqn.dynamics.labelled import exact_scope
from pfqn.equivalence.rule import DISTRIBUTION, MEASURES, THROUGHPUTS, Rule, Step, always
from pfqn.errors import NotApplicableError
from pfqn.model.expressions.evaluation import Scope
from pfqn.model.expressions.parser import ExpressionError, Value, parse
from pfqn.model.features import BASIC
from pfqn.model.frozen import FrozenMap
from pfqn.model.network import Network
from pfqn.model.phases import Phases, phases_of
from pfqn.model.schema import Failure, Load, Station, Workload
from pfqn.model.service import Service
from pfqn.numerics.budget import timed
from pfqn.numerics.rates import canonical
from pfqn.structure.view import View

# The kinds in which the user states the phases, and so can state too many.
_FREE_FORM = ("phase-type", "hyperexponential", "map")
_MOST_PHASES = 50
_PARTS = (Station, Workload, Failure, Load)
# The keys of each part that hold a time, or a part that does.
_KEYS_WITH_TIMES: dict[type, list[str]] = {
    part: [
        f.name for f in fields(part) if any(k.__name__ in str(f.type) for k in (Service, *_PARTS))
    ]
    for part in _PARTS
}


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
    """Those of each time that has several."""
    services = _times_in(network.stations)
    scope: Scope | None = None
    found = {}
    for service in timed(dict.fromkeys(own for own in services if own.kind != "plain")):
        scope = scope or exact_scope(network)
        with suppress(NotApplicableError, ExpressionError):
            if 1 < (phases := phases_of(service, scope)).size <= _MOST_PHASES:
                found[service] = phases
    return found


def _times_in(part: Any) -> Iterator[Service]:
    """Of service, between arrivals, of patience, to a failure and of a repair."""
    if isinstance(part, Service):
        yield part
    elif isinstance(part, dict):
        for own in part.values():
            yield from _times_in(own)
    elif isinstance(part, tuple) and part and type(part[0]) in _KEYS_WITH_TIMES:
        for own in part:
            yield from _times_in(own)
    elif type(part) in _KEYS_WITH_TIMES:
        for own in filter(None, map(vars(part).get, _KEYS_WITH_TIMES[type(part)])):
            yield from _times_in(own)


def _with_times(part: Any, new: dict[Service, Service]) -> Any:
    if not any(own in new for own in _times_in(part)):
        return part
    if isinstance(part, Service):
        return new[part]
    if isinstance(part, dict):
        return FrozenMap({name: _with_times(own, new) for name, own in part.items()})
    if isinstance(part, tuple):
        return tuple(_with_times(own, new) for own in part)
    keys = _KEYS_WITH_TIMES[type(part)]
    return replace(part, **{key: _with_times(getattr(part, key), new) for key in keys})


def _with_services(network: Network, new: dict[Service, Service]) -> Network:
    if not new:
        return network
    return replace(network, stations=_with_times(network.stations, new), source=None)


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
