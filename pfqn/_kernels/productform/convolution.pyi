import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch
from pfqn._kernels.productform.tilt import Tilted

def bytes_needed(depth: int, width: int) -> float: ...
def run(
    tilted: Tilted,
    low: NDArray[np.int64],
    high: NDArray[np.int64],
    schedule: NDArray[np.int64],
    depth: int,
    width: int,
    reward_rows: NDArray[np.int64],
    pool: NDArray[np.longdouble],
    terms: NDArray[np.int64],
    starts: NDArray[np.int64],
    out: NDArray[np.longdouble],
    watch: Watch,
) -> None: ...
