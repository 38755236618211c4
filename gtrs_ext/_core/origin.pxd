# When a problem is worth solving again about its centre, and what that costs in rounding.
#
# A problem's centre is a point at which the gradients of both functions are least.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from gtrs_ext._core.tolerances cimport rounding_level


cdef inline bint is_distant_centre(double distance, double size) noexcept nogil:
    """Whether solving a problem of this size about its centre gains five digits or more."""
    return 2.0 ** 8 * size < distance < INFINITY


cdef inline bint is_material(double gap, double fun, double c0) noexcept nogil:
    """Whether a gap shows in the first nine digits of the value."""
    return gap > 2.0 ** -30 * min(fabs(fun), fabs(fun - c0))


cdef inline bint is_unearned(double level, double terms_at_centre) noexcept nogil:
    """Whether a rounding level is owed to the length of x, and not to the problem's data."""
    return level > 2.0 ** 10 * rounding_level(terms_at_centre)


cdef inline double step_error(double terms) noexcept nogil:
    """The error of a lower bound proved about another origin, for a step with these terms.

    The slopes and bounds there were rounded, and so is the result.
    """
    return 2 * DBL_EPSILON * terms


cdef inline double faintest_curvature(double coarseness) noexcept nogil:
    """The relative curvature that a proof of infeasibility assumes along a null vector.

    A slope s there then lets q1 fall by s^2 over that. It is far under rounding, because such a
    slope also betrays lost digits: expanding about a distant t leaves s = eps |A||t|, and an error
    of eps |A||t|^2 = s^2 / (eps |A|) in c; and s may by chance be small.
    """
    cdef double precision = DBL_EPSILON * coarseness
    return precision * sqrt(precision)
