from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport ScaledProblem


cdef struct Extent:  # lengths that describe a problem as it is seen from its centre
    double distance  # to the origin
    double spread  # to the stationary points of q0 and q1
    double size  # the larger of that and the distance to the bound
    double terms0  # about the most that q0 has within that size of the centre
    double terms1  # and that q1 has, before any move along a shared null vector


# Writes a centre z. Along a shared null vector it is on the bound of gamma, which may be NaN.
cdef Extent find_centre(const ScaledProblem* p, double gamma, double* z, Arena spare) noexcept nogil
