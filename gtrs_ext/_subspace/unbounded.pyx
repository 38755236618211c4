"""Proves a large problem unbounded: from a projection of it, or along a null vector."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt
from libc.string cimport memset

from gtrs_ext._core.evidence cimport CURVE, RAY, Kind
from gtrs_ext._core.tolerances cimport bound_of, rounding_level
from gtrs_ext._iterative.function cimport Function
from gtrs_ext._iterative.problem cimport Point, point_in
from gtrs_ext._linalg.vectors cimport (
    Space, Vectors, array_of, combine, combine_dot, copy, dot, entries, max_norm, new_array,
)
from gtrs_ext._matrix.pencil cimport Pencil
from gtrs_ext._subspace.projection cimport Projection

# A slope along a computed null vector is surely not 0 from this times the root of the precision on,
# relative to its terms. An eigenvalue of M'M at rounding level goes with smaller ones in M'y.
cdef double DOUBT = 4


cdef struct RaySigns:  # the signs of a function along a ray from x, or 0 where rounding hides them
    int curvature
    int slope
    bint is_flat  # A d is 0 to rounding
    bint is_level  # and so is the slope


cdef double projection_error(Problem problem, Weights weights) noexcept nogil:
    """A bound on the rounding error in V'AV, for the combination and a few orthonormal columns."""
    return 256 * DBL_EPSILON * problem.pencil.noise(weights)


cdef bint may_be_unbounded(Problem problem) noexcept nogil:
    return not (problem.control.evidence.findings.lower_bound > -INFINITY
                or (problem.pencil.A1.lowest > 0 and isfinite(problem.ub))
                or (problem.pencil.A1.highest < 0 and isfinite(problem.lb)))


cdef int sign_beyond(double value, double doubt) noexcept:
    return (value > doubt) - (value < -doubt)


cdef RaySigns along(Function function, double noise, double blur, const Point* x, const double* g,
                    const double* d) except *:
    """`noise` is that of the function's matrix, and g half of its gradient at x.

    A sign counts only beyond a precision that is `blur` times coarser than the function's own.
    """
    cdef Space space = function.pencil.space
    work = new_array(3 * space.n)
    cdef double* image = entries(work)
    cdef double curvature, error, square = dot(space, d, d)
    function.pencil.count()
    function.curve(d, image, &curvature, &error, image + space.n)
    cdef double slope = dot(space, d, g)
    cdef double terms = sqrt(square) * (sqrt(dot(space, g, g)) + noise * sqrt(x.square))
    cdef RaySigns signs
    signs.curvature = sign_beyond(curvature, blur * max(error, rounding_level(noise * square)))
    signs.slope = sign_beyond(
        slope, DOUBT * sqrt(blur * DBL_EPSILON * function.form.A.coarseness) * terms)
    signs.is_flat = (fabs(curvature) <= error
                     and dot(space, image, image) <= rounding_level(4 * noise) ** 2 * square)
    signs.is_level = fabs(slope) <= rounding_level(terms)
    return signs


cdef int is_ray(Problem problem, const Point* x, const double* d) except -1:
    """Along d, q0 must clearly fall, and q1 move clearly away from each bound or not at all."""
    cdef Pencil pencil = problem.pencil
    cdef RaySigns q1 = along(problem.function1, pencil.noise(Weights(0, 1)), 1, x, x.g1, d)
    cdef int way = q1.curvature or (q1.slope if q1.is_flat else 0)
    # A change in q1 that its coarser precision hides could pay for as much in q0.
    cdef double blur = 1 if q1.curvature else max(pencil.A1.coarseness / pencil.A0.coarseness, 1.0)
    cdef RaySigns q0 = along(problem.function0, pencil.noise(Weights(1, 0)), blur, x, x.g0, d)
    if not (q0.curvature < 0 or (q0.is_flat and q0.slope < 0)):
        return False
    if way == 0:
        return (q1.is_flat and q1.is_level) or not (isfinite(problem.lb) or isfinite(problem.ub))
    return not isfinite(bound_of(way, problem.lb, problem.ub))


cdef int normalise(Space space, direction) except -1:
    """Scale to a largest entry of 1, and zero the entries that are only rounding."""
    direction /= max_norm(space, entries(direction))
    direction[abs(direction) < rounding_level(1)] = 0
    return 0


cdef int report(Problem problem, const Point* x, direction, Kind kind) except -1:
    problem.control.evidence.replace(array_of(x.x, problem.space.n), x.q0.value, NAN, direction)
    problem.control.evidence.reading = problem.reading(x)
    problem.control.report(kind)
    return True


cdef int find_fall(Basis basis) except -1:
    """Report if the projection stays unbounded on fresh products. The iterate does not move."""
    cdef Problem problem = basis.problem
    cdef Projection projection = basis.projection
    if problem.pencil.norm(Weights(1, 1)) == 0:  # no curvature to stand clear of rounding
        return False
    if not may_be_unbounded(problem):
        return False
    basis.remultiply()
    if not projection.stays_unbounded(problem.lb, problem.ub,
                                      projection_error(problem, Weights(1, 0)),
                                      projection_error(problem, Weights(0, 1))):
        return False
    cdef Vectors vectors = Vectors(problem.space.n, 3)
    cdef Point x = point_in(vectors, 0)
    basis.expand(projection.step, x.x)
    combine(problem.space, 1, x.x, 1, basis.point.x, x.x)
    if not problem.move_to_bound(&x, 0):
        return False
    if not projection.has_ray:
        return report(problem, &x, None, CURVE)
    direction = new_array(problem.space.n)
    basis.expand(projection.ray, entries(direction))
    normalise(problem.space, direction)
    return report(problem, &x, direction if is_ray(problem, &x, entries(direction)) else None,
                  CURVE)


cdef int find_base(Problem problem, const double* iterate, const double* d, Point* x) except -1:
    """Make x a short feasible point: the origin, or the iterate without its part along d."""
    cdef Space space = problem.space
    cdef double part = dot(space, iterate, d) / dot(space, d, d)
    memset(x.x, 0, space.n * sizeof(double))
    if problem.move_to_bound(x, 0):
        return True
    for share in (part, 0):
        combine(space, 1, iterate, -share, d, x.x)
        if problem.move_to_bound(x, 0):
            return True
    return False


cdef int find_null_ray(NullSpace null_space, const double* iterate, double gamma,
                       Matrix preconditioner, Py_ssize_t limit, direction) except -1:
    """Report if q0 falls linearly along a null vector of A(gamma) that stays feasible.

    Returns a NullRay. Unless that is NO_SLOPE, the array `direction` holds a null vector,
    which may have come out as 0 or NaN.
    """
    cdef Problem problem = null_space.problem
    cdef Space space = problem.space
    cdef Weights weights = Weights(1, gamma)
    cdef Vectors vectors = Vectors(space.n, 4)
    cdef Point x = point_in(vectors, 0)
    cdef double* rising = vectors.at(3)
    cdef double* d = entries(direction)
    if not (may_be_unbounded(problem)
            and combine_dot(space, -1, problem.b0, -gamma, problem.b1, d, d) > 0
            and null_space.project(weights, preconditioner, d, limit)):
        return NO_SLOPE
    if dot(space, d, problem.b0) + gamma * dot(space, d, problem.b1) > 0:
        direction *= -1  # the projection is oblique, and a small slope does not keep its sign
    normalise(problem.space, direction)
    if not find_base(problem, iterate, d, &x):
        return UNPROVED_SLOPE
    problem.offer(&x, NAN)
    if is_ray(problem, &x, d):
        report(problem, &x, direction, RAY)
        return REPORTED
    # q1 may be linear on the null space too. Then go along its level sets.
    copy(space, x.g1, rising)
    if not (max_norm(space, rising) > 0
            and null_space.project(weights, preconditioner, rising, limit)):
        return UNPROVED_SLOPE
    combine(space, 1, d, -dot(space, d, x.g1) / dot(space, rising, x.g1), rising, d)
    if not 0 < max_norm(space, d) < INFINITY:
        return UNPROVED_SLOPE
    normalise(problem.space, direction)
    return REPORTED if is_ray(problem, &x, d) and report(problem, &x, direction, RAY) else (
        UNPROVED_SLOPE)
