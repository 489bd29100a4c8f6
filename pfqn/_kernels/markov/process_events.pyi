import numpy as np
from numpy.typing import NDArray

class ProcessEvents:
    def __init__(self, encoding: object) -> None: ...
    def listed(
        self, states: NDArray[np.uint64]
    ) -> tuple[NDArray[np.uint64], NDArray[np.int64]]: ...
    def tally(
        self, states: NDArray[np.uint64], chances: NDArray[np.float64]
    ) -> NDArray[np.longdouble]: ...
