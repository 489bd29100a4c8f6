"""Exact solutions of queueing networks with finite buffers and blocking."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfqn.catalog.classification import Classification, classify
from pfqn.catalog.form import Check
from pfqn.errors import (
    DeadlockError,
    ModelError,
    NotApplicableError,
    PfqnError,
    PfqnWarning,
    TimeLimitError,
    TooLargeError,
    UnstableError,
)
from pfqn.formats.files import dumps, load, loads, save
from pfqn.model.builders import central_server, cyclic, merge, split, tandem
from pfqn.model.mechanisms import Blocking, Discipline
from pfqn.model.network import Network
from pfqn.model.topology import Topology, topology
from pfqn.planner import solve
from pfqn.productform.arrays import convolution, mva
from pfqn.results import ArrayResult, Result, StationResult

if TYPE_CHECKING:
    from pfqn.markov.generator import generator

__version__ = "0.1.0"

# These are imported when they are first used, which keeps `import pfqn` quick.
_LATER = {
    "generator": "markov.generator",
}

__all__ = [
    "ArrayResult",
    "Blocking",
    "Check",
    "Classification",
    "DeadlockError",
    "Discipline",
    "ModelError",
    "Network",
    "NotApplicableError",
    "PfqnError",
    "PfqnWarning",
    "Result",
    "StationResult",
    "TimeLimitError",
    "TooLargeError",
    "Topology",
    "UnstableError",
    "central_server",
    "classify",
    "convolution",
    "cyclic",
    "dumps",
    "generator",
    "load",
    "loads",
    "merge",
    "mva",
    "save",
    "solve",
    "split",
    "tandem",
    "topology",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LATER:
            raise AttributeError(f"module 'pfqn' has no attribute {name!r}")
        return getattr(import_module(f"pfqn.{_LATER[name]}"), name)
