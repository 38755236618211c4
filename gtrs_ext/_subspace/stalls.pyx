"""Says why the subspace engine found no certificate."""

from libc.math cimport fabs

from gtrs_ext._core.evidence cimport (
    ILL_CONDITIONED, NO_FEASIBLE_POINT, NO_INTERIOR, NOT_DEFINITE, OBJECTIVE_SLOPES, OUT_OF_STEPS,
    SHARED_NULL_VECTOR,
)
from gtrs_ext._matrix.pencil cimport Weights

# Relative to the matrix's terms, a Rayleigh quotient that is taken for 0. No claim rests on it.
cdef double SEEMS_ZERO = 1e-8


cdef bint seems_singular(Problem problem, Projection projection) noexcept nogil:
    return not projection.theta > SEEMS_ZERO * problem.pencil.norm(projection.weights)


cdef bint seems_shared_null(Problem problem, Projection projection) noexcept nogil:
    """Whether both terms of A(gamma) all but vanish along the lowest Ritz vector."""
    cdef Weights weights = projection.weights
    return seems_singular(problem, projection) and (
        fabs(weights.of1 * projection.form(1, projection.lowest))
        <= SEEMS_ZERO * problem.pencil.norm(weights))


cdef Cause cause_of_stall(Problem problem, Projection projection, bint out_of_steps,
                          bint null_slope, bint is_strict) noexcept:
    if null_slope and projection.weights.of0:
        return OBJECTIVE_SLOPES
    if out_of_steps:
        return OUT_OF_STEPS
    if not projection.weights.of0:
        return NO_FEASIBLE_POINT if problem.control.evidence.x is None else NO_INTERIOR
    if not (is_strict and seems_singular(problem, projection)):
        return ILL_CONDITIONED
    cdef double slope = fabs(projection.form(1, projection.lowest))
    return NOT_DEFINITE if slope > SEEMS_ZERO * problem.pencil.A1.norm else SHARED_NULL_VECTOR
