import numpy as np
from numpy.typing import NDArray

def mva(
    scaled_demands: NDArray[np.longdouble], population: int, think_time: float
) -> tuple[float, float, NDArray[np.float64]]: ...
