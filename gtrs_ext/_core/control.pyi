from collections.abc import Callable
from typing import Any, Self, final

import numpy as np
from numpy.typing import NDArray

DEFAULT_RTOL: float
DEFAULT_ATOL: float
DEFAULT_PROBABILITY: float
DEFAULT_SEED: int
HISTORY_DTYPE: np.dtype[np.void]

class Halt(Exception): ...

@final
class Control:
    maxiter: int
    sufficient_residual: float
    x_units: NDArray[np.float64] | None
    q0_unit: float
    q1_unit: float
    nit: int
    nmatvec: int
    def __new__(
        cls,
        rtol: float = ...,
        atol: float = ...,
        failure_probability: float = ...,
        maxiter: int = ...,
        time_limit: float = ...,
        observer: Callable[[Control], object] | None = ...,
        seed: int = ...,
        workers: int = ...,
        unit: float = ...,
    ) -> Self: ...
    def in_engine_units(self, x: NDArray[np.float64] | None) -> NDArray[np.float64] | None: ...
    def outcome(self) -> tuple[Any, float, float, float, int, str, int, int, Any, Any]: ...
