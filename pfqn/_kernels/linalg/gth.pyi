from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

class Elimination:
    entries: float
    work: float
    def __init__(
        self, size: int, arcs: Sequence[tuple[NDArray[np.int32], NDArray[np.int32], NDArray[Any]]]
    ) -> None: ...
    def solve(self) -> NDArray[np.longdouble]: ...
