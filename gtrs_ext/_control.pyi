from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

HISTORY_DTYPE: np.dtype[np.void]

class Halt(Exception): ...

class Control:
    failure_probability: float
    maxiter: int
    workers: int
    sufficient_residual: float
    x_units: NDArray[np.float64] | None
    q0_unit: float
    q1_unit: float
    nit: int
    nmatvec: int
    def __init__(
        self,
        rtol: float = ...,
        atol: float = ...,
        failure_probability: float = ...,
        maxiter: int = ...,
        time_limit: float = ...,
        observer: Callable[[Control], object] | None = ...,
        seed: int = ...,
        workers: int = ...,
        unit: float = ...,
    ) -> None: ...
    def outcome(self) -> tuple[Any, float, float, float, int, str, int, int, Any, Any]: ...
