from collections.abc import Callable
from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._core.control import Control
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.matrix import Matrix

@final
class SubspaceSolver:
    @property
    def has_yielded(self) -> bool: ...
    def __new__(cls, q0: Form, q1: Form, has_fallback: bool = ...) -> Self: ...
    def take_vectors(self, q0: Form, q1: Form) -> None: ...
    def solve(
        self,
        lb: float,
        ub: float,
        control: Control,
        x0: NDArray[np.float64] | None = ...,
        preconditioner: Matrix | None = ...,
        make_preconditioner: Callable[[float], Matrix] | None = ...,
        gives_way: bool = ...,
        patience: int = ...,
        rival: float = ...,
    ) -> None: ...
