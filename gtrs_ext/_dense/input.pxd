# The checks on a dense problem that comes as bare pointers, from a batch or through api.pxd.

from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._linalg.symmetry cimport BOTH_OR_NEITHER, Triangles, symmetric_part


cdef inline Triangles symmetrise(Py_ssize_t n, Coefficients* q, double* room) noexcept nogil:
    """Point q.A at its symmetric part, which is formed in `room` only if it differs from A."""
    cdef const double* A = q.A
    cdef bint symmetric = True
    cdef Py_ssize_t i, j
    for i in range(n):
        for j in range(i):
            symmetric &= A[i * n + j] == A[j * n + i]
    if symmetric:
        return BOTH_OR_NEITHER
    q.A = room
    return symmetric_part(n, A, room, NULL)
