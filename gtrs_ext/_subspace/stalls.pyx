"""Says why the subspace engine found no certificate."""

from libc.math cimport fabs

from gtrs_ext._matrix.pencil cimport Weights

# Relative to the matrix's terms, a Rayleigh quotient that is taken for 0. No claim rests on it.
cdef double SEEMS_ZERO = 1e-8

NO_FEASIBLE_POINT = ("No feasible point was found, and none could be ruled out: the bound seems to "
                     "be the extreme value of q1, or A1 is too ill-conditioned to tell.")
NO_INTERIOR = ("x is feasible, but no certificate was found: the bound seems to be the extreme "
               "value of q1, where no finite multiplier need exist.")
NULL_SLOPE = ("No certificate was found: q0 seems to slope along a null vector, by more than "
              "rounding explains, but by too little to prove it unbounded.")
SHARED_NULL = ("No certificate was found: A0 and A1 are both nearly 0 along some vector, and too "
               "ill-conditioned for it to be told from a null vector. A preconditioner may help.")
NOT_DEFINITE = ("No certificate was found: no A0 + gamma A1 near the multiplier is clearly "
                "definite. There may be a single multiplier, or rtol and atol may be too small.")
TOO_SLOW = ("The gap is still open after many times more iterations than variables: the problem is "
            "very ill-conditioned. A preconditioner may help, and a maxiter lets it go on.")
UNRESOLVED = ("No certificate was found: the problem seems too ill-conditioned for the tolerance, "
              "or to have no finite multiplier. A larger rtol or atol, or a preconditioner, "
              "may help.")


cdef bint seems_singular(Problem problem, Projection projection) noexcept nogil:
    return not projection.theta > SEEMS_ZERO * problem.pencil.norm(projection.weights)


cdef bint seems_shared_null(Problem problem, Projection projection) noexcept nogil:
    """Whether both terms of A(gamma) all but vanish along the lowest Ritz vector."""
    cdef Weights weights = projection.weights
    return seems_singular(problem, projection) and (
        fabs(weights.of1 * projection.form(1, projection.lowest))
        <= SEEMS_ZERO * problem.pencil.norm(weights))


cdef str cause_of_stall(Problem problem, Projection projection, bint out_of_steps, bint null_slope,
                        bint is_strict):
    if null_slope and projection.weights.of0:
        return NULL_SLOPE
    if out_of_steps:
        return TOO_SLOW
    if not projection.weights.of0:
        return NO_FEASIBLE_POINT if problem.control.best.x is None else NO_INTERIOR
    if not (is_strict and seems_singular(problem, projection)):
        return UNRESOLVED
    cdef double slope = fabs(projection.form(1, projection.lowest))
    return NOT_DEFINITE if slope > SEEMS_ZERO * problem.pencil.A1.norm else SHARED_NULL
