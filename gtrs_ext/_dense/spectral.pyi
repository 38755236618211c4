from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._gate.posed import Posed

_Array = NDArray[np.float64]

CLEARANCE: float

@final
class Spectral:
    def __new__(
        cls,
        basis: _Array | None,
        base: _Array,
        values: _Array,
        low: float,
        high: float,
        start: float,
        E: _Array | None,
        inverse: _Array | None,
    ) -> Self: ...
    def solve(
        self, q0: Posed, q1: Posed, e: _Array | None, lb: float, ub: float, control: Control
    ) -> bool: ...
