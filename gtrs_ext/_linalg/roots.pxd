# The real roots of a t^2 + 2 half_b t + c, without cancellation, overflow or underflow.

from libc.math cimport copysign, fabs, sqrt


cdef inline double root_pivot(double a, double half_b, double c) noexcept nogil:
    """The p for which the roots are c / p, which is nearer to 0, and p / a. NaN if none is real."""
    cdef double mean = sqrt(fabs(a)) * sqrt(fabs(c))
    cdef double size = max(mean, fabs(half_b))
    if size == 0:
        return 0
    cdef double discriminant = (half_b / size) ** 2 - (
        1 if (a > 0) == (c > 0) else -1) * (mean / size) ** 2
    return -(half_b + copysign(size * sqrt(discriminant), half_b))


cdef inline double nearest_root(double a, double half_b, double c) noexcept nogil:
    """The root that is nearest to 0; NaN or infinite if there is none."""
    return 0 if c == 0 else c / root_pivot(a, half_b, c)
