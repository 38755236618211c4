"""Proves a large problem unbounded from a projection of it that is unbounded beyond rounding."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite

from gtrs_ext._core.claims cimport UNBOUNDED, rounding_level
from gtrs_ext._iterative.problem cimport Point, point_in
from gtrs_ext._subspace.projection cimport Projection
from gtrs_ext._linalg.vectors cimport Vectors, abs_dot, combine, dot, entries, largest, new_array

WITH_RAY = "q0 falls without bound along x + t * direction, which is feasible for large t."
WITHOUT_RAY = "q0 is unbounded below on the feasible set, along a curve in a small subspace."


cdef double projection_error(Problem problem, Weights weights) noexcept nogil:
    """A bound on the rounding error in V'AV, for the combination and a few orthonormal columns."""
    return 256 * DBL_EPSILON * problem.pencil.norm(weights)


cdef int is_ray(Problem problem, const Point* x, const double* d, Vectors scratch) except -1:
    """Along d, q1 must clearly curve away from each bound, or be flat and not slope towards it."""
    problem.pencil.pair(d, scratch.at(0), scratch.at(1))
    cdef double square = dot(problem.space, d, d)
    cdef double curvature = dot(problem.space, d, scratch.at(1))
    cdef double slope = dot(problem.space, d, x.g1)
    cdef double clear = rounding_level(problem.pencil.A1.norm * square)
    cdef double level = rounding_level(abs_dot(problem.space, d, x.g1))
    cdef bint flat = fabs(curvature) <= rounding_level(abs_dot(problem.space, d, scratch.at(1)))
    if isfinite(problem.ub) and not (curvature < -clear or (flat and slope <= level)):
        return False
    if isfinite(problem.lb) and not (curvature > clear or (flat and slope >= -level)):
        return False
    curvature, slope = dot(problem.space, d, scratch.at(0)), dot(problem.space, d, x.g0)
    if problem.pencil.A0.norm == 0:
        return slope < -rounding_level(abs_dot(problem.space, d, x.g0))
    return curvature < -rounding_level(problem.pencil.A0.norm * square)


cdef int claim_unbounded(Basis basis) except -1:
    """Conclude if the projection stays unbounded on fresh products. The iterate does not move."""
    cdef Problem problem = basis.problem
    cdef Projection projection = basis.projection
    if problem.pencil.norm(Weights(1, 1)) == 0:  # no curvature to stand clear of rounding
        return False
    if problem.control.lower_bound > -INFINITY:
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
    if not problem.settle(&x, 0):
        return False
    if projection.has_ray:
        direction = new_array(problem.space.n)
        basis.expand(projection.ray, entries(direction))
        direction /= largest(entries(direction), problem.space.n)
        if is_ray(problem, &x, entries(direction), problem.scratch):
            problem.control.direction = direction
    problem.control.fun = INFINITY  # the ray starts from this point, not from the best one
    problem.offer(&x, NAN)
    problem.control.conclude(UNBOUNDED,
                             WITHOUT_RAY if problem.control.direction is None else WITH_RAY)
    return True
