import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._gate.posed import Posed
from gtrs_ext._matrix.form import Form

_Array = NDArray[np.float64]

class Inverse:
    def times(self, v: _Array) -> _Array: ...

def correct_and_prove(
    q0: Posed,
    q1: Posed,
    lb: float,
    ub: float,
    control: Control,
    x: _Array,
    gamma: float,
    inverse: Inverse,
    polishes: bool,
) -> bool: ...
def solve_aside(
    q0: Form, q1: Form, lb: float, ub: float, control: Control, rtol: float, atol: float
) -> Control: ...
def solve_expanded(q0: Posed, q1: Posed, lb: float, ub: float, control: Control) -> float: ...
