from gtrs_ext._basis cimport Basis
from gtrs_ext._pencil cimport Weights
from gtrs_ext._problem cimport Problem


cdef double projection_error(Problem problem, Weights weights) noexcept nogil
cdef int claim_unbounded(Basis basis) except -1
