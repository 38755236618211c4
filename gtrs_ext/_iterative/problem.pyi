from typing import Self, final

from gtrs_ext._core.control import Control
from gtrs_ext._matrix.form import Form
from gtrs_ext._matrix.pencil import Pencil

@final
class Problem:
    q0: Form
    q1: Form
    lb: float
    ub: float
    pencil: Pencil
    control: Control
    def __new__(cls, q0: Form, q1: Form, lb: float, ub: float, control: Control) -> Self: ...
