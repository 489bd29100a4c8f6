from collections.abc import Sequence
from typing import Any

from numpy.typing import NDArray

from pfqn._kernels.common.runtime import Watch

class Stepper:
    has_diagonals: bool
    def __init__(
        self,
        start: NDArray[Any],
        lists: Sequence[tuple[NDArray[Any], NDArray[Any], NDArray[Any]]],
        scales: NDArray[Any],
        stays: NDArray[Any],
        places: NDArray[Any],
        groups: NDArray[Any],
        edges: NDArray[Any],
        members: NDArray[Any],
        parts: int,
    ) -> None: ...
    @property
    def mass(self) -> NDArray[Any]: ...
    @property
    def earlier(self) -> NDArray[Any]: ...
    def advance(self, steps: int, laws: NDArray[Any] | None, watch: Watch) -> None: ...
    def advance_part(self, part: int, law: NDArray[Any] | None) -> None: ...
    def turn(self) -> None: ...
