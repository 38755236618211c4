import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._dense.posed import Posed
from gtrs_ext._matrix.form import Form

_Array = NDArray[np.float64]

MINIMISER: str
BY_ALLOWANCE: str

class Inverse:
    def times(self, v: _Array) -> _Array: ...

def tolerated_gap(control: Control, q0: Form, fun: float) -> float: ...
def claim_minimiser(
    control: Control,
    q0: Form,
    x: _Array,
    fun: float,
    gamma: float,
    gap: float,
    allowance: float,
    message: str,
) -> bool: ...
def correct_and_claim(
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
