from typing import Any

from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._dense.spectral import Spectral
from gtrs_ext._gate.posed import Posed

class Batch:
    size: int
    def __init__(
        self,
        inputs: tuple[NDArray[Any] | None, ...],
        shape: tuple[int, ...],
        n: int,
        control: Control,
        is_single: tuple[bool, bool],
    ) -> None: ...
    def advance(self, count: int) -> tuple[int, int, bool] | None: ...
    def share_matrices(
        self, pair: Spectral, q0: Posed, q1: Posed, targets: tuple[int, int] = ...
    ) -> None: ...
    def multipliers(self) -> list[float]: ...
    def left_over(self) -> list[int]: ...
    def results(self, statuses: tuple[object, ...]) -> dict[str, Any]: ...
