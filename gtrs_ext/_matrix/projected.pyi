from typing import final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.matrix import Matrix

@final
class Projected(Matrix):
    def __init__(
        self,
        total: Matrix,
        diagonal: NDArray[np.float64] | None,
        lowest: float,
        highest: float,
        coarseness: float,
    ) -> None: ...
