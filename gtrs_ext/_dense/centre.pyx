"""A problem's centre: a point at which the gradients of both functions are least.

It moves with the problem, so it shows whether the origin is far away. That matters where the
minimisers form an unbounded set. Its members near the origin then lie where the gradients are
large, and merely rounding such a point changes q0 and q1 by a great deal.
"""

from libc.math cimport fabs, isfinite, round, sqrt

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.tolerances cimport bound_of
from gtrs_ext._core.origin cimport is_distant_centre
from gtrs_ext._dense.problem cimport Value, clip, curvature, evaluate_gradient, noise, unless_noise
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._linalg.roots cimport nearest_root
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, copy, dot, exponent_of, fill, max_abs, product, rescale,
    shifted,
)

# This ridge, relative to the normal equations, keeps rounding from moving z along a null space.
cdef double RIDGE = 2.0 ** -36
cdef int STEPS = 4  # steps of refinement, which take the ridge's effect out again
cdef double LEAST_SLOPE = 2.0 ** -36  # a slope under this share of its terms may be rounding
cdef int KEPT_BITS = 26  # z is cut to these bits, so data of few digits is expanded exactly


cdef inline double size_of(const ScaledProblem* p, const double* A) noexcept nogil:
    return max_abs(p.n if p.diagonal else p.n * p.n, A)


cdef inline const Coefficients* function(const ScaledProblem* p, int k) noexcept nogil:
    return &p.q1 if k else &p.q0


cdef void centre_diagonal(const ScaledProblem* p, double* z, double* slope) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(p.n):
        if p.q1.A[i] != 0:
            z[i] = -p.q1.b[i] / p.q1.A[i]
        elif p.q0.A[i] != 0:
            z[i] = -p.q0.b[i] / p.q0.A[i]
        else:
            slope[i] = p.q1.b[i]


cdef void centre_dense(const ScaledProblem* p, double* z, double* slope,
                       Arena spare) noexcept nogil:
    """Minimise the sum of |A z + b|^2 / |A|^2 over both functions."""
    cdef Py_ssize_t i, n = p.n
    cdef double* normal = take(&spare, n * n)
    cdef double* square = take(&spare, n * n)
    cdef double* gradient = take(&spare, n)
    cdef double* image = take(&spare, n)
    cdef double* step = take(&spare, n)
    cdef double[2] weights
    cdef double size
    cdef int k, _
    fill(n * n, 0, normal)
    for k in range(2):
        size = size_of(p, function(p, k).A)
        weights[k] = 1 / (size * size) if size else 0.0
        product(n, n, n, function(p, k).A, function(p, k).A, square)
        add_multiple(n * n, weights[k], square, normal)
    cdef double ridge = RIDGE * max(max_abs(n * n, normal), 1.0)
    for i in range(n):
        normal[i * n + i] += ridge
    if cholesky(n, normal) < n:
        return
    for _ in range(STEPS):
        fill(n, 0, step)
        for k in range(2):
            evaluate_gradient(p, function(p, k).A, function(p, k).b, z, gradient, spare)
            evaluate_gradient(p, function(p, k).A, NULL, gradient, image, spare)
            add_multiple(n, weights[k], image, step)
        cholesky_solve(n, n, normal, step)
        add_multiple(n, -1, step, z)
    copy(n, gradient, slope)
    for _ in range(STEPS):  # inverse iteration keeps only the part on the null space
        cholesky_solve(n, n, normal, slope)
        rescale(n, ridge, slope, slope)
    if not max_abs(n, slope) > LEAST_SLOPE * (
            size_of(p, p.q1.A) * max_abs(n, z) + max_abs(n, p.q1.b)):
        fill(n, 0, slope)


cdef double curved_part(const ScaledProblem* p, const double* g, Arena spare) noexcept nogil:
    """About the size of g without its part on the shared null space, which no move changes."""
    cdef double* image = take(&spare, p.n)
    cdef double part = 0, size
    cdef int k
    for k in range(2):
        size = size_of(p, function(p, k).A)
        evaluate_gradient(p, function(p, k).A, NULL, g, image, spare)
        part = max(part, max_abs(p.n, image) / size if size else 0.0)
    return part


cdef double terms_within(const ScaledProblem* p, const Coefficients* q,
                         double reach) noexcept nogil:
    return p.n * reach * (size_of(p, q.A) * reach + 2 * max_abs(p.n, q.b)) + fabs(q.c)


cdef Extent find_centre(const ScaledProblem* p, double gamma, double* z,
                        Arena spare) noexcept nogil:
    cdef Py_ssize_t i, n = p.n
    cdef double* gradient = take(&spare, n)
    cdef double* slope = take(&spare, n)  # of q1, on the null space that A0 and A1 share
    cdef double size, level = 0, target, room, step
    cdef Value bend
    cdef int k, e
    fill(n, 0, z)
    fill(n, 0, slope)
    if p.diagonal:
        centre_diagonal(p, z, slope)
    else:
        centre_dense(p, z, slope, spare)
    cdef Extent extent = Extent(max_abs(n, z), 0, 0, 0, 0)
    for k in range(2):
        level = evaluate_gradient(p, function(p, k).A, function(p, k).b, z, gradient, spare).value
        size = size_of(p, function(p, k).A)
        if size:
            extent.spread = max(extent.spread, curved_part(p, gradient, spare) / size)
    level += p.q1.c
    extent.size = extent.spread
    if max_abs(n, slope) > 0:
        target = bound_of(gamma, p.lb, p.ub) if fabs(gamma) > 0 else clip(level, p.lb, p.ub)
        bend = curvature(p, p.q1.A, slope, spare)  # the direction may be only nearly null
        step = nearest_root(unless_noise(bend.value, noise(p) * bend.terms),
                            dot(n, slope, gradient), level - target)
        if isfinite(step):
            add_multiple(n, step, slope, z)
    elif size and (isfinite(p.lb) or isfinite(p.ub)):
        room = (fabs(level - bound_of(gamma, p.lb, p.ub)) if fabs(gamma) > 0 else
                min(fabs(level - p.lb), fabs(level - p.ub)))
        extent.size = max(extent.size, sqrt(room / size))
    extent.terms0 = terms_within(p, &p.q0, max_abs(n, z) + extent.size)
    extent.terms1 = terms_within(p, &p.q1, extent.distance + extent.size)
    for i in range(n if is_distant_centre(extent.distance, extent.size) else 0):
        e = exponent_of(z[i] if p.diagonal else extent.distance) - KEPT_BITS
        z[i] = shifted(round(shifted(z[i], -e)), e)
    return extent
