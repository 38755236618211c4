import numpy as np
from numpy.typing import ArrayLike, NDArray

from gtrs_ext._matrix.maps import ExplicitMap
from gtrs_ext._matrix.matrix import Explicit

def twofold_sum(
    x: ArrayLike, x_low: ArrayLike, y: ArrayLike, y_low: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def twofold_product(
    M: Explicit | ExplicitMap, X: ArrayLike, X_low: ArrayLike, plus: ArrayLike, plus_low: ArrayLike
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.float64]]: ...
