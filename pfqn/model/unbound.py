"""The error for parameters that must have a value and have none."""

from __future__ import annotations

from pfqn.errors import Fault, ModelError, suggestion
from pfqn.model.expressions.evaluation import UnboundParameterError
from pfqn.model.network import Network


def require_values(network: Network) -> None:
    """Raise a `ModelError` that lists each parameter with no value, where it is first used."""
    places: dict[str, str] = {}
    for key, expression in network.expressions():
        for name in sorted(expression.names - network.parameters.keys()):
            places.setdefault(name, key)
    faults: list[Fault] = []
    for name, key in places.items():
        error = UnboundParameterError(name)
        hint = suggestion(name, network.parameters) if len(faults) < 20 else ""
        fix = f"{hint} {error.fix}" if hint.endswith("?") else error.fix
        faults.append(Fault(key, error.cause, fix))
    if faults:
        raise ModelError(faults, network.source) from None
