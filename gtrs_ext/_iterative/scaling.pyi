from typing import Self, final

from gtrs_ext._core.control import Control
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.matrix import Matrix

@final
class Scaling:
    def __new__(
        cls, q0: Form, q1: Form, equilibrate: bool = ..., preconditioner: Matrix | None = ...
    ) -> Self: ...
    def problem(self, lb: float, ub: float, control: Control) -> Problem: ...
    def leave(self, control: Control) -> int: ...
