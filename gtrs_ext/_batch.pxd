# The checks on a dense problem that comes as bare pointers.

from gtrs_ext._dense_types cimport Terms


cdef bint all_finite(Py_ssize_t count, const double* v) noexcept nogil
cdef int symmetrise(Py_ssize_t n, Terms* q, double* room) noexcept nogil
