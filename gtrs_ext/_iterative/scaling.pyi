from gtrs_ext._core.control import Control
from gtrs_ext._iterative.problem import Problem
from gtrs_ext._matrix.matrix import Form, Matrix

def scaled_problem(
    q0: Form,
    q1: Form,
    lb: float,
    ub: float,
    control: Control,
    equilibrate: bool = ...,
    preconditioner: Matrix | None = ...,
) -> Problem: ...
