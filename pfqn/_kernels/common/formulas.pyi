import numpy as np
from numpy.typing import NDArray

OPERATIONS: dict[str, int]
RANGES: dict[str, int]

class Formulas:
    def __init__(self, source: object, fields: NDArray[np.int64]) -> None: ...
