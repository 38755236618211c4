import numpy as np
from numpy.typing import NDArray

_Array = NDArray[np.float64]

def lower_gram(blocks: list[_Array], workers: int) -> _Array: ...
def combination(
    blocks: list[_Array], shares: _Array, workers: int
) -> tuple[_Array, _Array, float]: ...
def measured_copy(array: _Array) -> tuple[_Array, float]: ...
