from typing import Any

from numpy.typing import NDArray

FIELDS: tuple[str, ...]

def sweep(
    table: NDArray[Any],
    links: NDArray[Any],
    order: NDArray[Any],
    into: NDArray[Any],
    out_of: NDArray[Any],
    constants: NDArray[Any],
    is_long: bool,
    tolerance: float,
    most: int,
) -> tuple[int, float]: ...
