import numpy as np
from numpy.typing import NDArray

class Orbits:
    def __init__(
        self,
        encoding: object,
        images: NDArray[np.int64],
        twins: NDArray[np.int64],
        twin_starts: NDArray[np.int64],
        kind: NDArray[np.int64],
    ) -> None: ...
    def represented(self, states: NDArray[np.uint64]) -> float: ...
