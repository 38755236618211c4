from gtrs_ext._core.control cimport Control
from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._matrix.form cimport Form


# For a run that has found a minimum, while its Control is in the engine's units.
cdef bint needs_review(Problem problem) except -1
# Keeps that evidence, improves on it, or gives up. The Control must be in the forms' units.
# `solve(q0, q1, lb, ub, control)` runs the engine on other forms.
cdef int review_from_centre(Form q0, Form q1, double lb, double ub, Control control,
                            solve) except -1
