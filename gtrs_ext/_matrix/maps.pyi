from collections.abc import Callable
from typing import Any, final

import numpy as np
from numpy.typing import NDArray

_Product = Callable[[NDArray[np.float64]], NDArray[np.float64]]

class LinearMap:
    rows: int
    columns: int
    work: float
    source: Any

class ExplicitMap(LinearMap):
    def __init__(self, M: Any) -> None: ...
    def row_lengths(self) -> tuple[int, float]: ...

def embedded_array(A: NDArray[Any]) -> NDArray[np.float64]: ...
def is_canonical(
    rows: int, columns: int, data: NDArray[Any], indices: NDArray[Any], indptr: NDArray[Any]
) -> bool: ...

@final
class FunctionMap(LinearMap):
    given: Any
    def __init__(self, M: Any, matvec: _Product, rmatvec: _Product, given: Any = ...) -> None: ...
