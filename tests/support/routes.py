"""A way to an answer that `gtrs.solve` does not offer for small problems."""

import gtrs
from gtrs._model.options import new_control
from gtrs._model.quadratic import paired_forms
from gtrs._model.result import result_of
from gtrs_ext._gate.gate import Gate
from gtrs_ext._subspace.solver import SubspaceSolver


def subspace_alone(q0, q1, *, lb, ub, rtol=1e-9, x0=None) -> gtrs.Result:
    """As beyond 2000 variables, where no dense engine takes over after a stall."""
    form0, form1, is_complex = paired_forms(q0, q1)
    control = new_control(rtol)
    SubspaceSolver(form0, form1).solve(lb, ub, control, None if x0 is None else x0.view(float))
    control.route = ("subspace",)
    Gate(form0, form1).decide(lb, ub, control)
    return result_of(control, is_complex)
