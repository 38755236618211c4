"""What is proved about a point, from the problem's own data; primal_dual.pyx has the bound.

A gap is first measured in working precision, which leaves it uncertain by the rounding allowance.
Where that is more than rtol and atol ask for, it is measured again in twice the precision.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.tolerances cimport bound_of, rounding_level
from gtrs_ext._core.origin cimport faintest_curvature
from gtrs_ext._dense.primal_dual cimport (
    BOTH, NEITHER, PrimalDual, divide, dual_gap, evaluate_pair, factorise, factorise_nearby,
    is_on_bound, is_stationary, loss, new_pair, polish, polish_precisely, requested_gap,
    sensitivity, step_to_bound, tolerated_gap, violation,
)
from gtrs_ext._dense.problem cimport (
    ELIMINATED, MINIMISER, NOT_ATTAINED, curvature, doubt, drop_negligible, evaluate_precisely,
    excess, interrupted, noise, vanishing,
)
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._linalg.small cimport add_multiple, copy, dot, fill, max_abs, rescale

# The terms of q1 over |g1|'|x| is about the origin's distance over the size of the feasible set.
# Working precision finds x to eps times its square, so from this ratio on it is not enough.
cdef double DISTANT = 2.0 ** 8


cdef enum:
    ZERO_SCALES = 4


cdef inline bint is_distant(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    return at.q1.terms > DISTANT * sensitivity(p, at)


cdef bint outweighs_underflow(const ScaledProblem* p, const PrimalDual* at,
                              double size) noexcept nogil:
    """Whether a value of this size is far larger than any of its terms that underflowed."""
    return not p.lopsided or size >= vanishing() * max(1.0, max_abs(p.n, at.x)) ** 2


cdef bint is_representable(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    """Whether neither overflow nor underflow hides on which side of a bound x lies."""
    cdef double room = min(p.ub - p.q1.c, p.q1.c - p.lb)
    return (isfinite(at.q1.terms + fabs(p.q1.c)) and isfinite(at.q0.terms)
            and outweighs_underflow(p, at, max(at.q1.terms, fabs(room))))


cdef bint is_feasible_point(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    return (is_representable(p, at)
            and fabs(violation(p, at, 0)) <= rounding_level(at.q1.terms + fabs(p.q1.c)))


cdef bint is_singular(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    cdef Py_ssize_t i, j, small = 0
    cdef double pivot
    for i in range(p.n if at.factored and p.progress.options.certify else 0):
        j = i if p.diagonal else i * (p.n + 1)
        pivot = at.factor[j] if p.diagonal else at.factor[j] * at.factor[j]
        small += pivot <= doubt() * (fabs(p.q0.A[j]) + fabs(at.gamma * p.q1.A[j])) + 2 * vanishing()
    return small > 0


cdef Assessment assess(const ScaledProblem* p, const PrimalDual* at, double gap) noexcept nogil:
    """Assess a point whose gap has been measured, or is infinite."""
    cdef Assessment out = Assessment(is_feasible_point(p, at), False, False, is_singular(p, at),
                                     Sum(at.value.high, at.value.low), INFINITY, 0,
                                     fabs(violation(p, at, 0)), at.q0.terms, at.q1.terms)
    if gap < INFINITY and outweighs_underflow(p, at, at.q0.terms):
        out.gap = max(gap, 0.0)
    out.closed = out.feasible and out.gap <= tolerated_gap(p, at)
    return out


cdef void note_allowance(const ScaledProblem* p, const PrimalDual* at, double gap,
                         Assessment* out) noexcept nogil:
    """A gap that vanishes when it is subtracted from q0(x) is no gap."""
    if gap > max(requested_gap(p, at), DBL_EPSILON / 2 * fabs(excess(at.value, p.q0.c, 0))):
        out.doubt = gap


cdef void restore_feasibility(const ScaledProblem* p, PrimalDual* at, Arena spare) noexcept nogil:
    if is_feasible_point(p, at):
        return
    if drop_negligible(p.n, at.x, max_abs(p.n, at.x)):  # the terms of q1 may vanish with them
        evaluate_pair(p, at)
    if not is_feasible_point(p, at):
        step_to_bound(p, at, spare)


cdef Assessment make_feasible(const ScaledProblem* p, double* x, Arena spare) noexcept nogil:
    cdef PrimalDual at = new_pair(p, x, 0, NEITHER, &spare)
    restore_feasibility(p, &at, spare)
    return assess(p, &at, INFINITY)


cdef Assessment certify_precisely(const ScaledProblem* p, PrimalDual* at, double gamma_hat,
                                  Arena spare) noexcept nogil:
    cdef bint converged = polish_precisely(p, at, gamma_hat, spare)
    # Inside the feasible set, what stops Newton's method is a slope that must not be followed.
    cdef bint final = is_on_bound(p, at) and (converged or at.gamma == 0)
    step_to_bound(p, at, spare)
    cdef Assessment out = assess(p, at, dual_gap(p, at, spare))
    # A point that undercuts the bound owes its value to the violation that rounding allows.
    note_allowance(p, at, max(out.gap, at.gamma * violation(p, at, at.gamma)), &out)
    out.rough = not final and (out.doubt > 0 or is_distant(p, at))
    return out


cdef Assessment tighten(const ScaledProblem* p, PrimalDual* at, double gamma_hat, Assessment first,
                        Arena spare) noexcept nogil:
    """Go on in twice the precision from a gap that is closed, where rounding may have closed it."""
    cdef double* first_x = take(&spare, p.n)
    cdef double first_gamma = at.gamma
    cdef double uncertainty = max(first.gap, rounding_level(at.q0.terms))
    if uncertainty <= requested_gap(p, at) and not is_distant(p, at):
        return first
    copy(p.n, at.x, first_x)
    at.precise = BOTH
    evaluate_pair(p, at)
    first.value = at.value
    note_allowance(p, at, tolerated_gap(p, at), &first)
    cdef Assessment second = certify_precisely(p, at, gamma_hat, spare)
    if second.closed:
        return second
    copy(p.n, first_x, at.x)
    at.gamma, first.rough = first_gamma, True
    return first


cdef Assessment certify(const ScaledProblem* p, Outcome outcome, Candidate* found, bint polishing,
                        Arena spare) noexcept nogil:
    cdef PrimalDual at = new_pair(p, found.x if outcome == MINIMISER else found.first, found.gamma,
                                  NEITHER, &spare)
    cdef Assessment out
    cdef double gap, value
    factorise_nearby(p, &at, found.gamma_hat)
    if outcome == MINIMISER:
        if polishing:
            polish(p, &at, found.gamma_hat, spare)
        step_to_bound(p, &at, spare)
        gap = dual_gap(p, &at, spare)
    else:  # the bound comes from found.first, which is shorter than x and so has smaller errors
        gap, value = dual_gap(p, &at, spare), at.q0.value
        at.x = found.x
        evaluate_pair(p, &at)
        if outcome != NOT_ATTAINED or not is_feasible_point(p, &at):
            step_to_bound(p, &at, spare)
        gap += at.q0.value - value
    out = assess(p, &at, gap)
    if outcome == NOT_ATTAINED:
        if out.gap <= p.loose_gap:
            out.closed = out.feasible
        else:
            note_allowance(p, &at, out.gap, &out)
    elif out.closed:
        out = tighten(p, &at, found.gamma_hat, out, spare)
    found.gamma = at.gamma
    return out


cdef double fitted_multiplier(const ScaledProblem* p, double* x, Arena spare) noexcept nogil:
    """The gamma that minimises |g0 + gamma g1|, or 0 if no bound has its sign."""
    cdef PrimalDual at = new_pair(p, x, 0, NEITHER, &spare)
    cdef double gamma = -dot(p.n, at.g0, at.g1) / dot(p.n, at.g1, at.g1)
    return gamma if isfinite(gamma) and isfinite(bound_of(gamma, p.lb, p.ub)) else 0.0


cdef bint try_pair(const ScaledProblem* p, const double* x, double gamma, bint polishing,
                   Candidate* found, Assessment* out, Arena spare) noexcept nogil:
    """If this point and multiplier close the gap, they replace those found."""
    cdef Candidate trial = found[0]
    trial.x, trial.gamma = take(&spare, p.n), gamma
    if interrupted(p):
        return False
    copy(p.n, x, trial.x)
    cdef Assessment assessment = certify(p, MINIMISER, &trial, polishing, spare)
    if assessment.closed:
        copy(p.n, trial.x, found.x)
        found.gamma, out[0] = trial.gamma, assessment
    return assessment.closed


cdef bint try_exact_zeros(const ScaledProblem* p, Candidate* found, Assessment* out,
                          Arena spare) noexcept nogil:
    """Where terms vanish at the optimum, so does the allowance, and only exact zeros close the gap.

    Try other multipliers at x. Then set ever larger entries of x to 0, and at last all of them.
    """
    cdef double* x = take(&spare, p.n)
    cdef double size = max_abs(p.n, found.x)
    cdef double[ZERO_SCALES] scales = [size, max(size, 1.0), max(size, 1.0) / doubt(), INFINITY]
    cdef int k
    if (try_pair(p, found.x, 0, True, found, out, spare)
            or try_pair(p, found.x, fitted_multiplier(p, found.x, spare), True, found, out, spare)):
        return True
    copy(p.n, found.x, x)
    for k in range(ZERO_SCALES):
        if drop_negligible(p.n, x, scales[k]) and (
                try_pair(p, x, found.gamma, False, found, out, spare)
                or try_pair(p, x, 0, False, found, out, spare)
                or try_pair(p, x, fitted_multiplier(p, x, spare), False, found, out, spare)):
            return True
    return False


cdef bint try_small_multiplier(const ScaledProblem* p, Candidate* found, Assessment* out,
                               Arena spare) noexcept nogil:
    """Prove x and its multiplier, which is about 0, by one that uses up half of the gap.

    That lifts the empty rows of A0, along which the least slope would otherwise prove nothing.
    """
    cdef PrimalDual at = new_pair(p, found.x, 0, NEITHER, &spare)
    cdef Assessment trial
    cdef double gap = tolerated_gap(p, &at)
    cdef int side
    for side in range(-1, 2, 2):
        at.gamma = side * gap / 2 / max(fabs(violation(p, &at, side)), at.q1.terms)
        if fabs(found.gamma) < fabs(at.gamma) < INFINITY and factorise(p, &at, 1):
            trial = assess(p, &at, dual_gap(p, &at, spare))
            if trial.closed:
                note_allowance(p, &at, trial.gap, &trial)
                out[0] = trial
                return True
    return False


cdef Assessment accept_eliminated(const ScaledProblem* p, double* x, Arena spare) noexcept nogil:
    """No multiplier certifies x: the elimination has shown it to be optimal, to rounding."""
    cdef PrimalDual at = new_pair(p, x, 0, NEITHER, &spare)
    restore_feasibility(p, &at, spare)
    cdef Assessment out = assess(p, &at, 0.0 if is_feasible_point(p, &at) else INFINITY)
    if p.progress.options.certify and rounding_level(at.q0.terms) > requested_gap(p, &at):
        out.value = at.value = evaluate_precisely(p, p.q0.A, p.q0.b, x, at.g0, NULL)
        note_allowance(p, &at, rounding_level(at.q0.terms), &out)
    return out


cdef Assessment accept_uncertified(const ScaledProblem* p, Candidate* found,
                                   Arena spare) noexcept nogil:
    """The caller judges x itself."""
    cdef PrimalDual at = new_pair(p, found.x, found.gamma, NEITHER, &spare)
    step_to_bound(p, &at, spare)
    cdef Assessment out = assess(p, &at, INFINITY)
    out.feasible = is_representable(p, &at)
    out.closed = out.feasible and outweighs_underflow(p, &at, at.q0.terms)
    return out


cdef void bound_open_gap(const ScaledProblem* p, Candidate* found, Assessment* out,
                         Arena spare) noexcept nogil:
    """A loss beyond rounding is finite in truth only if A(gamma) is surely definite."""
    cdef PrimalDual at = new_pair(p, found.x, found.gamma, NEITHER, &spare)
    factorise(p, &at, -1)
    out.gap, out.rough = assess(p, &at, dual_gap(p, &at, spare)).gap, is_distant(p, &at)


cdef Assessment prove(const ScaledProblem* p, Outcome outcome, Candidate* found,
                      Arena spare) noexcept nogil:
    if outcome == ELIMINATED:
        return accept_eliminated(p, found.x, spare)
    if not p.progress.options.certify:
        return accept_uncertified(p, found, spare)
    cdef Assessment out = certify(p, outcome, found, not p.diagonal, spare)
    if not (out.closed or try_exact_zeros(p, found, &out, spare)
            or try_small_multiplier(p, found, &out, spare)):
        bound_open_gap(p, found, &out, spare)
    return out


cdef Assessment prove_precisely(const ScaledProblem* p, Candidate* found,
                                Arena spare) noexcept nogil:
    cdef PrimalDual at = new_pair(p, found.x, found.gamma, BOTH, &spare)
    factorise_nearby(p, &at, found.gamma_hat)
    cdef Assessment out = certify_precisely(p, &at, found.gamma_hat, spare)
    found.gamma = at.gamma
    return out


cdef Assessment prove_by_bound(const ScaledProblem* p, double* x, Sum bound, bint is_attained,
                               Arena spare) noexcept nogil:
    cdef PrimalDual at = new_pair(p, x, 0, BOTH, &spare)
    cdef double gap = excess(at.value, -bound.low, bound.high)
    cdef Assessment out = assess(p, &at, gap)
    if not is_attained and fabs(gap) <= p.loose_gap:
        out.closed = out.feasible
    else:
        out.closed &= -gap <= tolerated_gap(p, &at)
        note_allowance(p, &at, fabs(gap), &out)
    return out


cdef bint find_mirror(const ScaledProblem* p, const double* x, double gamma, double* mirror,
                      Arena spare) noexcept nogil:
    """A(gamma)^-1 g1 is that null vector, as in a step of inverse iteration."""
    cdef double* u = take(&spare, p.n)
    copy(p.n, x, mirror)
    cdef PrimalDual at = new_pair(p, mirror, gamma, NEITHER, &spare)
    if not factorise(p, &at, 1):
        return False
    copy(p.n, at.g1, u)
    divide(p, &at, u)
    rescale(p.n, 1 / max_abs(p.n, u), u, u)
    cdef double step = -2 * dot(p.n, at.g1, u) / curvature(p, p.q1.A, u, spare).value
    if not doubt() * max_abs(p.n, x) < fabs(step) < max_abs(p.n, x) / doubt():
        return False
    add_multiple(p.n, step, u, mirror)
    evaluate_pair(p, &at)
    step_to_bound(p, &at, spare)
    return True


cdef bint is_infeasible(const ScaledProblem* p, double side, double* z, Arena spare) noexcept nogil:
    """The same certificate, for min side * q1 without a constraint."""
    cdef Py_ssize_t entries = p.n if p.diagonal else p.n * p.n
    cdef ScaledProblem alone = p[0]
    cdef double* zeros = take(&spare, entries)
    fill(entries, 0, zeros)
    alone.q0, alone.q0_underflowed = Coefficients(zeros, zeros, 0), False
    cdef PrimalDual at = new_pair(&alone, z, side, BOTH, &spare)
    cdef double margin = side * violation(p, &at, side)
    if not (factorise(&alone, &at, 1) and outweighs_underflow(p, &at, margin)):
        return False
    # The factor gives a null vector the curvature `noise`, and so too small a loss.
    return margin > loss(&alone, &at, spare) * (
        2 if is_stationary(&alone, &at, spare) else noise(p) / faintest_curvature(1))
