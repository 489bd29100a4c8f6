from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

TOTAL_EXPONENT: int
MOST_STATIONS: int

class Simplex:
    def __init__(
        self,
        starts: NDArray[Any],
        first: NDArray[Any],
        counts: NDArray[Any],
        below: NDArray[Any],
        room: NDArray[Any],
    ) -> None: ...
    def add_jobs(
        self,
        values: NDArray[Any],
        jobs: int,
        total: float,
        classes: NDArray[Any],
        demands: NDArray[Any],
        gains: NDArray[Any],
        floor: float,
        watch: Watch,
    ) -> tuple[float, int, bool]: ...
    def marginals(
        self, values: NDArray[Any], jobs: int, factors: NDArray[Any], watch: Watch
    ) -> NDArray[Any]: ...
