from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

LAWS: dict[str, int]
TOTALS: tuple[str, ...]
TIME_BINS: int
BINS_PER_OCTAVE: int
STRUCTS: dict[str, tuple[str, ...]]

class Replication:
    services: int
    awaits_deadlock: bool
    deadlocked: float
    def __init__(self, plan: object, seed: NDArray[np.uint64], counts: Sequence[int]) -> None: ...
    def run_through(
        self,
        durations: NDArray[np.float64],
        sums: NDArray[np.float64],
        jobs: NDArray[np.int64],
        watch: Watch,
    ) -> None: ...
    def take_times(self) -> tuple[NDArray[np.float64], float]: ...
    def run(
        self, duration: float, most_services: int, watch: Watch
    ) -> tuple[float, NDArray[np.float64], NDArray[np.float64], list[int]]: ...
