from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

_Numbers = NDArray[np.int32]

def quotient(
    arcs: object, blocks: _Numbers, add: Callable[[int, int], int]
) -> tuple[NDArray[np.int64], _Numbers, _Numbers, _Numbers] | None: ...
