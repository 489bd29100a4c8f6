from typing import Any

from numpy.typing import NDArray

class Peak:
    def __init__(self, slopes: NDArray[Any], costs: NDArray[Any], jobs: NDArray[Any]) -> None: ...
    def place(self, base: NDArray[Any], mass: float) -> NDArray[Any]: ...
