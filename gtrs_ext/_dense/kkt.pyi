import numpy as np
from numpy.typing import NDArray

def kkt_inverses(
    A0: NDArray[np.float64],
    A1: NDArray[np.float64],
    b1: NDArray[np.float64],
    x: NDArray[np.float64],
    gamma: NDArray[np.float64],
    is_active: NDArray[np.bool_],
    largest_entry: float,
) -> NDArray[np.float64]: ...
def symmetric_parts(A: NDArray[np.float64]) -> NDArray[np.float64]: ...
