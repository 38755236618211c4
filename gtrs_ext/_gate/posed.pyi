from typing import final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.matrix import Matrix

_Array = NDArray[np.float64]

def shaken(x: _Array) -> _Array: ...
def bounding_diagonal(A: Matrix) -> _Array: ...

@final
class PosedValue:
    x: _Array
    gradient: _Array
    misfit: float
    allowance: float
    noise: float
    @property
    def value(self) -> float: ...
    def excess(self, bound: float) -> float: ...
    def is_within(self, lb: float, ub: float) -> bool: ...
    def above(self, other: PosedValue) -> float: ...
    def slopes(self, basis: _Array) -> _Array: ...

@final
class Posed:
    form: Form
    rest: Form | None
    weights: list[_Array | None]
    rest_sizes: _Array
    sizes: _Array
    matrix_noise: _Array | None
    column_noise: _Array | None
    work: float
    def __init__(
        self, form: Form, matrix_noise: _Array | None = ..., column_noise: _Array | None = ...
    ) -> None: ...
    def like(self, form: Form) -> Posed: ...
    def at(
        self, x: _Array, precise: bool = ..., homogeneous: bool = ..., workers: int = ...
    ) -> PosedValue: ...
    def margins(self, growth: float) -> _Array: ...
