import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.markov.orbits import Orbits

REACTIONS: tuple[int, ...]
ORDERS: tuple[int, ...]
KEYS: tuple[int, ...]
SHARINGS: dict[str, int]
CHOICES: dict[str, int]
TIMES: tuple[int, ...]
OUTCOMES: tuple[int, ...]
STRUCTS: dict[str, tuple[str, ...]]
TALLIES: tuple[str, ...]

class Events:
    repeat_mark: float
    passed: int
    def __init__(self, encoding: object) -> None: ...
    def started(self, state: NDArray[np.uint64]) -> NDArray[np.uint64]: ...
    def labelled(
        self, states: NDArray[np.uint64], stations: list[int], wanted: NDArray[np.int64]
    ) -> tuple[NDArray[np.int32], list[NDArray[np.float64]]]: ...
    def settled(self, state: NDArray[np.uint64]) -> NDArray[np.uint64]: ...
    def listed(
        self, states: NDArray[np.uint64], orbits: Orbits | None
    ) -> tuple[NDArray[np.uint64], NDArray[np.int64]]: ...
    def tally(
        self, states: NDArray[np.uint64], chances: NDArray[np.float64], watch: Watch
    ) -> NDArray[np.float64]: ...
