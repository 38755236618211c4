from typing import Any

from numpy.typing import NDArray

from gtrs_ext._core.control import Control

class Batch:
    size: int
    def __init__(
        self,
        inputs: tuple[NDArray[Any], ...],
        shape: tuple[int, ...],
        n: int,
        control: Control,
        is_single: tuple[bool, bool],
    ) -> None: ...
    def advance(self, count: int) -> tuple[int, int, bool] | None: ...
    def results(self, statuses: tuple[object, ...]) -> tuple[Any, ...]: ...
