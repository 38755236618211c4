from typing import Any, Self, final

import numpy as np
from numpy.typing import NDArray

DENSE_SHARE: float

class Matrix:
    n: int
    norm: float
    @property
    def is_diagonal(self) -> bool: ...
    def least_diagonal(self) -> float: ...
    def times(self, v: NDArray[np.float64], workers: int = ...) -> NDArray[np.float64]: ...
    def toarray(self) -> NDArray[np.float64]: ...

class Explicit(Matrix):
    def arrays(self) -> tuple[NDArray[Any], ...]: ...

@final
class Form:
    A: Matrix
    b: NDArray[np.float64]
    c: float
    def __new__(
        cls, A: Matrix, b: NDArray[np.float64] | None, c: float, least: float = ...
    ) -> Self: ...
