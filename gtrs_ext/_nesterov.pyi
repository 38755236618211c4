import numpy as np
from numpy.typing import NDArray

from gtrs_ext._problem import Problem

class Nesterov:
    streak: int
    def __init__(self, problem: Problem, start: NDArray[np.float64]) -> None: ...
    def run(self, lower: float, upper: float, L: float, count: int, target: float) -> None: ...
    def shift(self, alpha: float, direction: NDArray[np.float64]) -> None: ...
    @property
    def x(self) -> NDArray[np.float64]: ...

def mapped(
    y: NDArray[np.float64],
    g0: NDArray[np.float64],
    g1: NDArray[np.float64],
    q1: float,
    L: float,
    gamma_minus: float,
    gamma_plus: float,
) -> tuple[NDArray[np.float64], float]: ...
