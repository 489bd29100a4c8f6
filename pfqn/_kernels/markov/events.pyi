import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.markov.orbits import Orbits

REACTIONS: tuple[int, ...]
ORDERS: tuple[int, ...]
KEYS: tuple[int, ...]
SHARINGS: dict[str, int]
CHOICES: dict[str, int]
STATUSES: tuple[int, int, int]
STRUCTS: dict[str, tuple[str, ...]]
TALLIES: tuple[str, ...]

class Events:
    repeat_mark: float
    def __init__(self, encoding: object, watched: int = -1, goal: int = -1) -> None: ...
    def settled(self, state: NDArray[np.uint64]) -> NDArray[np.uint64]: ...
    def listed(
        self, states: NDArray[np.uint64], orbits: Orbits | None
    ) -> tuple[NDArray[np.uint64], NDArray[np.int64]]: ...
    def tally(
        self, states: NDArray[np.uint64], chances: NDArray[np.float64], watch: Watch
    ) -> NDArray[np.float64]: ...
