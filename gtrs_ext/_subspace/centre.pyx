"""Reviews a claim that leaves a wide gap to the rounding allowance.

A problem's centre is a point at which the gradients of both functions are least. If the minimisers
form an unbounded set and the origin is far from the centre, the iteration ends at one that is far
from it too, where rounding hides large errors. The dense engine has a `centre` module of its own.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from libc.math cimport fabs, isfinite, sqrt

from gtrs_ext._core.claims cimport OPTIMAL, STALLED, allowed_gap
from gtrs_ext._core.origin cimport is_distant_centre, is_material, is_unearned
from gtrs_ext._core.randomness cimport next_seed
from gtrs_ext._dense.posed cimport Posed, PosedValue
from gtrs_ext._linalg.products cimport OPAQUE
from gtrs_ext._linalg.vectors cimport max_norm

from gtrs_ext._dense.seminormal import MINIMISER, claim_minimiser

cdef double CENTRE_TOLERANCE = 1e-12  # LSQR's. A nearer centre would be lost in the data's rounding
cdef Py_ssize_t FEWEST_STEPS = 100  # of LSQR, which may also take as many as the solve did

FAR_FROM_CENTRE = ("No certificate was found: x is far from where both gradients are small, and "
                   "rounding there hides the answer. Moving the origin to the problem may help.")


cdef bint needs_review(Problem problem) noexcept:
    cdef double fun = problem.control.best.fun, gap = fabs(fun - problem.control.best.lower_bound)
    cdef bint is_compact = ((problem.pencil.A1.lowest > 0 and isfinite(problem.ub))
                            or (problem.pencil.A1.highest < 0 and isfinite(problem.lb)))
    if is_compact or isfinite(problem.q0.least) or problem.space.ranks != NULL:
        return False
    return (gap > allowed_gap(problem.control.tolerance(), fun, problem.q0.c, 0)
            and is_material(gap / max(problem.q0.A.coarseness, problem.q1.A.coarseness), fun,
                            problem.q0.c)
            and max_norm(problem.space, problem.b0) + max_norm(problem.space, problem.b1) > 0)


def find_centre(list curved, Control control):
    """The shortest z that minimises the sum of |Az + b|^2 / |A|^2 over these forms."""
    def products(vectors):
        control.poll()
        control.count_products(1)
        return [q.A.times(np.ascontiguousarray(v), control.workers) / q.A.norm
                for q, v in zip(curved, vectors)]

    count, n = len(curved), curved[0].A.n
    stack = LinearOperator((count * n, n), lambda v: np.concatenate(products([v] * count)),
                           lambda u: sum(products(np.split(u, count))), dtype=float)
    return lsqr(stack, np.concatenate([-q.b / q.A.norm for q in curved]), atol=CENTRE_TOLERANCE,
                btol=CENTRE_TOLERANCE, iter_lim=FEWEST_STEPS + control.nmatvec)[0]


cdef double own_size(list curved, Form q1, double lb, double ub, z) except -1:
    """About the distance from z to the stationary points of q0 and q1, and to the nearer bound."""
    cdef double size = 0, level = z @ (q1.A.times(z) + 2 * q1.b) + q1.c
    cdef double room = min(fabs(level - lb), fabs(level - ub))
    for q in curved:
        gradient = q.A.times(z) + q.b
        for other in curved:  # this drops the part on the shared null space, which no move changes
            size = max(size, abs(other.A.times(gradient)).max() / other.A.norm / q.A.norm)
    return max(size, sqrt(room / q1.A.norm) if q1.A.norm and isfinite(room) else 0.0)


cdef inline bint has_entries(Form q) noexcept:
    return q.A.layout.kind != OPAQUE and not q.squares


cdef bint solve_about(z, Posed q0, Posed q1, double lb, double ub, Control control,
                      solve) except -1:
    """Solve for the step from z, with the data there in twice the precision. True if concluded."""
    cdef PosedValue at0 = q0.at(z), at1 = q1.at(z)
    cdef Control run = Control(
        control.rtol, control.atol, control.spend_probability(),
        max(control.maxiter - control.nit, 1) if control.maxiter else 0, control.time_left, None,
        next_seed(&control.randomness, 0), control.workers)
    solve(Form(q0.form.A, at0.gradient, at0.excess(0)), Form(q1.form.A, at1.gradient, 0.0),
          -at1.excess(lb), -at1.excess(ub), run)
    step, _, bound, gamma = run.outcome()[:4]
    control.count_products(run.nmatvec)
    control.poll()
    if run.status != OPTIMAL or not q1.at(z + step).is_within(lb, ub):
        return False
    at0 = q0.at(z + step)
    return claim_minimiser(control, q0.form, at0.x, at0.excess(0), gamma, fabs(at0.excess(bound)),
                           at0.allowance, MINIMISER)


cdef int review_from_centre(Form q0, Form q1, double lb, double ub, Control control,
                            solve) except -1:
    cdef list curved = [q for q in (q0.private(), q1.private()) if q.A.norm > 0]
    cdef double bound = control.best.lower_bound, distance = 0, size = 0, reach
    message = control.message
    if not curved:
        return 0
    control.best.forget_bound()
    control.resume()
    with np.errstate(all="ignore"):
        z = find_centre(curved, control)
        distance, size = abs(z).max(), own_size(curved, q1, lb, ub, z)
    if is_distant_centre(distance, size) and has_entries(q0) and has_entries(q1):
        if solve_about(z, Posed(q0), Posed(q1), lb, ub, control, solve):
            return 0
        return control.conclude(STALLED, FAR_FROM_CENTRE)
    reach = sqrt(q0.A.n) * (distance + size)
    if is_unearned(fabs(control.best.fun - bound), max(q0.A.coarseness, q1.A.coarseness) * (
            reach * (q0.A.norm * reach + 2 * np.linalg.norm(q0.b)) + fabs(q0.c))):
        return control.conclude(STALLED, FAR_FROM_CENTRE)
    control.best.raise_bound(bound)
    return control.conclude(OPTIMAL, message)
