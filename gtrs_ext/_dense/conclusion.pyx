"""The claim for a minimiser that was proved on the posed forms, and the dense engine's messages."""

from libc.math cimport INFINITY, isfinite

from gtrs_ext._core.claims cimport OPTIMAL, allowed_gap, loose_gap_share
from gtrs_ext._core.origin cimport faintest_curvature
from gtrs_ext._dense.message cimport (
    above_ub, by_allowance, doubtful_infeasibility, eliminated, falling, minimiser, not_attained,
    too_degenerate, under_lb,
)

MINIMISER = minimiser().decode()
ELIMINATED = eliminated().decode()
NOT_ATTAINED = not_attained().decode()
FALLING = falling().decode()
ABOVE_UB = above_ub().decode()
UNDER_LB = under_lb().decode()
DOUBTFUL_INFEASIBILITY = doubtful_infeasibility().decode()
TOO_DEGENERATE = too_degenerate().decode()
BY_ALLOWANCE = by_allowance().decode()
LOOSE_GAP_SHARE = loose_gap_share()


def fall_along_null(slopes, double coarseness):
    """How far q1 may fall by slopes along null vectors, each scaled to have terms of 1."""
    return float(slopes @ slopes) / faintest_curvature(coarseness)


cpdef double tolerated_gap(Control control, Form q0, double fun) noexcept:
    """The gap that `rtol` and `atol` allow."""
    return allowed_gap(control.tolerance(), fun, q0.c, 0)


cpdef bint claim_minimiser(Control control, Form q0, x, double fun, double gamma, double gap,
                           double allowance, str message) except -1:
    """Conclude that a feasible x is optimal, unless its gap is open."""
    cdef double rtol = control.tolerance().rtol, height = fun - q0.least
    cdef bint is_exact_fit = isfinite(height) and height <= rtol * rtol * (q0.c - q0.least)
    gap = max(gap if gap < height else height, 0.0)
    if not (is_exact_fit or gap <= tolerated_gap(control, q0, fun)):
        if not gap <= allowance < INFINITY:
            return False
        message += BY_ALLOWANCE % (allowance * control.units.q0)
    control.best.replace(x, fun, gamma)
    control.best.raise_bound(max(fun - gap, q0.least))
    control.conclude_in_one_step(OPTIMAL, message)
    return True
