from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Weights


cdef class Preconditioning:
    cdef Problem problem
    cdef Matrix current  # other than a factor; or None
    cdef bint is_fixed  # it is the caller's
    cdef object make  # the caller's function, or None
    cdef double made_at  # the gamma of its latest call
    cdef Py_ssize_t next_review  # an iteration

    cdef Matrix in_engine_units(self, Matrix P)
    cdef bint is_callers(self) noexcept nogil
    cdef int review(self, Weights weights, double theta, double slope, Py_ssize_t steps) except -1
