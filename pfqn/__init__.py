"""Solve, bound, rewrite and prove queueing networks with finite buffers and blocking."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pfqn import _kernels as _kernels  # first, since it explains a clone that is not built
from pfqn.catalog.classification import Classification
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
from pfqn.model.process import Process
from pfqn.planner import classify, solve
from pfqn.productform.arrays import convolution, mva
from pfqn.results import ArrayResult, Result, StationResult
from pfqn.structure.topology import Topology, topology

if TYPE_CHECKING:
    from pfqn.display.progress import show_progress
    from pfqn.equivalence.comparison import Comparison
    from pfqn.equivalence.rule import Rewrite
    from pfqn.equivalence.search import equivalents, rewrite
    from pfqn.markov.generator import generator
    from pfqn.planner.bounding import Bounder, bounds
    from pfqn.planner.comparing import compare
    from pfqn.planner.demands import solve_demands
    from pfqn.planner.mechanisms import MechanismGroup, compare_mechanisms
    from pfqn.planner.times import cycle_time, passage_time, sojourn_time, waiting_time
    from pfqn.planner.transients import time_to_deadlock, transient
    from pfqn.results.process import ProcessResult
    from pfqn.studies.allocation import Allocation, allocate
    from pfqn.studies.sensitivity import sensitivity
    from pfqn.studies.sweeping import Sweep, sweep
    from pfqn.symbolic.closed_forms import closed_form
    from pfqn.symbolic.discovery import discover
    from pfqn.symbolic.verification import verify
    from pfqn.timing.arrivals import arrival_distribution
    from pfqn.timing.two_stations import cycle_time_density

__version__ = "0.1.0"

# These are imported when they are first used, which keeps `import pfqn` quick.
_LATER = {
    "ProcessResult": "results.process",
    "show_progress": "display.progress",
    "Comparison": "equivalence.comparison",
    "compare": "planner.comparing",
    "MechanismGroup": "planner.mechanisms",
    "compare_mechanisms": "planner.mechanisms",
    "Rewrite": "equivalence.rule",
    "equivalents": "equivalence.search",
    "rewrite": "equivalence.search",
    "closed_form": "symbolic.closed_forms",
    "discover": "symbolic.discovery",
    "verify": "symbolic.verification",
    "arrival_distribution": "timing.arrivals",
    "cycle_time": "planner.times",
    "passage_time": "planner.times",
    "sojourn_time": "planner.times",
    "waiting_time": "planner.times",
    "transient": "planner.transients",
    "time_to_deadlock": "planner.transients",
    "cycle_time_density": "timing.two_stations",
    "solve_demands": "planner.demands",
    "sensitivity": "studies.sensitivity",
    "Bounder": "planner.bounding",
    "bounds": "planner.bounding",
    "generator": "markov.generator",
    "Sweep": "studies.sweeping",
    "sweep": "studies.sweeping",
    "Allocation": "studies.allocation",
    "allocate": "studies.allocation",
}

__all__ = [
    "Allocation",
    "ArrayResult",
    "Blocking",
    "Bounder",
    "Check",
    "Classification",
    "Comparison",
    "DeadlockError",
    "Discipline",
    "MechanismGroup",
    "ModelError",
    "Network",
    "NotApplicableError",
    "PfqnError",
    "PfqnWarning",
    "Process",
    "ProcessResult",
    "Result",
    "Rewrite",
    "StationResult",
    "Sweep",
    "TimeLimitError",
    "TooLargeError",
    "Topology",
    "UnstableError",
    "allocate",
    "arrival_distribution",
    "bounds",
    "central_server",
    "classify",
    "closed_form",
    "compare",
    "compare_mechanisms",
    "convolution",
    "cycle_time",
    "cycle_time_density",
    "cyclic",
    "discover",
    "dumps",
    "equivalents",
    "generator",
    "load",
    "loads",
    "merge",
    "mva",
    "passage_time",
    "rewrite",
    "save",
    "sensitivity",
    "show_progress",
    "sojourn_time",
    "solve",
    "solve_demands",
    "split",
    "sweep",
    "tandem",
    "time_to_deadlock",
    "topology",
    "transient",
    "verify",
    "waiting_time",
]


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LATER:
            raise AttributeError(f"module 'pfqn' has no attribute {name!r}")
        return getattr(import_module(f"pfqn.{_LATER[name]}"), name)
