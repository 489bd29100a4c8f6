import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.markov.events import Events
from pfqn._kernels.markov.orbits import Orbits

_Arcs = tuple[NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]

class Explorer:
    expanded: int
    states: int
    arcs: int
    def __init__(
        self, events: Events | None, orbits: Orbits | None, starts: NDArray[np.uint64]
    ) -> None: ...
    def advance(self, most_work: float, last: int) -> None: ...
    def between(self, first: int, end: int) -> NDArray[np.uint64]: ...
    def absorb(self, found: NDArray[np.uint64], ends: NDArray[np.int64]) -> None: ...
    def take(self) -> tuple[NDArray[np.uint64], NDArray[np.float64], _Arcs, _Arcs]: ...

def leads_back(size: int, forward: _Arcs, backward: _Arcs, sweeps: int) -> bool: ...
