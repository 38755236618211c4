from collections.abc import Callable
from typing import Any, Self, final

from gtrs_ext._core.evidence import Evidence
from gtrs_ext._core.kinds import Cause, Kind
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
    evidence: Evidence
    route: tuple[str, ...]
    observer: Any
    is_halted: bool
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
    def count_iteration(
        self, fun: float, violation: float, multiplier: float, residual: float = ...
    ) -> None: ...
    def nested(
        self, rtol: float, atol: float, observer: Callable[[Control], object] | None = ...
    ) -> Control: ...
    def rejoin(self, inner: Control) -> None: ...
    def adopt(self, evidence: Evidence) -> None: ...
    def report(self, kind: Kind) -> int: ...
    def report_in_one_step(self, kind: Kind) -> int: ...
    def give_up(self, cause: Cause, in_one_step: bool = ...) -> int: ...
    def resume(self) -> int: ...
    def finish(self) -> None: ...
    def outcome(self) -> tuple[Any, ...]: ...
