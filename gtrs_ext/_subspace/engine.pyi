import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._matrix.matrix import Form, Matrix

def run_subspace(
    q0: Form,
    q1: Form,
    lb: float,
    ub: float,
    control: Control,
    x0: NDArray[np.float64] | None = ...,
    preconditioner: Matrix | None = ...,
    hand_over: bool = ...,
) -> str: ...
