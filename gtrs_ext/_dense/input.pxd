# The checks on a dense problem that comes as bare pointers, from a batch or through api.pxd.

from libc.math cimport isfinite

from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._linalg.vectors cimport largest


cdef enum Triangles:  # those of a matrix that hold nonzeros
    BOTH_OR_NEITHER
    LOWER_ALONE
    UPPER_ALONE


cdef inline bint has_finite_terms(Py_ssize_t n, const Coefficients* q) noexcept nogil:
    return isfinite(largest(q.A, n * n)) and isfinite(largest(q.b, n)) and isfinite(q.c)


cdef inline Triangles symmetrise(Py_ssize_t n, Coefficients* q, double* room) noexcept nogil:
    """Point q.A at its symmetric part, which is formed in `room` only if it differs from A."""
    cdef const double* A = q.A
    cdef bint symmetric = True, has_lower = False, has_upper = False
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            symmetric &= A[i * n + j] == A[j * n + i]
    if symmetric:
        return BOTH_OR_NEITHER
    for i in range(n):
        room[i * n + i] = A[i * n + i]
        for j in range(i):
            has_lower |= A[i * n + j] != 0
            has_upper |= A[j * n + i] != 0
            room[i * n + j] = room[j * n + i] = A[i * n + j] / 2 + A[j * n + i] / 2
    q.A = room
    if has_lower == has_upper:
        return BOTH_OR_NEITHER
    return UPPER_ALONE if has_upper else LOWER_ALONE
