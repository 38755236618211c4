# The rule by which every claim is made, for single solves, batches, api.pxd and MPI alike.
# docs/promise.md states it as a promise.

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, isnan, sqrt

from gtrs_ext._core.evidence cimport (
    CURVE, EMPTY, INFIMUM, LONG_POINT, MINIMUM, NOTHING, OVERFLOW, RAY, Cause, Findings, Reading,
)
from gtrs_ext._core.status cimport INFEASIBLE, OPTIMAL, STALLED, UNBOUNDED, Status
from gtrs_ext._core.tolerances cimport Tolerance, allowed_gap, rounding_level


cdef struct Standard:  # what a claim is held to
    Tolerance tolerance
    double c0  # q0(0)
    double constants1  # the size of q1(0) and of the nearer bound
    double coarseness0  # the precision of q0's products, as a multiple of a double's
    double coarseness1
    double misfit_bound  # the size of the nearer bound if q1 is only squares, and else 0


cdef struct Verdict:
    Status status
    Cause cause  # of a stall
    double allowance  # the rounding allowance if it alone closes the gap, and else 0
    bint needs_scale  # the reading lacks the problem's scale: measure that, and ask again


cdef inline double constants_of(double c1, double lb, double ub) noexcept nogil:
    cdef double bound = min(fabs(lb), fabs(ub))
    return fabs(c1) + (bound if isfinite(bound) else 0.0)


cdef inline double visible_share(double coarseness) noexcept nogil:
    """The relative error that shows in a value's first six digits, or two in single precision."""
    return 2.0 ** -20 * sqrt(coarseness)


cdef inline Verdict stall(Cause cause) noexcept nogil:
    return Verdict(STALLED, cause, 0, False)


cdef inline Verdict too_long(double scale) noexcept nogil:
    """The stall for an allowance that would do, but is large only because x is large."""
    return Verdict(STALLED, LONG_POINT, 0, isnan(scale))


cdef inline bint is_invisible(double violation, double scale,
                              const Standard* standard) noexcept nogil:
    """Whether a violation is negligible beside terms of size `scale`.

    A bound on a misfit may be far smaller than the terms. A violation that shows in the bound's
    first two digits must be within the rounding of the residuals at a point of moderate length.
    """
    cdef double bound = standard.misfit_bound
    cdef double error = 2.0 ** 14 * rounding_level(standard.coarseness1) * sqrt(scale)
    if violation > 2.0 ** -7 * bound > 0 and not violation <= error * (2 * sqrt(bound) + error):
        return False
    return violation <= visible_share(standard.coarseness1) * scale


cdef inline bint is_visibly_infeasible(const Reading* at, const Standard* standard) noexcept nogil:
    """Whether the violation shows at the problem's own scale."""
    return not (is_invisible(at.violation, standard.constants1, standard)
                or is_invisible(at.violation, at.scale1, standard))


cdef inline Verdict judge_gap(const Findings* found, const Reading* at,
                              const Standard* standard) noexcept nogil:
    """Judge a feasible point. A value under the lower bound comes from violating the constraint."""
    cdef double width = max(fabs(at.fun - found.lower_bound) - DBL_EPSILON * fabs(at.fun),
                            found.doubt)
    if width <= max(allowed_gap(standard.tolerance, at.fun, standard.c0, 0),
                    found.loose_gap if found.kind == INFIMUM else 0.0):
        return Verdict(OPTIMAL, found.cause, 0, False)

    # An error in q1 costs |gamma| times as much in q0. That cost is allowed for if q1 has the
    # coarser precision. Otherwise it is capped, as a lift is, so that four digits of the value
    # stay right; beside an operator in single precision, the cap is 3% of the value.
    cdef double coarseness = max(standard.coarseness0, standard.coarseness1)
    cdef double size = min(fabs(at.fun), fabs(at.fun - standard.c0))
    cdef double four_digits = min(2.0 ** 7 * visible_share(coarseness), 2.0 ** -5) * size
    cdef double cost = fabs(found.multiplier) * at.allowance1 if at.allowance1 else 0.0
    cdef double coarser = (coarseness / standard.coarseness0 - 1) * at.allowance0
    cdef double allowance = at.allowance0 + max(min(cost, coarser),
                                                min(max(cost, found.lift), four_digits))
    if not width <= allowance < INFINITY:
        return stall(found.cause)

    # An allowance far beyond that at the problem's own scale comes from the length of x. The gap
    # must then leave four digits of the value; or nine, if x may have drifted along a null vector.
    cdef double own = coarseness * rounding_level(at.scale0)
    cdef double harmless = 2.0 ** -30 * coarseness * size if found.may_drift else four_digits
    if not (found.is_definite or found.kind == INFIMUM or width <= min(harmless, four_digits)
            or width <= own or at.allowance0 <= 2.0 ** 14 * own):
        return too_long(at.scale0)
    return Verdict(OPTIMAL, found.cause, allowance, False)


cdef inline Verdict judge(const Findings* found, const Reading* at,
                          const Standard* standard) noexcept nogil:
    """`at` is the reading of x, or for EMPTY of the witness."""
    if found.kind == EMPTY and found.margin > 0 and at.violation > 0:
        return Verdict(INFEASIBLE, found.cause, 0, False)
    if found.kind == EMPTY or found.kind == NOTHING:
        return stall(found.cause)
    if not isfinite(at.fun):
        return stall(OVERFLOW)
    if not at.violation <= at.allowance1:
        return stall(found.cause)
    if found.kind != INFIMUM and is_visibly_infeasible(at, standard):
        return too_long(at.scale1)
    if found.kind == MINIMUM or found.kind == INFIMUM:
        return judge_gap(found, at, standard)
    if (found.kind == RAY or found.kind == CURVE) and found.lower_bound == -INFINITY:
        return Verdict(UNBOUNDED, found.cause, 0, False)
    return stall(found.cause)


cdef inline double stated_bound(Status status, double fun, double lower_bound) noexcept nogil:
    """The lower bound as a result with this status gives it."""
    return INFINITY if status == INFEASIBLE else min(lower_bound, fun)
