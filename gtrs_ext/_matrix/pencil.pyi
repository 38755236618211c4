from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._matrix.matrix import Matrix

@final
class Pencil:
    A0: Matrix
    A1: Matrix
    control: Control
    def __new__(cls, A0: Matrix, A1: Matrix, control: Control) -> Self: ...
    def times(
        self, weight0: float, weight1: float, v: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
    def draw(self) -> NDArray[np.float64]: ...
    def both_times(
        self, v: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
