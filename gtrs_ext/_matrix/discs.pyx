"""Bounds on the eigenvalues of a symmetric matrix that need only its diagonal and its row sums.

Gershgorin's discs fail where a single row is long, as in an arrowhead matrix. But each eigenvalue
also lies in one of the ovals |z - a_ii| |z - a_jj| <= r_i r_j, for i != j (A. Brauer, Duke Math. J.
14, 1947). A point that only disc k holds can lie only in an oval of row k.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from gtrs_ext._core.simd cimport cloned

cdef double DISC_ERROR = 4 * DBL_EPSILON  # of |centre| + radius: the rounding of a disc's end
cdef double OVAL_ERROR = 2.0 ** -30  # of the same: far more than that of a long row's sum
# Of two radii: in this range neither they nor the squares beside them underflow or overflow.
cdef double LEAST_PRODUCT = 2.0 ** -900, LARGEST_NORM = 2.0 ** 400
cdef double OUTLYING = 16  # times the mean radius, that of a row for which the ovals are tried

cdef enum:
    CHAINS = 8  # of independent comparisons


cdef struct Survey:
    Interval ends
    double norm
    double total_radius


cdef cloned survey_discs(const double* centre, const double* radius, double weight, Py_ssize_t n,
                         Survey* out) noexcept nogil:
    """The discs have `weight` times these radii, and are widened by their rounding if that is 1."""
    cdef double[CHAINS] low, high, top, total
    cdef double size, reach, error = weight * DISC_ERROR
    cdef Py_ssize_t i = 0, j
    for j in range(CHAINS):
        low[j], high[j], top[j], total[j] = INFINITY, -INFINITY, 0, 0
    while i < n:
        for j in range(min(<Py_ssize_t>CHAINS, n - i)):
            reach = weight * radius[i + j]
            size = fabs(centre[i + j]) + reach
            low[j] = min(low[j], centre[i + j] - (reach + error * size))
            high[j] = max(high[j], centre[i + j] + (reach + error * size))
            top[j], total[j] = max(top[j], size), total[j] + reach
        i += CHAINS
    out[0] = Survey(Interval(INFINITY, -INFINITY), 0, 0)
    for j in range(CHAINS):
        out.ends = Interval(min(out.ends.lowest, low[j]), max(out.ends.highest, high[j]))
        out.norm, out.total_radius = max(out.norm, top[j]), out.total_radius + total[j]


cdef double lowest_oval(const double* centre, const double* radius, Py_ssize_t n,
                        Py_ssize_t k) noexcept nogil:
    """A lower bound on the eigenvalues, from the ovals of row k and the discs of the others."""
    cdef double bound = INFINITY, end, mean, product
    cdef double hub = centre[k] - OVAL_ERROR * (fabs(centre[k]) + radius[k])
    cdef Py_ssize_t j
    for j in range(n):
        end = centre[j] - (radius[j] + DISC_ERROR * (fabs(centre[j]) + radius[j]))
        bound = min(bound, end if j != k else hub)
    for j in range(n):
        product = (1 + OVAL_ERROR) * radius[k] * radius[j]
        if radius[j] > 0 and product < LEAST_PRODUCT:
            return -INFINITY
        if j != k and (hub - bound) * (centre[j] - bound) < product:  # the oval reaches lower
            mean = (hub + centre[j]) / 2
            end = mean - sqrt((hub - mean) * (hub - mean) + product)
            bound = min(bound, end - OVAL_ERROR * (fabs(hub) + fabs(centre[j]) + sqrt(product)))
    return bound


cdef Interval enclose(const double* centre, const double* radius, Py_ssize_t n,
                      double* norm) noexcept nogil:
    cdef Survey discs
    cdef Py_ssize_t k
    survey_discs(centre, radius, 1, n, &discs)
    norm[0] = discs.norm
    cdef double outlying = OUTLYING * discs.total_radius / n
    if outlying < discs.norm < LARGEST_NORM:
        for k in range(n):
            if radius[k] > outlying and centre[k] - radius[k] <= discs.ends.lowest + (
                    4 * DISC_ERROR * discs.norm):
                discs.ends.lowest = max(discs.ends.lowest, lowest_oval(centre, radius, n, k))
                break
    return discs.ends


cdef Interval extremes(const double* entries, Py_ssize_t n) noexcept nogil:
    cdef Survey points
    survey_discs(entries, entries, 0, n, &points)
    return points.ends
