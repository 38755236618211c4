# The symmetric part of a square row-major array, and the check that it is not a single triangle.

from libc.math cimport fabs
from libc.string cimport memset


cdef enum:
    MIRROR_TILE = 32  # rows and columns that are mirrored at a time, within the L1 cache


cdef enum Triangles:  # those of a matrix that hold nonzeros
    BOTH_OR_NEITHER
    LOWER_ALONE
    UPPER_ALONE


cdef inline Triangles symmetric_part(Py_ssize_t n, const double* A, double* out,
                                     double* radius) noexcept nogil:
    """out = (A + A') / 2, with the radii of its Gershgorin discs unless `radius` is NULL."""
    cdef Py_ssize_t top = 0, left, i, j
    cdef double lower, upper, mean, row_sum
    cdef bint has_lower = False, has_upper = False
    if radius:
        memset(radius, 0, n * sizeof(double))
    while top < n:
        left = 0
        while left <= top:
            for i in range(top, min(top + MIRROR_TILE, n)):
                row_sum = 0
                for j in range(left, min(left + MIRROR_TILE, i)):
                    lower, upper = A[i * n + j], A[j * n + i]
                    has_lower |= lower != 0
                    has_upper |= upper != 0
                    mean = lower if lower == upper else lower / 2 + upper / 2
                    out[i * n + j] = out[j * n + i] = mean
                    if radius:
                        row_sum += fabs(mean)
                        radius[j] += fabs(mean)
                if radius:
                    radius[i] += row_sum
            left += MIRROR_TILE
        top += MIRROR_TILE
    for i in range(n):
        out[i * n + i] = A[i * n + i]
    if has_lower == has_upper:
        return BOTH_OR_NEITHER
    return UPPER_ALONE if has_upper else LOWER_ALONE
