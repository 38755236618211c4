from typing import Any

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control

def band_triangle(
    S: Any, row_scales: NDArray[np.float64], width: int, control: Control
) -> NDArray[np.float64]: ...
