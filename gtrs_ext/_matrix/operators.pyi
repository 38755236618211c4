from collections.abc import Callable
from typing import final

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
        coarseness: float = ...,
        like: Matrix | None = ...,
    ) -> None: ...
