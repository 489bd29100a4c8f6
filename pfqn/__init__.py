"""Exact solutions of queueing networks with finite buffers and blocking."""

from pfqn.catalog.classification import Classification, classify
from pfqn.catalog.form import Check
from pfqn.errors import (
    DeadlockError,
    ModelError,
    NotApplicableError,
    PfqnError,
    PfqnWarning,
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

__version__ = "0.1.0"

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
    "TooLargeError",
    "Topology",
    "UnstableError",
    "central_server",
    "classify",
    "convolution",
    "cyclic",
    "dumps",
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
