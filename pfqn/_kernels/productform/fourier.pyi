from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

class Polynomials:
    def __init__(
        self,
        polynomials: list[NDArray[Any]],
        stations: NDArray[Any],
        shares: NDArray[Any],
        floor: float,
        watch: Watch,
    ) -> None: ...
    def real_parts(self, waves: NDArray[Any], watch: Watch) -> NDArray[Any]: ...
    def terms(
        self,
        waves: NDArray[Any],
        pairs: NDArray[Any],
        errors: NDArray[Any],
        common: float,
        out: NDArray[Any],
        watch: Watch,
    ) -> NDArray[Any]: ...
    def search(
        self,
        waves: NDArray[Any],
        turns: NDArray[Any],
        thinking: NDArray[Any],
        threshold: float,
        kept: NDArray[Any],
        most: float,
        watch: Watch,
    ) -> float: ...
