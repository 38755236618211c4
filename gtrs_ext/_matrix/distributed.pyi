from collections.abc import Callable
from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.matrix import Matrix
from gtrs_ext._matrix.operators import Probed

OUT_OF_STEP: str

class Abandoned(Exception): ...

@final
class Exchange:
    error: BaseException | None
    def __new__(cls, count: int) -> Self: ...
    def connect(
        self, gather: Callable[[NDArray[np.float64], NDArray[np.float64]], object]
    ) -> None: ...
    def place_slice(self, offset: int, size: int) -> None: ...
    def limit_time(self, time_left: float, on_time_limit: Callable[[], object]) -> None: ...
    def fail(self, error: BaseException) -> None: ...
    def ask_to_stop(self) -> None: ...
    @property
    def has_failed(self) -> bool: ...
    @property
    def is_asked_to_stop(self) -> bool: ...
    def share_news(self) -> None: ...

@final
class DistributedOperator(Probed):
    def __init__(
        self,
        exchange: Exchange,
        n: int,
        product: Callable[[NDArray[np.float64]], NDArray[np.float64]],
        on_error: Callable[[BaseException], object],
        name: str,
        coarseness: float = ...,
        like: Matrix | None = ...,
    ) -> None: ...
