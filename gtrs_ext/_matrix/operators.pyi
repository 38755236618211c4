from collections.abc import Callable
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.matrix import Matrix

class ProductError(ValueError): ...

@final
class PythonOperator(Matrix):
    def __init__(
        self,
        n: int,
        product: Callable[[NDArray[np.float64]], NDArray[np.float64]],
        name: str,
        sign: float = ...,
    ) -> None: ...

@final
class Gram(Matrix):
    def __init__(
        self,
        M: tuple[Any, Any, Any],
        transpose: tuple[Any, Any, Any],
        rows: int,
        diagonal: NDArray[np.float64],
        sign: float,
    ) -> None: ...
