from gtrs_ext._core.control cimport Control
from gtrs_ext._matrix.matrix cimport Form, Matrix
from gtrs_ext._iterative.problem cimport Problem


cpdef Problem scaled_problem(Form q0, Form q1, double lb, double ub, Control control,
                             bint equilibrate=*, Matrix preconditioner=*)
