from typing import Any

import numpy as np
from numpy.typing import NDArray

class Matrix:
    n: int
    norm: float
    work: float
    @property
    def is_diagonal(self) -> bool: ...
    @property
    def is_explicit(self) -> bool: ...
    def times(self, v: NDArray[np.float64], workers: int = ...) -> NDArray[np.float64]: ...
    def for_many_products(self, workers: int = ...) -> Matrix: ...
    def toarray(self) -> NDArray[np.float64]: ...

class Explicit(Matrix):
    def arrays(self) -> tuple[NDArray[Any], ...]: ...

class Form:
    A: Matrix
    b: NDArray[np.float64]
    c: float
    least: float
    def __init__(
        self, A: Matrix, b: NDArray[np.float64] | None, c: float, least: float = ...
    ) -> None: ...
