import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._gate.loops import Sides
from gtrs_ext._matrix.form import Form

_Array = NDArray[np.float64]

def solve_face(
    q0: Form,
    q1: Form,
    lb: float,
    ub: float,
    free: NDArray[np.intp],
    x: _Array,
    rtol: float,
    outer: Control,
) -> float | None: ...
def next_face(
    sides: Sides, face: _Array, x: _Array, y: _Array, slope: _Array
) -> tuple[_Array, int, float, float]: ...
