"""Bounds on the eigenvalues of a symmetric matrix that need only its diagonal and its row sums.

Gershgorin's discs fail where a single row is long, as in an arrowhead matrix. But each eigenvalue
also lies in one of the ovals |z - a_ii| |z - a_jj| <= r_i r_j, for i != j (A. Brauer, Duke Math. J.
14, 1947). A point that only disc k holds can lie only in an oval of row k.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isnan, sqrt

from gtrs_ext._core.simd cimport cloned

cdef double DISC_ERROR = 4 * DBL_EPSILON  # the error of a disc's end, relative to |centre| + radius
cdef double OVAL_ERROR = 2.0 ** -30  # the same for an oval: far over the error of a long row's sum
# The least product of two radii, and the largest norm, for which the ovals' squares stay in range.
cdef double LEAST_PRODUCT = 2.0 ** -900, LARGEST_NORM = 2.0 ** 400
cdef double OUTLYING = 16  # the ovals are tried for a row with this times the mean radius

cdef enum:
    CHAINS = 8  # the number of independent chains of comparisons


cdef cloned survey(const double* centre, const double* radius, double weight, Py_ssize_t n,
                   Enclosure* out, double* mean_radius) noexcept nogil:
    """The discs have `weight` times these radii, and are widened by their rounding if that is 1."""
    cdef double[CHAINS] low, high, total
    cdef double reach, error = weight * DISC_ERROR
    cdef Py_ssize_t i = 0, j
    for j in range(CHAINS):
        low[j], high[j], total[j] = INFINITY, -INFINITY, 0
    while i < n:
        for j in range(min(<Py_ssize_t>CHAINS, n - i)):
            reach = weight * radius[i + j]
            reach += error * (fabs(centre[i + j]) + reach)  # a NaN in either reaches the total
            low[j] = min(low[j], centre[i + j] - reach)
            high[j] = max(high[j], centre[i + j] + reach)
            total[j] += reach
        i += CHAINS
    out[0], mean_radius[0] = Enclosure(INFINITY, -INFINITY, NAN), 0
    for j in range(CHAINS):
        out.lowest, out.highest = min(out.lowest, low[j]), max(out.highest, high[j])
        mean_radius[0] += total[j] / n
    if not isnan(mean_radius[0]):
        out.norm = max(-out.lowest, out.highest)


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


cdef Enclosure enclose(const double* centre, const double* radius, Py_ssize_t n) noexcept nogil:
    cdef Enclosure discs
    cdef double mean_radius
    cdef Py_ssize_t k
    survey(centre, radius if radius else centre, radius != NULL, n, &discs, &mean_radius)
    if radius and OUTLYING * mean_radius < discs.norm < LARGEST_NORM:
        for k in range(n):
            if radius[k] > OUTLYING * mean_radius and centre[k] - radius[k] <= discs.lowest + (
                    4 * DISC_ERROR * discs.norm):
                discs.lowest = max(discs.lowest, lowest_oval(centre, radius, n, k))
                break
    return discs
