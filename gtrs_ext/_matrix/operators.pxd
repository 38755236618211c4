from libc.stdint cimport uint64_t

from gtrs_ext._matrix.matrix cimport Matrix


ctypedef int (*ProductFunction)(void* context, const double* v, double* out) noexcept nogil


cdef class Probed(Matrix):
    cdef uint64_t probed  # the fingerprint

    cdef int measure(self, str name, Matrix like) except -1


cdef Matrix c_operator(Py_ssize_t n, ProductFunction product, void* context, str name)
cdef int call_product(function, str name, const double* v, Py_ssize_t columns, double* out,
                      Py_ssize_t rows) except -1
cdef int call_in_range(function, str name, const double* v, Py_ssize_t columns, double* out,
                       Py_ssize_t rows) except -1
cdef uint64_t probe(Matrix A, str name) except? 0
cdef int estimate_norm(Matrix A) except -1


cdef inline double assumed_work(Py_ssize_t n) noexcept:
    """A caller's product is taken to cost as much as ten stored entries a row."""
    return 10.0 * n
