"""A valid model, and the ways to make one and to write it out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from pfqn.errors import Fault, ModelError, NotApplicableError, quote
from pfqn.model.arrays import PerStation, Quantity, model_of, routes_of
from pfqn.model.overrides import overridden
from pfqn.model.process_schema import ProcessSpecification
from pfqn.model.reader import read_network
from pfqn.model.schema import Specification
from pfqn.model.writer import write_network

if TYPE_CHECKING:
    from numpy.typing import ArrayLike
    from scipy.sparse import sparray, spmatrix


@dataclass(frozen=True, kw_only=True, repr=False)
class Network(Specification):
    """An immutable, valid network. Make one with `load`, `from_dict`, or a builder."""

    @classmethod
    def from_dict(cls, data: Mapping[str, object], source: str | None = None) -> Network:
        """Read the structure of a model file. `source` is the file's name, for messages.

        >>> queue = {"arrival_rate": 1, "rate": 2, "routing": "exit"}
        >>> pfqn.Network.from_dict({"stations": {"queue": queue}})
        <Network: 1 stations, open>
        """
        return read_network(cls, data, source)

    @classmethod
    def from_arrays(
        cls,
        routing: ArrayLike | sparray[Any, Any] | spmatrix[Any],
        rates: PerStation,
        capacities: PerStation = None,
        population: Quantity | None = None,
        blocking: PerStation = None,
        **options: object,
    ) -> Network:
        """A network from a dense or scipy-sparse routing matrix.

        With no population, what a row lacks of 1 is the probability of leaving. The other
        arguments and the options are those of `pfqn.cyclic`.

        >>> pfqn.Network.from_arrays([[0, 1], [1, 0]], [2, 3], population=4)
        <Network: 2 stations, population 4>
        """
        routes = routes_of(routing, is_open=population is None)
        return cls.from_dict(model_of(routes, rates, capacities, population, blocking, options))

    def to_dict(self) -> dict[str, Any]:
        """The structure of a model file, made of plain dicts, lists, strings and numbers."""
        return write_network(self)

    def with_values(self, values: Mapping[str, object]) -> Network:
        """A copy with parameters, or keys such as `stations.cpu.capacity`, set anew.

        >>> pfqn.cyclic([2, 3], population=4).with_values({"population": 9})
        <Network: 2 stations, population 9>
        """
        network = Network.from_dict(overridden(self.to_dict(), values, self.source), self.source)
        return replace(network, time_unit=self.time_unit) if self.time_unit else network

    def _repr_html_(self) -> str:
        from pfqn.model.description import network_html

        return network_html(self)


def require_network(given: object) -> None:
    if isinstance(given, ProcessSpecification):
        raise NotApplicableError(
            "This needs a network of stations, and the model is a process.\n"
            "  A process is for solve, transient, sweep, compare, verify and discover."
        )
    if not isinstance(given, Network):
        fix = "Make one with pfqn.load(path), Network.from_dict(data), or a builder."
        raise ModelError(Fault("network", f"{quote(given)} is not a Network.", fix))
