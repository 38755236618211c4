import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._gate.posed import Posed

_Array = NDArray[np.float64]

def null_basis(E: _Array, q0: Posed, q1: Posed) -> tuple[_Array, _Array, _Array, float] | None: ...
def solve_on_rows(
    q0: Posed, q1: Posed, E: _Array, e: _Array, lb: float, ub: float, control: Control
) -> None: ...
