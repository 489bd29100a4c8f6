import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

def bytes_needed(depth: int, width: int) -> float: ...
def run(
    factor_rows: NDArray[np.int64],
    demands: NDArray[np.longdouble],
    pool: NDArray[np.longdouble],
    population: int,
    schedule: NDArray[np.int64],
    depth: int,
    width: int,
    reward_rows: NDArray[np.int64],
    reward_pool: NDArray[np.longdouble],
    terms: NDArray[np.int64],
    starts: NDArray[np.int64],
    mantissas: NDArray[np.longdouble],
    exponents: NDArray[np.int64],
    watch: Watch,
) -> None: ...
