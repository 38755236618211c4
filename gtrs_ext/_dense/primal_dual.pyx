"""A point x with a multiplier gamma: the gap that they prove, and Newton's method on both.

If A(gamma) is semidefinite, then for any x and r = A(gamma) x + b(gamma),

    Opt >= q0(x) + gamma (q1(x) - bound) - r'A(gamma)^+ r.

A Cholesky factorisation of A(gamma), with its rounding errors added to the diagonal, shows the
first and gives the second. The same factor gives Newton's steps.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.sums cimport fma
from gtrs_ext._core.tolerances cimport allowed_gap, bound_of
from gtrs_ext._dense.definite cimport form_pencil
from gtrs_ext._dense.problem cimport (
    curvature, evaluate, evaluate_precisely, excess, interrupted, noise, vanishing,
)
from gtrs_ext._linalg.roots cimport nearest_root
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, copy, dot, fill, max_abs, rescale,
)

cdef double SETTLED = 4 * DBL_EPSILON  # no step can lower a residual of this share of its terms
# The shares of the tolerated gap for the error of q1, and for the distance to the bound.
cdef double ERROR_SHARE = 1.0 / 4, DISTANCE_SHARE = 1.0 / 8
# Relative to x. A longer Newton step runs along a null space, and a shorter one is the last.
cdef double LONGEST_STEP = 2.0 ** -10
cdef double LAST_STEP = 2.0 ** -30
cdef int MAX_STEPS = 4  # the limit on Newton steps, and again on steps onto the bound
cdef int MAX_PRECISE_STEPS = 60  # each is at most half of the one before; two or three are usual
cdef double NUDGE_GROWTH = 8  # nudges start at eps of the way to gamma_hat, and grow by this
cdef int MAX_NUDGES = 14  # the last goes 2^-13 of the way


cdef PrimalDual new_pair(const ScaledProblem* p, double* x, double gamma, Precision precise,
                         Arena* spare) noexcept nogil:
    cdef PrimalDual at
    at.x, at.gamma, at.precise, at.factored = x, gamma, precise, False
    at.g0, at.g1 = take(spare, p.n), take(spare, p.n)
    at.sizes0, at.sizes1 = take(spare, p.n), take(spare, p.n)
    at.factor = take(spare, p.n if p.diagonal else p.n * p.n)
    at.low0, at.low1 = take(spare, p.n), take(spare, p.n)
    evaluate_pair(p, &at)
    return at


cdef double requested_gap(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    return allowed_gap(p.tolerance, excess(at.value, p.q0.c, 0), p.q0.c, 0)


cdef double tolerated_gap(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    return allowed_gap(p.tolerance, excess(at.value, p.q0.c, 0), p.q0.c, at.q0.terms + fabs(p.q0.c))


cdef void evaluate_pair(const ScaledProblem* p, PrimalDual* at) noexcept nogil:
    cdef Py_ssize_t i
    at.q0 = evaluate(p, p.q0.A, p.q0.b, at.x, at.g0, at.sizes0)
    at.q1 = evaluate(p, p.q1.A, p.q1.b, at.x, at.g1, at.sizes1)
    at.value, at.level = Sum(at.q0.value, 0), Sum(at.q1.value, 0)
    if at.precise == BOTH:
        at.value = evaluate_precisely(p, p.q0.A, p.q0.b, at.x, at.g0, at.low0)
        at.level = evaluate_precisely(p, p.q1.A, p.q1.b, at.x, at.g1, at.low1)
    elif (p.progress.options.certify
          and SETTLED * fabs(at.gamma) * at.q1.terms > ERROR_SHARE * tolerated_gap(p, at)):
        at.precise = CONSTRAINT
        at.level = evaluate_precisely(p, p.q1.A, p.q1.b, at.x, at.g1, NULL)
        for i in range(p.n):
            at.sizes1[i] = fabs(at.g1[i])
    else:
        at.precise = NEITHER


cdef double violation(const ScaledProblem* p, const PrimalDual* at, double gamma) noexcept nogil:
    if gamma != 0:
        return excess(at.level, p.q1.c, bound_of(gamma, p.lb, p.ub))
    return max(excess(at.level, p.q1.c, p.ub), 0.0) + min(excess(at.level, p.q1.c, p.lb), 0.0)


cdef double sensitivity(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(p.n):
        total += fabs(at.g1[i] * at.x[i])
    return total


cdef bint is_on_bound(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    cdef double distance = fabs(violation(p, at, at.gamma))
    if at.precise == BOTH:
        return distance <= SETTLED * sensitivity(p, at)
    if at.precise and distance * fabs(at.gamma) > DISTANCE_SHARE * tolerated_gap(p, at):
        return False
    return distance <= SETTLED * at.q1.terms


cdef bint factorise(const ScaledProblem* p, PrimalDual* at, double way) noexcept nogil:
    cdef const double* A0 = p.q0.A
    cdef const double* A1 = p.q1.A
    cdef double* M = at.factor
    cdef double gamma = at.gamma, fraction = way * noise(p), terms
    cdef double floor = way * vanishing()  # for a row of zeros, where any residual costs too much
    cdef Py_ssize_t i, j, n = p.n
    if p.q0_underflowed or p.q1_underflowed:  # the row may not be zero in truth
        floor = -vanishing() * max(1.0, fabs(gamma))
    if p.diagonal:
        for i in range(n):
            M[i] = A0[i] + gamma * A1[i] + (fraction * fabs(A0[i]) + floor)
        at.factored = True
        for i in range(n):
            if not M[i] > 0:
                at.factored = False
        return at.factored
    form_pencil(p, gamma, M)
    for i in range(n):
        terms = 0
        for j in range(i * n, i * n + n):  # what may have cancelled
            terms += min(fabs(A0[j]), fabs(gamma * A1[j]))
        j = i * n + i
        M[j] += fraction * (fabs(A0[j]) + fabs(gamma * A1[j]) + terms / n) + floor
    at.factored = cholesky(n, M) == n
    return at.factored


cdef void factorise_nearby(const ScaledProblem* p, PrimalDual* at, double gamma_hat) noexcept nogil:
    cdef double gamma = at.gamma, fraction = DBL_EPSILON
    cdef int _
    for _ in range(MAX_NUDGES):
        if factorise(p, at, 1):
            return
        at.gamma = gamma + fraction * (gamma_hat - gamma)
        fraction *= NUDGE_GROWTH
        if gamma_hat == gamma or not isfinite(bound_of(at.gamma, p.lb, p.ub)) or interrupted(p):
            break
    at.gamma = gamma


cdef void divide(const ScaledProblem* p, const PrimalDual* at, double* v) noexcept nogil:
    cdef Py_ssize_t i
    if p.diagonal:
        for i in range(p.n):
            v[i] /= at.factor[i]
    else:
        cholesky_solve(p.n, p.n, at.factor, v)


cdef inline bint is_empty_row(const ScaledProblem* p, const PrimalDual* at,
                              Py_ssize_t i) noexcept nogil:
    return (at.factor[i] if p.diagonal else at.factor[i * p.n + i] ** 2) <= 2 * vanishing()


cdef bint residual(const ScaledProblem* p, const PrimalDual* at, double fraction,
                   double* r) noexcept nogil:
    """r = g0 + gamma g1. False if every entry is under `fraction` of its terms."""
    cdef double gamma = at.gamma
    cdef bint significant = False
    cdef Py_ssize_t i
    for i in range(p.n):
        if at.precise == BOTH:
            r[i] = fma(gamma, at.g1[i], at.g0[i]) + (at.low0[i] + gamma * at.low1[i])
        else:
            r[i] = at.g0[i] + gamma * at.g1[i]
        if not fabs(r[i]) <= fraction * (at.sizes0[i] + fabs(gamma) * at.sizes1[i]):
            significant = True
        elif is_empty_row(p, at, i):
            r[i] = 0
    return significant


cdef bint is_stationary(const ScaledProblem* p, const PrimalDual* at, Arena spare) noexcept nogil:
    return not residual(p, at, SETTLED, take(&spare, p.n))


cdef double loss(const ScaledProblem* p, const PrimalDual* at, Arena spare) noexcept nogil:
    cdef double* r = take(&spare, p.n)
    cdef double* u = take(&spare, p.n)
    if not at.factored:
        return INFINITY
    if not residual(p, at, noise(p), r) and at.precise != BOTH:
        return 0
    copy(p.n, r, u)
    divide(p, at, u)
    return fabs(dot(p.n, r, u))


cdef double dual_gap(const ScaledProblem* p, const PrimalDual* at, Arena spare) noexcept nogil:
    cdef double gap = loss(p, at, spare)
    if at.gamma != 0:
        gap -= at.gamma * violation(p, at, at.gamma)
        gap += 0.0 if at.precise else SETTLED * fabs(at.gamma) * at.q1.terms  # the error of q1
    return gap if gap > -INFINITY else INFINITY


cdef double newton_step(const ScaledProblem* p, const PrimalDual* at, double* u,
                        Arena spare) noexcept nogil:
    """Turn the residual u into the step to subtract from x. Returns the multiplier after it.

    That is NaN or infinite if there is no step, or if it would change the multiplier's sign.
    """
    cdef Py_ssize_t n = p.n
    cdef double* w = take(&spare, n)
    divide(p, at, u)
    if at.gamma == 0:
        return 0
    copy(n, at.g1, w)
    divide(p, at, w)
    cdef double change = (violation(p, at, at.gamma) / 2 - dot(n, at.g1, u)) / dot(n, at.g1, w)
    add_multiple(n, change, w, u)
    return at.gamma + change if change / at.gamma > -1 else INFINITY


cdef bint move_multiplier(const ScaledProblem* p, PrimalDual* at, double gamma,
                          double gamma_hat) noexcept nogil:
    """False, with nothing changed, if A(gamma) has no factor."""
    cdef double previous = at.gamma
    if gamma == previous:
        return True
    at.gamma = gamma
    factorise_nearby(p, at, gamma_hat)
    if at.factored:
        return True
    at.gamma = previous
    factorise(p, at, 1)
    return False


cdef void polish(const ScaledProblem* p, PrimalDual* at, double gamma_hat,
                 Arena spare) noexcept nogil:
    cdef Py_ssize_t n = p.n
    cdef double* u = take(&spare, n)
    cdef double gamma, length
    cdef int _
    for _ in range(MAX_STEPS):
        if not at.factored or (not residual(p, at, SETTLED, u) and is_on_bound(p, at)):
            return
        gamma = newton_step(p, at, u, spare)
        length = max_abs(n, u) / max_abs(n, at.x)
        if not (length <= LONGEST_STEP and isfinite(gamma)) or interrupted(p):
            return
        if not move_multiplier(p, at, gamma, gamma_hat):  # g1 is too short to determine gamma
            return
        add_multiple(n, -1, u, at.x)
        evaluate_pair(p, at)
        if length <= LAST_STEP:
            return


cdef bint subtract_step(Py_ssize_t n, const double* u, double* x) noexcept nogil:
    """x -= u; whether that changed x."""
    cdef bint changed = False
    cdef Py_ssize_t i
    for i in range(n):
        changed |= x[i] - u[i] != x[i]
        x[i] -= u[i]
    return changed


cdef bint polish_precisely(const ScaledProblem* p, PrimalDual* at, double gamma_hat,
                           Arena spare) noexcept nogil:
    # Along a null vector of A(gamma), a slope that is a rounding error gives the same step again
    # and again. So a step is taken back unless the next one is at most half as long.
    cdef Py_ssize_t n = p.n
    cdef double* u = take(&spare, n)
    cdef double* earlier_x = take(&spare, n)
    cdef double gamma, length, earlier_gamma = at.gamma, earlier_length = INFINITY
    cdef double negligible = DBL_EPSILON ** 2 * max_abs(n, at.x)
    cdef int _
    copy(n, at.x, earlier_x)
    for _ in range(MAX_PRECISE_STEPS):
        if not at.factored or interrupted(p):
            return False
        residual(p, at, noise(p), u)
        gamma = newton_step(p, at, u, spare)
        length = max_abs(n, u) if isfinite(gamma + dot(n, u, at.x)) else INFINITY
        if length <= DBL_EPSILON * max_abs(n, at.x):
            if subtract_step(n, u, at.x):
                evaluate_pair(p, at)
            if fabs(gamma - at.gamma) > SETTLED * fabs(gamma):
                move_multiplier(p, at, gamma, gamma_hat)
            return True
        if not length < earlier_length / 2:
            break
        copy(n, at.x, earlier_x)
        earlier_gamma, earlier_length = at.gamma, length
        if not move_multiplier(p, at, gamma, gamma_hat):
            return False
        add_multiple(n, -1, u, at.x)
        if max_abs(n, at.x) < negligible:  # x is heading for 0, which it would never reach
            fill(n, 0, at.x)
            negligible = 0
        evaluate_pair(p, at)
    copy(n, earlier_x, at.x)
    move_multiplier(p, at, earlier_gamma, gamma_hat)
    evaluate_pair(p, at)
    return False


cdef bint step_along(const ScaledProblem* p, PrimalDual* at, double* w, Arena spare) noexcept nogil:
    cdef double step
    rescale(p.n, 1 / max_abs(p.n, w), w, w)
    step = nearest_root(curvature(p, p.q1.A, w, spare).value, dot(p.n, at.g1, w),
                        violation(p, at, at.gamma))
    if not isfinite(step):
        return False
    add_multiple(p.n, step, w, at.x)
    evaluate_pair(p, at)
    return True


cdef void step_to_bound(const ScaledProblem* p, PrimalDual* at, Arena spare) noexcept nogil:
    cdef double* w = take(&spare, p.n)
    cdef int steps
    for steps in range(MAX_STEPS):
        if is_on_bound(p, at) or interrupted(p):
            return
        if at.factored and steps < MAX_STEPS // 2:
            copy(p.n, at.g1, w)
            divide(p, at, w)
            if step_along(p, at, w, spare):
                continue
        copy(p.n, at.g1, w)
        if not step_along(p, at, w, spare):
            return
