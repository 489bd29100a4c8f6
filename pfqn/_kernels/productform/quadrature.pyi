from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

class TooManyNodesError(Exception): ...

class Quadrature:
    sums: NDArray[Any]
    nodes: int
    lines: int
    def __init__(
        self,
        slopes: NDArray[Any],
        costs: NDArray[Any],
        jobs: NDArray[Any],
        servers: NDArray[Any],
        schedule: NDArray[Any],
        rule: Callable[[int, int], NDArray[Any]],
        resolution: float,
        watch: Watch,
    ) -> None: ...
    def run(
        self,
        base: NDArray[Any],
        place: NDArray[Any],
        mass: float,
        depth: float,
        log_scale: float,
        part: int,
        strides: list[int],
    ) -> None: ...
