import numpy as np
from numpy.typing import NDArray

class KeyTable:
    count: int
    def __init__(self, words: int) -> None: ...
    def since(self, first: int) -> NDArray[np.uint64]: ...
