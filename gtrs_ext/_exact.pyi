from gtrs_ext._control import Control
from gtrs_ext._matrix import Form

def run_dense(q0: Form, q1: Form, lb: float, ub: float, control: Control) -> None: ...
