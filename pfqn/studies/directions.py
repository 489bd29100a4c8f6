"""The numbers of a model that a derivative can be taken by, and the model with one moved."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

from pfqn.errors import Fault, ModelError, quote, suggestion
from pfqn.model.expressions.parser import ExpressionError, parse
from pfqn.model.network import Network
from pfqn.model.service import SERVICE_KEYS
from pfqn.numerics.arithmetic import as_written

Path = tuple[str, ...]
# The keys to set, for a number that is multiplied by a factor; or, if it is 0, has factor - 1.
Changes = Callable[[Fraction], dict[Path, Any]]

_RATES = {"rate", "rates", "D0", "D1", "T"}
_TIMES = {"mean", "means", "low", "high", "mu", "sigma", "minimum", "times"}
_USUAL = {"rate", "mean", "arrival_rate", "visits", "mtbf", "mttr", "patience"}
_CONTINUOUS = _USUAL | _RATES | _TIMES | {"scv", "shape", "acceptance"}
_WHOLE = {"population", "servers", "capacity", "waiting_room", "min", "max", "phases", "priority"}


class Direction(NamedTuple):
    """It `is_usual` if it is among those that are taken when no names are given."""

    value: Fraction
    changes: Changes
    is_usual: bool


class Directions:
    """`known` has them by the names that `--set` takes, and as `stations.NAME.speed`."""

    def __init__(self, network: Network) -> None:
        self.network, self.data = network, network.to_dict()
        self.counted = _counted_parameters(network)
        self.known: dict[str, Direction] = {}
        for name, written in self.data.get("parameters", {}).items():
            if name not in self.counted and (value := self._value(written)) is not None:
                changes = partial(_moved, ("parameters", name), written, value)
                self.known[name] = Direction(value, changes, True)
                self.known[f"parameters.{name}"] = Direction(value, changes, False)
        for name, station in self.data["stations"].items():
            path = ("stations", name)
            parts: dict[Path, Any] = {
                (*path, "classes", c): own for c, own in station.get("classes", {}).items()
            }
            parts[path] = station
            self.known[f"stations.{name}.speed"] = Direction(
                Fraction(1), partial(_faster, parts), False
            )
            for key, part in reversed(parts.items()):
                self.known |= {".".join(own): way for own, way in self._within(key, part)}

    def _value(self, written: Any) -> Fraction | None:
        """That of a number, or of an expression that does not read the state."""
        if isinstance(written, int | float):
            return as_written(written)
        try:
            expression = parse(written) if isinstance(written, str) else None
            if expression is None or expression.state:
                return None
            return Fraction(self.network.scope.value(expression))
        except ExpressionError:
            return None

    def _within(self, path: Path, part: Mapping[str, Any]) -> Iterator[tuple[Path, Direction]]:
        for key, written in part.items():
            here = (*path, key)
            if key == "routing":
                yield from self._shares(here, written)
            elif isinstance(written, dict) and key not in ("classes", "groups"):
                yield from self._within(here, written)
            elif key in _CONTINUOUS:
                if key == "acceptance" and isinstance(written, list) and len(written) == 1:
                    (written,) = written
                if (value := self._value(written)) is None:
                    continue
                changes = partial(_moved, here, written, value)
                yield here, Direction(value, changes, key in _USUAL and value != 0)
                if key in ("rate", "mean") and len(path) % 2 == 0:
                    other = (*path, "mean" if key == "rate" else "rate")
                    yield other, Direction(1 / value, partial(_inverted, changes), False)

    def _shares(self, path: Path, routing: Any) -> Iterator[tuple[Path, Direction]]:
        if not isinstance(routing, dict):
            return
        values = {key: self._value(written) for key, written in routing.items()}
        known = {key: value for key, value in values.items() if value is not None}
        total = sum(known.values())
        for key, value in known.items() if len(known) == len(values) else ():
            if value < total:
                changes = partial(_redistributed, path, routing, key, value, total)
                yield (*path, key), Direction(value, changes, value != 0)

    def named(self, name: str) -> Direction:
        if name in self.known:
            return self.known[name]
        if name.removeprefix("parameters.") in self.counted or name.rpartition(".")[2] in _WHOLE:
            cause = f"{quote(name)} sets a whole number, so nothing has a derivative by it."
            raise ModelError(Fault("names", cause, "Use `pfqn sweep` to try its values."))
        cause = f"the model has no rate, mean, probability or parameter {quote(name)}."
        raise ModelError(Fault("names", cause, suggestion(name, self.known)))

    def moved(self, direction: Direction, step: Fraction) -> Network:
        """With the number changed by this share of itself; or by the step itself, if it is 0."""
        data = self.data
        for path, value in direction.changes(1 + step).items():
            data = _assigned(data, path, value)
        return Network.from_dict(data, self.network.source)


def _counted_parameters(network: Network) -> set[str]:
    """Those on which a whole number depends."""
    expressions = list(network.expressions())
    counted = {
        name
        for key, own in expressions
        if (key.rpartition(".")[2] in _WHOLE or ".sizes." in key)
        and not key.startswith("parameters.")
        for name in own.names
    }
    uses = {key.removeprefix("parameters."): own.names for key, own in expressions}
    waiting = list(counted)
    while waiting:
        further = uses.get(waiting.pop(), frozenset()) - counted
        counted |= further
        waiting += further
    return counted


def _assigned(table: Mapping[str, Any], path: Path, value: Any) -> dict[str, Any]:
    key, *rest = path
    return {**table, key: _assigned(table[key], tuple(rest), value) if rest else value}


def _times(written: Any, factor: Fraction) -> Any:
    if isinstance(written, list):
        return [_times(own, factor) for own in written]
    return f"({written}) * ({factor})"


def _moved(path: Path, written: Any, value: Fraction, factor: Fraction) -> dict[Path, Any]:
    return {path: _times(written, factor) if value else f"({written}) + ({factor - 1})"}


def _inverted(changes: Changes, factor: Fraction) -> dict[Path, Any]:
    return changes(1 / factor)


def _redistributed(
    path: Path, routing: dict[str, Any], key: str, value: Fraction, total: Any, factor: Fraction
) -> dict[Path, Any]:
    """The other destinations make room in proportion to their shares."""
    rest = (total - (value * factor if value else factor - 1)) / (total - value)
    others = {(*path, name): _times(written, rest) for name, written in routing.items()}
    return others | _moved((*path, key), routing[key], value, factor)


def _faster(parts: Mapping[Path, Mapping[str, Any]], factor: Fraction) -> dict[Path, Any]:
    """Every service time of a station is divided by the factor."""
    changes = {}
    for path, part in parts.items():
        own = {(*path, key): part[key] for key in SERVICE_KEYS if key in part}
        own |= {(*path, "service", key): value for key, value in part.get("service", {}).items()}
        for key, written in own.items():
            if key[-1] in _RATES | _TIMES:
                changes[key] = _times(written, factor if key[-1] in _RATES else 1 / factor)
    return changes
