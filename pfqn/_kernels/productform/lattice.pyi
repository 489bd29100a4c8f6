from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

PADDING: int

def correlate(
    out: NDArray[Any],
    source: NDArray[Any],
    base: NDArray[Any],
    scale: Any,
    offsets: NDArray[Any],
    weights: NDArray[Any],
    degrees: NDArray[Any],
    low: int,
    high: int,
    watch: Watch,
) -> None: ...
def paired(
    values: NDArray[Any],
    first: NDArray[Any],
    second: NDArray[Any],
    weights: NDArray[Any],
    out: NDArray[Any],
) -> None: ...
