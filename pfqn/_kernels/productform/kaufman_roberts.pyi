import numpy as np
from numpy.typing import NDArray

BYTES_PER_CELL: int

class Lattice:
    def __init__(self, shape: NDArray[np.int64]) -> None: ...
    def copy(self) -> Lattice: ...
    def start_with(self, places: NDArray[np.int64], loads: NDArray[np.longdouble]) -> None: ...
    def absorb(
        self,
        places: NDArray[np.int64],
        first: int,
        logs: NDArray[np.longdouble],
        tail: int,
        ratio: np.longdouble,
    ) -> None: ...
    def last_line(self, places: NDArray[np.int64]) -> NDArray[np.longdouble]: ...
