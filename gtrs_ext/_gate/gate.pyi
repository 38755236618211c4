from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._gate.posed import PosedValue
from gtrs_ext._matrix.form import Form

EPS: float
ROUNDING: float
LOOSE_GAP_SHARE: float
CANCELLED: float

def tolerated_gap(control: Control, q0: Form, fun: float) -> float: ...
def present_minimum(
    control: Control,
    at0: PosedValue,
    at1: PosedValue,
    lb: float,
    ub: float,
    gamma: float,
    gap: float,
    noise: float = ...,
) -> None: ...
def null_curvature(coarseness: float) -> float: ...
def present_fall(
    control: Control,
    at0: PosedValue,
    at1: PosedValue,
    lb: float,
    ub: float,
    direction: NDArray[np.float64] | None,
) -> None: ...
def present_values(
    control: Control, x: NDArray[np.float64], fun: float, gamma: float, gap: float, allowance: float
) -> None: ...

class Gate:
    def __new__(cls, q0: Form, q1: Form, rows: Any = ...) -> Self: ...
    def decide(self, lb: float, ub: float, control: Control) -> bool: ...
