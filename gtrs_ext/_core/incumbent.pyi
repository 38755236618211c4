from typing import final

import numpy as np
from numpy.typing import NDArray

@final
class Incumbent:
    x: NDArray[np.float64] | None
    direction: NDArray[np.float64] | None
    fun: float
    lower_bound: float
    multiplier: float
    def offer(self, x: NDArray[np.float64], fun: float, multiplier: float) -> None: ...
    def replace(
        self,
        x: NDArray[np.float64],
        fun: float,
        multiplier: float,
        direction: NDArray[np.float64] | None = ...,
    ) -> None: ...
    def raise_bound(self, lower_bound: float) -> None: ...
