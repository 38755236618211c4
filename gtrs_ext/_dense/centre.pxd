from libc.math cimport INFINITY

from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport ScaledProblem


cdef struct Extent:  # lengths that describe a problem as it is seen from its centre
    double distance  # to the origin
    double spread  # to the stationary points of q0 and q1
    double radius  # to the nearer bound
    double terms0  # about the most that q0 has within those two lengths of the centre


# Writes a centre z. Along a shared null vector it is on the bound of gamma, which may be NaN.
cdef Extent find_centre(const ScaledProblem* p, double gamma, double* z, Arena spare) noexcept nogil


cdef inline bint is_distant_centre(Extent extent) noexcept nogil:
    """From this ratio on, a solve about the centre gains five digits or more."""
    return 2.0 ** 8 * max(extent.spread, extent.radius) < extent.distance < INFINITY
