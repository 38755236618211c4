from typing import final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.maps import LinearMap
from gtrs_ext._matrix.matrix import Matrix

def is_plain_weight(W: Matrix | None) -> bool: ...

@final
class Gram(Matrix):
    M: LinearMap
    y: NDArray[np.float64] | None
    W: Matrix | None
    factor: float
    units: NDArray[np.float64] | None
    def __init__(
        self,
        M: LinearMap,
        y: NDArray[np.float64] | None = ...,
        W: Matrix | None = ...,
        coarseness: float = ...,
        columns: NDArray[np.float64] | None = ...,
    ) -> None: ...
    def with_target(self, y: NDArray[np.float64]) -> Gram: ...
    def scaled(self, factor: float) -> Gram: ...
    def keep_columns(self, squared: NDArray[np.float64]) -> None: ...
    def residual(self, x: NDArray[np.float64]) -> NDArray[np.float64]: ...
    def at(self, x: NDArray[np.float64] | None) -> tuple[float, NDArray[np.float64]]: ...
