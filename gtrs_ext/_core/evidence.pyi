from typing import final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.kinds import Cause, Kind

_Array = NDArray[np.float64]

@final
class Evidence:
    kind: Kind
    cause: Cause
    detail: str | None
    x: _Array | None
    direction: _Array | None
    other_x: _Array | None
    witness: _Array | None
    eq_multipliers: _Array | None
    fun: float
    lower_bound: float
    multiplier: float
    margin: float
    def offer(
        self, x: _Array, fun: float, multiplier: float, eq_multipliers: _Array | None = ...
    ) -> None: ...
    def replace(
        self,
        x: _Array,
        fun: float,
        multiplier: float,
        direction: _Array | None = ...,
        eq_multipliers: _Array | None = ...,
    ) -> None: ...
    def show_empty(
        self,
        witness: _Array | None,
        side: float,
        margin: float,
        eq_multipliers: _Array | None = ...,
    ) -> None: ...
    def add_other(self, x: _Array | None) -> None: ...
    def rest_on(self, inner: Evidence) -> None: ...
    def qualify(
        self,
        *,
        loose_gap: float = ...,
        lift: float = ...,
        null_level: float = ...,
        is_definite: bool = ...,
    ) -> None: ...
    def copy(self) -> Evidence: ...
    def forget_point(self) -> None: ...
    def raise_bound(self, lower_bound: float) -> None: ...
    def forget_bound(self) -> None: ...
