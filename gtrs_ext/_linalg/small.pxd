# Dense linear algebra on row-major arrays. A basis is stored a vector a row.
#
# These kernels are inlined for short vectors, and take the length first. Their namesakes in
# vectors.pxd are for long ones: those are threaded, compensate their sums, and propagate NaN.

from libc.float cimport DBL_MAX_EXP, DBL_MIN_EXP
from libc.math cimport fabs, frexp, ldexp
from libc.stdint cimport uint64_t
from libc.string cimport memcpy


cdef enum:
    # Up to this order the loops here beat LAPACK, whose calls take locks and may start threads.
    SMALL_ORDER = 80


# Leaves L with M = LL' in the lower triangle of M. Returns n, or the index of the first pivot
# that is not positive and finite; the factor of the block before it is then valid.
cdef Py_ssize_t cholesky(Py_ssize_t n, double* M) noexcept nogil
# v <- (LL')^-1 v for the leading k by k block of the factor.
cdef void cholesky_solve(Py_ssize_t n, Py_ssize_t k, const double* L, double* v) noexcept nogil
# L <- L^-1, with zeros above the diagonal.
cdef void invert_factor(Py_ssize_t n, double* L) noexcept nogil

# Overwrites the symmetric M with its eigenvectors, a row each, for ascending `values`. False if
# the iteration fails. `work` holds eigh_work(n) doubles.
cdef bint eigh(Py_ssize_t n, double* M, double* values, double* work) noexcept nogil

# C = AB for A of m by k and B of k by n.
cdef void product(Py_ssize_t m, Py_ssize_t k, Py_ssize_t n, const double* A, const double* B,
                  double* C) noexcept nogil
# C = WAW' for W of k by n. `work` holds 2kn doubles.
cdef void project(Py_ssize_t k, Py_ssize_t n, const double* W, const double* A, double* C,
                  double* work) noexcept nogil

# Overwrites the m vectors of length n in V, which has room for n, with an orthonormal basis whose
# first vectors span them up to `noise`. Returns that rank. `work` holds basis_work(m, n) doubles.
cdef Py_ssize_t complete_basis(Py_ssize_t m, Py_ssize_t n, double* V, double noise,
                               double* work) noexcept nogil


cdef inline Py_ssize_t eigh_work(Py_ssize_t n) noexcept nogil:
    return 2 * n if n <= SMALL_ORDER else 2 * n * n + 12 * n + 4


cdef inline Py_ssize_t basis_work(Py_ssize_t m, Py_ssize_t n) noexcept nogil:
    return 8 * (m + n)


cdef inline double dot(Py_ssize_t n, const double* u, const double* v) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n):
        total += u[i] * v[i]
    return total


cdef inline void add_multiple(Py_ssize_t n, double factor, const double* u,
                              double* v) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        v[i] += factor * u[i]


cdef inline void rescale(Py_ssize_t n, double factor, const double* u, double* v) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        v[i] = factor * u[i]


cdef inline void fill(Py_ssize_t n, double value, double* v) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        v[i] = value


cdef inline void copy(Py_ssize_t n, const double* u, double* v) noexcept nogil:
    memcpy(v, u, n * sizeof(double))


cdef inline double max_abs(Py_ssize_t n, const double* v) noexcept nogil:
    """max |v_i|, in four independent chains. A NaN is passed over."""
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t i
    for i in range(n // 4):
        a, b = max(a, fabs(v[4 * i])), max(b, fabs(v[4 * i + 1]))
        c, d = max(c, fabs(v[4 * i + 2])), max(d, fabs(v[4 * i + 3]))
    for i in range(n - n % 4, n):
        a = max(a, fabs(v[i]))
    return max(max(a, b), max(c, d))


cdef inline void coordinates(Py_ssize_t k, Py_ssize_t n, const double* W, const double* g,
                             double* out) noexcept nogil:
    """out = Wg."""
    cdef Py_ssize_t i
    for i in range(k):
        out[i] = dot(n, W + i * n, g)


cdef inline void from_coordinates(Py_ssize_t k, Py_ssize_t n, const double* W, const double* y,
                                  double* out) noexcept nogil:
    """out = W'y."""
    cdef Py_ssize_t i
    fill(n, 0, out)
    for i in range(k):
        add_multiple(n, y[i], W + i * n, out)


cdef inline int exponent_of(double value) noexcept nogil:
    """The e with 2^(e - 1) <= |value| < 2^e, and 0 for 0."""
    cdef uint64_t bits
    cdef int e
    memcpy(&bits, &value, sizeof(double))
    e = (bits >> 52) & 0x7ff
    if e != 0:
        return e - 1022
    frexp(value, &e)
    return e


cdef inline double shifted(double value, int e) noexcept nogil:
    """value * 2^e."""
    cdef uint64_t bits = <uint64_t>(e + 1023) << 52
    cdef double power
    if not DBL_MIN_EXP <= e < DBL_MAX_EXP:
        return ldexp(value, e)
    memcpy(&power, &bits, sizeof(double))
    return value * power
