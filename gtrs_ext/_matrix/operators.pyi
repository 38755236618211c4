from collections.abc import Callable
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.matrix import Matrix

class ProductError(ValueError): ...
class Probed(Matrix): ...

@final
class PythonOperator(Probed):
    given: Any
    def __init__(
        self,
        n: int,
        product: Callable[[NDArray[np.float64]], NDArray[np.float64]],
        name: str,
        coarseness: float = ...,
        like: Matrix | None = ...,
        given: Any = ...,
    ) -> None: ...
