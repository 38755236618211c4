from gtrs_ext._core.control import Control
from gtrs_ext._gate.posed import Posed

def solve_convex_fit(q0: Posed, q1: Posed, lb: float, ub: float, control: Control) -> None: ...
