from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

SAMPLERS: tuple[str, ...]
TALLIES: tuple[str, ...]
WIDE: int
LONG: int

class Lanes:
    def __init__(self, plan: Any, seeds: NDArray[Any], stops: NDArray[Any]) -> None: ...
    def run(
        self,
        blocks: int,
        watch: Watch,
        at_least: NDArray[Any] | None = None,
        bins: NDArray[Any] | None = None,
    ) -> NDArray[Any]: ...
