from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._subspace.basis cimport Basis
from gtrs_ext._subspace.null_space cimport NullSpace


cdef enum NullRay:
    NO_SLOPE
    UNPROVED_SLOPE  # a null vector with a slope was found, but no ray is proved
    REPORTED


cdef double projection_error(Problem problem, Weights weights) noexcept nogil
cdef bint may_be_unbounded(Problem problem) noexcept nogil
cdef int find_fall(Basis basis) except -1
cdef int find_null_ray(NullSpace null_space, const double* x, double gamma, Matrix preconditioner,
                       Py_ssize_t limit, direction) except -1
