import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._matrix.form import Form

MINIMISER: str
ELIMINATED: str
NOT_ATTAINED: str
FALLING: str
ABOVE_UB: str
UNDER_LB: str
DOUBTFUL_INFEASIBILITY: str
TOO_DEGENERATE: str
BY_ALLOWANCE: str
LOOSE_GAP_SHARE: float

def fall_along_null(slopes: NDArray[np.float64], coarseness: float) -> float: ...
def tolerated_gap(control: Control, q0: Form, fun: float) -> float: ...
def claim_minimiser(
    control: Control,
    q0: Form,
    x: NDArray[np.float64],
    fun: float,
    gamma: float,
    gap: float,
    allowance: float,
    message: str,
) -> bool: ...
