from gtrs_ext._control import Control
from gtrs_ext._matrix import Form, Matrix
from gtrs_ext._problem import Problem

def scaled_problem(
    q0: Form,
    q1: Form,
    lb: float,
    ub: float,
    control: Control,
    equilibrate: bool = ...,
    preconditioner: Matrix | None = ...,
) -> Problem: ...
