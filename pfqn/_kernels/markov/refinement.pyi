import numpy as np
from numpy.typing import ArrayLike, NDArray

def coarsest(
    arcs: object,
    factors: NDArray[np.int64],
    residues: NDArray[np.int64],
    prime: int,
    initial: ArrayLike,
) -> NDArray[np.int32]: ...
