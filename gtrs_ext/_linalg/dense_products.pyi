import numpy as np
from numpy.typing import ArrayLike, NDArray

def times(
    M: ArrayLike,
    v: ArrayLike,
    weight: float = ...,
    transposed: bool = ...,
    plus: ArrayLike | None = ...,
    threads: int = ...,
) -> NDArray[np.float64]: ...
