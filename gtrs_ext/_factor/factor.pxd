from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._factor.ordering cimport Ordering
from gtrs_ext._matrix.pencil cimport Pencil, Weights
from gtrs_ext._iterative.problem cimport Problem


cdef class Factor(Matrix):
    cdef Problem problem
    cdef Pencil pencil
    cdef Ordering ordering
    cdef double step_work  # of an iteration without the factor
    cdef double cost  # of a factorisation, in the same unit
    cdef double next_review  # the count of products at which to think of factorising again
    cdef bint worthwhile
    cdef bint strict  # definite must mean by more than rounding error
    cdef bint ready  # `apply` solves with the latest factorisation
    cdef double shift  # the latest that was needed
    cdef object memory
    cdef double* band
    cdef double* coupling
    cdef double* corner
    cdef double* ordered

    cdef int is_due(self) except -1 nogil
    cdef int hurry(self) except -1
    cdef int review(self, double generosity) except -1
    cdef bint is_unused(self, Weights weights, Py_ssize_t i) noexcept nogil
    cdef void assemble(self, Weights weights, double shift) noexcept nogil
    cdef int decompose(self, Weights weights, double shift) except -1 nogil
    cdef int decompose_shifted(self, Weights weights) except -1 nogil
