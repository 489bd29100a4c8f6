from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

PADDING: int

def polynomial(coefficients: NDArray[Any], points: NDArray[Any], watch: Watch) -> NDArray[Any]: ...
def search(
    lines: NDArray[Any],
    turns: NDArray[Any],
    coefficients: NDArray[Any],
    starts: NDArray[Any],
    shares: NDArray[Any],
    thinking: NDArray[Any],
    floor: float,
    threshold: float,
    kept: NDArray[Any],
    watch: Watch,
) -> float: ...
