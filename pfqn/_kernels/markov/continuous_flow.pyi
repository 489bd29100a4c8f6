from typing import Any

from numpy.typing import NDArray

MOST_MODES: int

def sweep(
    table: NDArray[Any], rates: NDArray[Any], is_long: bool, tolerance: float, most: int
) -> tuple[int, float]: ...
