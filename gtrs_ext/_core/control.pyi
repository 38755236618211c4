from collections.abc import Callable
from typing import Any, Self, final

from gtrs_ext._core.incumbent import Incumbent
from gtrs_ext._core.units import Units

DEFAULT_RTOL: float
DEFAULT_ATOL: float
DEFAULT_PROBABILITY: float
DEFAULT_SEED: int

class Halt(Exception): ...

def require_bounds(lb: float, ub: float) -> None: ...

@final
class Control:
    units: Units
    best: Incumbent
    nit: int
    nmatvec: int
    status: int
    message: str
    running: bool
    rtol: float
    atol: float
    maxiter: int
    workers: int
    time_left: float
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
        sufficient_residual: float = ...,
    ) -> Self: ...
    def spend_probability(self) -> float: ...
    def expire(self) -> None: ...
    def poll(self) -> int: ...
    def count_products(self, count: int) -> None: ...
    def conclude(self, status: int, message: str) -> int: ...
    def conclude_in_one_step(self, status: int, message: str) -> int: ...
    def resume(self) -> int: ...
    def outcome(self) -> tuple[Any, float, float, float, int, str, int, int, Any, Any]: ...
