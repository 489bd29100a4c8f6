from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

VECTORS: int
ROWS: tuple[int, int]
STEPS: tuple[int, int, int, int, int, int, int, int]

class Block:
    def __init__(
        self,
        lists: Sequence[Sequence[NDArray[Any]]],
        vectors: NDArray[Any],
        scales: NDArray[np.float64],
        begin: int,
        end: int,
    ) -> None: ...
    def run(self, step: int, a: float = 0, b: float = 0) -> tuple[float, float]: ...
