from gtrs_ext._core.control cimport Control
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._linalg.slices cimport Sliced
from gtrs_ext._linalg.vectors cimport Space, Vectors


cdef struct Weights:  # of A0 and A1, or of q0 and q1
    double of0
    double of1


cdef class Pencil:
    cdef readonly Matrix A0, A1
    cdef readonly Control control
    cdef Space space
    cdef int threads  # for products
    cdef double work  # of a pair of products, in stored entries
    cdef bint explicit
    cdef Py_ssize_t products
    cdef bint plain  # do not use the following, which round differently from A0 and A1
    cdef Matrix fast0, fast1  # None until `tune`
    cdef Sliced merged  # or None
    cdef Vectors summed  # the merged values at `summed_at`
    cdef Weights summed_at
    cdef Vectors scratch

    cdef int count(self) except -1 nogil
    cdef int tune(self) except -1
    cdef int sum_values(self, Weights weights) except -1
    cdef int pair(self, const double* v, double* out0, double* out1) except -1 nogil
    cdef int apply(self, Weights weights, const double* v, double* out) except -1 nogil
    cdef double norm(self, Weights weights) noexcept nogil
    cdef double diagonal_terms(self, Weights weights, Py_ssize_t i) noexcept nogil
    cdef double floor(self, Weights weights) noexcept nogil
