from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

def convolve(
    out: NDArray[Any], left: NDArray[Any], right: NDArray[Any], shape: NDArray[Any], watch: Watch
) -> None: ...
