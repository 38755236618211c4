from gtrs_ext._core.control cimport Control
from gtrs_ext._core.units cimport Units
from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Pencil


cdef class Scaling:
    cdef Form even0, even1  # with the variables in their units
    cdef object variable_units  # or None
    cdef double linear0, linear1  # log2 of their largest entries of b

    # For the latest bounds.
    cdef tuple exponents
    cdef Form scaled0, scaled1
    cdef Units units, outer_units  # the second are those that the Control came in
    cdef Pencil pencil
    cdef bint lossy  # q0's two terms differ so much in size that one may underflow

    cpdef Problem problem(self, double lb, double ub, Control control)
    cpdef int leave(self, Control control) except -1


cdef bint gives_units(Form q0, Form q1, Matrix preconditioner) noexcept
