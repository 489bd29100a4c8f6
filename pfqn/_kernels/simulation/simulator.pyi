from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

LAWS: dict[str, int]
TOTALS: tuple[str, ...]
STRUCTS: dict[str, tuple[str, ...]]

class Replication:
    services: int
    def __init__(self, plan: object, seed: NDArray[np.uint64], counts: Sequence[int]) -> None: ...
    def run(
        self, duration: float, most_services: int, watch: Watch
    ) -> tuple[float, NDArray[np.float64], NDArray[np.float64], list[int]]: ...
