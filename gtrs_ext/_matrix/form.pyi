from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.gram import Gram
from gtrs_ext._matrix.matrix import Matrix

@final
class Form:
    A: Matrix
    b: NDArray[np.float64]
    c: float
    least: float
    is_single: bool
    squares: tuple[Gram, ...]
    rest: Form | None
    def __new__(
        cls,
        A: Matrix,
        b: NDArray[np.float64] | None,
        c: float,
        least: float = ...,
        squares: tuple[Gram, ...] = ...,
        rest: Form | None = ...,
    ) -> Self: ...
    def in_double_precision(self) -> Form: ...
