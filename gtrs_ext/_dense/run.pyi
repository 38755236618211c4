from gtrs_ext._core.control import Control
from gtrs_ext._matrix.form import Form

AUTO_DENSE_SIZE: int
HAND_OVER_SIZE: int
LARGEST_DENSE_SIZE: int

def run_dense(q0: Form, q1: Form, lb: float, ub: float, control: Control) -> None: ...
