import numpy as np
from numpy.typing import NDArray

def gth(matrix: NDArray[np.floating]) -> NDArray[np.longdouble]: ...
