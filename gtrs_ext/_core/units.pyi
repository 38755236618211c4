from typing import Self, final

import numpy as np
from numpy.typing import NDArray

@final
class Units:
    x: NDArray[np.float64] | None
    q0: float
    q1: float
    def __new__(cls, x: NDArray[np.float64] | None, q0: float, q1: float) -> Self: ...
    def inward(self, x: NDArray[np.float64] | None) -> NDArray[np.float64] | None: ...
