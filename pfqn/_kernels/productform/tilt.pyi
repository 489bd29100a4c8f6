import numpy as np
from numpy.typing import NDArray

class Tilted:
    support: NDArray[np.int64]
    log_scale: np.longdouble
    tilt: np.longdouble
    population: int
    def __init__(
        self,
        rows: NDArray[np.int64],
        demands: NDArray[np.longdouble],
        pool: NDArray[np.longdouble],
        population: int,
    ) -> None: ...

def log_weights(
    rows: NDArray[np.int64],
    demands: NDArray[np.longdouble],
    pool: NDArray[np.longdouble],
    stations: NDArray[np.int64],
    counts: NDArray[np.int64],
) -> NDArray[np.longdouble]: ...
