from gtrs_ext._core.control import Control
from gtrs_ext._matrix.form import Form

LARGEST_DENSE_SIZE: int

def run_dense(q0: Form, q1: Form, lb: float, ub: float, control: Control) -> None: ...
