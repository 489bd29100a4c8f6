import numpy as np
from numpy.typing import NDArray

KINDS: tuple[int, int, int]

def plan(
    population: int,
    low: NDArray[np.int64],
    high: NDArray[np.int64],
    cost: NDArray[np.int64],
    order: NDArray[np.int64],
    queries: NDArray[np.int64],
    part: int,
    parts: int,
) -> tuple[NDArray[np.int64], int, int, float]: ...
