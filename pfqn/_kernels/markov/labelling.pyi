import numpy as np
from numpy.typing import NDArray

from pfqn._kernels.markov.events import Events

def events_of(
    events: Events, states: NDArray[np.uint64]
) -> tuple[NDArray[np.int64], NDArray[np.int32], NDArray[np.int32], NDArray[np.float64]]: ...
