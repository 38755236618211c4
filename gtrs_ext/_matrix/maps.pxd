from libc.stdint cimport uint64_t

from gtrs_ext._linalg.products cimport Layout
from gtrs_ext._linalg.slices cimport Sliced


cdef class LinearMap:
    cdef readonly Py_ssize_t rows, columns
    cdef readonly double work  # of a product, in stored entries
    cdef readonly object source  # M as an array, a CSR array or a LinearOperator
    cdef Layout layout

    cdef int forward(self, const double* v, double* out, int threads) except -1 nogil
    cdef int backward(self, const double* u, double* out, int threads) except -1 nogil
    cdef LinearMap tuned(self, int threads)


cdef class ExplicitMap(LinearMap):
    cdef tuple arrays
    cdef Layout transposed  # only a tuned sparse map has one
    cdef Sliced sliced, sliced_transposed
    cdef ExplicitMap fastest  # these two are caches
    cdef uint64_t hashed

    cdef uint64_t fingerprint(self) noexcept
