import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.productform.tilt import Tilted

COLUMNS_AT_ONCE: int

def describe(tilted: Tilted) -> NDArray[np.float64]: ...
def transform(
    tilted: Tilted,
    reward_rows: NDArray[np.int64],
    pool: NDArray[np.longdouble],
    shifts: NDArray[np.int64],
    waves: NDArray[np.float64],
) -> NDArray[np.float64]: ...
