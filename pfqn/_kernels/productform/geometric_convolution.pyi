import numpy as np
from numpy.typing import NDArray

def convolved(
    given: NDArray[np.longdouble],
    head: NDArray[np.longdouble],
    tail: NDArray[np.longdouble],
    length: int,
    count: int,
) -> NDArray[np.longdouble]: ...
