from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

WIDTH: int

class Lanes:
    outlet: Any
    log_growth: float
    def __init__(
        self,
        demands: NDArray[np.float64],
        populations: NDArray[np.int64],
        first: int,
        inlet: Any,
        stream: int,
    ) -> None: ...
    def advance(self, end: int, watch: Watch) -> None: ...
    def outcome(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
