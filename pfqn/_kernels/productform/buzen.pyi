import numpy as np
from numpy.typing import NDArray

def buzen(
    scaled_demands: NDArray[np.longdouble], population: int
) -> tuple[float, float, NDArray[np.float64]]: ...
