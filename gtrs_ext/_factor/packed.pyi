from typing import final

import numpy as np
from numpy.typing import NDArray

@final
class PackedBand:
    is_definite: bool
    def __init__(
        self, n: int, width: int, slots: NDArray[np.intp], data: NDArray[np.float64]
    ) -> None: ...
    def solve(self, v: NDArray[np.float64]) -> NDArray[np.float64]: ...
