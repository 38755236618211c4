from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.matrix import Matrix

def shows_rounding(values: Any, is_single: bool) -> bool: ...
def lift_share(is_single: bool) -> float: ...
def may_follow_rounding(
    gamma: float,
    terms0: float,
    terms1: float,
    constants1: float,
    is_single0: bool,
    is_single1: bool,
) -> bool: ...
def is_improvement(plain_lift: float, lift: float, loss: float, rounding: float) -> bool: ...
def is_slight(lift: float, gain: float, is_single: bool) -> bool: ...
def lift_diagonals(
    A: Matrix, is_single: bool
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
