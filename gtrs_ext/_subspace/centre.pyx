"""Reviews a minimum that leaves a wide gap, or a wide violation, to the rounding allowance.

A problem's centre is a point at which the gradients of both functions are least. If the minimisers
form an unbounded set and the origin is far from the centre, the iteration ends at one that is far
from it too, where rounding hides large errors. The dense engine has a `centre` module of its own.
"""

import numpy as np
from scipy.linalg.blas import dnrm2
from scipy.sparse.linalg import LinearOperator, lsqr

from libc.math cimport fabs, isfinite, sqrt

from gtrs_ext._core.evidence cimport DISTANT_ORIGIN, MINIMUM, Evidence
from gtrs_ext._core.origin cimport is_distant_centre, is_material, is_unearned, step_error
from gtrs_ext._core.randomness cimport next_seed
from gtrs_ext._core.tolerances cimport allowed_gap, rounding_level
from gtrs_ext._gate.gate cimport present_minimum
from gtrs_ext._gate.posed cimport Posed, PosedValue
from gtrs_ext._gate.rule cimport visible_share
from gtrs_ext._linalg.products cimport OPAQUE
from gtrs_ext._linalg.vectors cimport Space, dot, entries, max_norm

cdef double CENTRE_TOLERANCE = 1e-12  # LSQR's. A nearer centre would be lost in the data's rounding
cdef double LONGEST = 2.0 ** 500  # a length under this has a square that stays in range
cdef Py_ssize_t FEWEST_STEPS = 100  # LSQR may take this many steps, plus as many as the solve did


cdef inline bint has_entries(Form q) noexcept:
    return q.A.layout.kind != OPAQUE and not q.squares


cdef double terms_within(Form q, double reach) except -1:
    """A bound on those of q at a point no longer than this."""
    return reach * (q.A.norm * reach + 2 * dnrm2(q.b)) + fabs(q.c)


cdef bint has_wide_gap(Problem problem) noexcept:
    cdef double fun = problem.control.evidence.reading.fun
    cdef double gap = fabs(fun - problem.control.evidence.findings.lower_bound)
    cdef double coarseness = max(problem.q0.A.coarseness, problem.q1.A.coarseness)
    return (gap > allowed_gap(problem.control.tolerance(), fun, problem.q0.c, 0)
            and is_material(gap / coarseness, fun, problem.q0.c)
            and not isfinite(problem.q0.least))


cdef double violation_of(x, Form q1, double lb, double ub) except? -1:
    """The violation at x, in twice the precision; or 0 if q1 cannot be evaluated so."""
    if not has_entries(q1):
        return 0
    cdef PosedValue at = Posed(q1).at(x)
    return max(at.excess(ub), -at.excess(lb), 0.0)


cdef bint has_wide_violation(Problem problem) except -1:
    """Whether x misses its bound by more than a point as long as the data suggests could."""
    cdef Space space = problem.space
    cdef const double* x = entries(problem.control.evidence.x)
    cdef double norm0 = problem.pencil.A0.norm, norm1 = problem.pencil.A1.norm
    cdef double square = max(dot(space, problem.b0, problem.b0) / norm0 / norm0 if norm0 else 0.0,
                             dot(space, problem.b1, problem.b1) / norm1 / norm1 if norm1 else 0.0)
    cdef double terms = (norm1 * square + fabs(problem.q1.c)
                         + min(fabs(problem.lb), fabs(problem.ub)))
    if not is_unearned(rounding_level(norm1 * dot(space, x, x)), terms):
        return False
    cdef double violation = violation_of(problem.control.evidence.x, problem.q1, problem.lb,
                                         problem.ub)
    if max_norm(space, problem.b1) == 0:  # the origin is not distant, but x may have run away
        return violation > visible_share(1) * terms
    return violation > rounding_level(terms)


cdef bint needs_review(Problem problem) except -1:
    cdef bint is_compact = ((problem.pencil.A1.lowest > 0 and isfinite(problem.ub))
                            or (problem.pencil.A1.highest < 0 and isfinite(problem.lb)))
    if is_compact or problem.space.ranks != NULL:
        return False
    return ((has_wide_gap(problem) or has_wide_violation(problem))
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
    target = np.concatenate([-q.b / q.A.norm for q in curved])
    length = abs(target).max()
    if not 0 < length < LONGEST:
        return np.zeros(n)
    return length * lsqr(stack, target / length, atol=CENTRE_TOLERANCE, btol=CENTRE_TOLERANCE,
                         iter_lim=FEWEST_STEPS + control.nmatvec)[0]


cdef double own_size(list curved, Form q1, double lb, double ub, z) except -1:
    """About the distance from z to the stationary points of q0 and q1, and to the nearer bound."""
    cdef double size = 0, level = z @ (q1.A.times(z) + 2 * q1.b) + q1.c
    cdef double room = min(fabs(level - lb), fabs(level - ub))
    for q in curved:
        step = (q.A.times(z) + q.b) / q.A.norm
        length = abs(step).max()
        if not 0 < length < LONGEST:
            size = max(size, length)
            continue
        for other in curved:  # this drops the part on the shared null space, which no move changes
            size = max(size, abs(other.A.times(step / length)).max() / other.A.norm * length)
    return max(size, sqrt(room / q1.A.norm) if q1.A.norm and isfinite(room) else 0.0)


cdef bint solve_about(z, Posed q0, Posed q1, double lb, double ub, Control control,
                      solve) except -1:
    """Solve for the step from z, with the data there in twice the precision. True if reported."""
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
    if run.evidence.findings.kind != MINIMUM or not q1.at(z + step).is_within(lb, ub):
        return False
    cdef double error = step_error(2 * (abs(at0.gradient) + fabs(gamma) * abs(at1.gradient))
                                   @ abs(step) + fabs(at0.excess(0)))
    at0 = q0.at(z + step)
    error += fabs(at0.excess(bound))
    if not error <= max(allowed_gap(control.tolerance(), at0.excess(0), q0.form.c, 0),
                        at0.allowance):
        return False
    present_minimum(control, at0, q1.at(at0.x), lb, ub, gamma, error)
    return True


cdef int review_from_centre(Form q0, Form q1, double lb, double ub, Control control,
                            solve) except -1:
    cdef list curved = [q for q in (q0.private(), q1.private()) if q.A.norm > 0]
    cdef Evidence first = control.evidence.copy()
    cdef double distance = 0, size = 0, reach
    if not curved or control.is_halted:
        return 0
    control.evidence.forget_bound()
    control.resume()
    with np.errstate(all="ignore"):
        z = find_centre(curved, control)
        distance, size = abs(z).max(), own_size(curved, q1, lb, ub, z)
    reach = sqrt(q0.A.n) * (distance + size)
    cdef double violation = violation_of(first.x, q1, lb, ub)
    cdef bint can_move = has_entries(q0) and has_entries(q1)
    cdef bint must_move = can_move and is_distant_centre(distance, size)
    if (must_move or (can_move and violation > rounding_level(terms_within(q1, reach)))) and (
            solve_about(z, Posed(q0), Posed(q1), lb, ub, control, solve)):
        return 0
    if must_move:
        return control.give_up(DISTANT_ORIGIN)
    first.reading.violation = max(first.reading.violation, violation)
    first.reading.scale0, first.reading.scale1 = terms_within(q0, reach), terms_within(q1, reach)
    control.adopt(first)
    return 0
