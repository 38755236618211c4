from typing import Self, final

import numpy as np
from numpy.typing import NDArray

from gtrs_ext._iterative.problem import Problem

@final
class Nesterov:
    streak: int
    def __new__(cls, problem: Problem, start: NDArray[np.float64]) -> Self: ...
    def run(self, lower: float, upper: float, L: float, count: int, target: float) -> None: ...
    def shift(self, alpha: float, direction: NDArray[np.float64]) -> None: ...
    @property
    def x(self) -> NDArray[np.float64]: ...
