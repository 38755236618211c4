from gtrs_ext._control import Control
from gtrs_ext._matrix import Form
from gtrs_ext._pencil import Pencil

class Problem:
    q0: Form
    q1: Form
    lb: float
    ub: float
    pencil: Pencil
    control: Control
    def __init__(self, q0: Form, q1: Form, lb: float, ub: float, control: Control) -> None: ...
