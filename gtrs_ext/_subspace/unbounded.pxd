from gtrs_ext._subspace.basis cimport Basis
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._iterative.problem cimport Problem


cdef double projection_error(Problem problem, Weights weights) noexcept nogil
cdef int claim_unbounded(Basis basis) except -1
