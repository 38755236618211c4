import numpy as np
from numpy.typing import NDArray

from gtrs_ext._control import Control
from gtrs_ext._matrix import Matrix

class Pencil:
    A0: Matrix
    A1: Matrix
    control: Control
    def __init__(self, A0: Matrix, A1: Matrix, control: Control) -> None: ...
    def times(
        self, weight0: float, weight1: float, v: NDArray[np.float64]
    ) -> NDArray[np.float64]: ...
    def both_times(
        self, v: NDArray[np.float64]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
