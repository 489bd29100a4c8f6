import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Arcs = tuple[NDArray[np.int32], NDArray[np.int32], _Floats]

def inflows(forward: _Arcs, backward: _Arcs, flows: _Floats) -> _Floats: ...
def smooth(forward: _Arcs, backward: _Arcs, flows: _Floats, floor: float) -> None: ...
def pair_up(
    size: int, sources: NDArray[np.int32], targets: NDArray[np.int32], flows: _Floats
) -> tuple[NDArray[np.int32], int]: ...
