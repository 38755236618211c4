# The tolerances that the engines aim at, and that the gate holds them to.

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs


cdef struct Tolerance:
    double rtol
    double atol


cdef inline Tolerance default_tolerance() noexcept nogil:
    return Tolerance(1e-9, 0.0)


cdef inline double default_failure_probability() noexcept nogil:
    return 1e-6


cdef inline double loose_gap_share() noexcept nogil:
    """The gap allowed to an infimum that is not attained, relative to q0's largest coefficient."""
    return 1e-8


cdef inline double rounding_level(double terms) noexcept nogil:
    """The error allowed in a value of q whose terms, |x|'|A||x| + 2|b|'|x| + |c|, add up so.

    A gap under this level for q0 is closed, and a violation under it for q1 is feasible.
    """
    return 64 * DBL_EPSILON * terms


cdef inline double allowed_gap(Tolerance tolerance, double fun, double c0,
                               double terms0) noexcept nogil:
    """The largest fun - lower_bound that counts as closed. Adding to c0 does not loosen it."""
    return max(tolerance.atol + tolerance.rtol * min(fabs(fun), fabs(fun - c0)),
               rounding_level(terms0))


cdef inline double bound_of(double gamma, double lb, double ub) noexcept nogil:
    """The bound that a multiplier belongs to, such that gamma (q1 - bound) is finite at 0."""
    return ub if gamma > 0 else lb if gamma < 0 else 0.0


cdef inline double least_testable(double terms) noexcept nogil:
    """An eigenvalue under this could be the rounding error of a matrix with terms of this size."""
    return 16 * DBL_EPSILON * terms
