"""The last word on a point, from the problem's own data.

If A(gamma) is semidefinite, then for any z and r = A(gamma) z + b(gamma),

    Opt >= q0(z) + gamma (q1(z) - bound) - r'A(gamma)^+ r.

A Cholesky factorisation of A(gamma), with its rounding errors added to the diagonal, shows the
first and gives the second. The same factor polishes x and gamma by Newton's method.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from gtrs_ext._core.claims cimport Tolerance, allowed_gap, bound_of, rounding_level
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._dense.definite cimport form_pencil
from gtrs_ext._dense.problem cimport (
    ELIMINATED, MINIMISER, NOT_ATTAINED, Sum, Value, curvature, doubt, drop_negligible, evaluate,
    evaluate_precisely, excess, interrupted, noise, take,
)
from gtrs_ext._linalg.roots cimport nearest_root
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, copy, dot, max_abs, rescale,
)

cdef double SETTLED = 4 * DBL_EPSILON  # of its terms: a residual that no step can lower
cdef double EMPTY_PIVOT = 2.0 ** -800  # for a row of zeros, where any residual costs too much
# Relative to x. A longer Newton step runs along a null space, and a shorter one is the last.
cdef double LONGEST_STEP = 2.0 ** -10
cdef double LAST_STEP = 2.0 ** -30
cdef int MAX_STEPS = 4  # of Newton's method, and again onto the bound
cdef int MAX_NUDGES = 14  # each moves gamma 8 times as far towards gamma_hat


cdef struct PrimalDual:
    double* x
    double gamma
    double* g0  # A0 x + b0
    double* g1
    double* sizes0  # |A0||x| + |b0|
    double* sizes1  # what the error of g1 is relative to
    Value q0
    Value q1
    Sum level  # q1(x) - c1
    bint precise  # whether gamma magnifies the rounding errors of q1 beyond the allowed gap
    double* factor
    bint factored  # whether `factor` shows that A(gamma) is semidefinite


cdef PrimalDual new_point(const ScaledProblem* p, double* x, double gamma,
                          double** spare) noexcept nogil:
    cdef PrimalDual at
    at.x, at.gamma, at.factored = x, gamma, False
    at.g0, at.g1 = take(spare, p.n), take(spare, p.n)
    at.sizes0, at.sizes1 = take(spare, p.n), take(spare, p.n)
    at.factor = take(spare, p.n if p.diagonal else p.n * p.n)
    look(p, &at)
    return at


cdef inline double allowance(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    return allowed_gap(Tolerance(p.progress.options.tolerance.rtol, p.atol), at.q0.value + p.q0.c,
                       p.q0.c, at.q0.terms + fabs(p.q0.c))


cdef void look(const ScaledProblem* p, PrimalDual* at) noexcept nogil:
    cdef Py_ssize_t i
    at.q0 = evaluate(p, p.q0.A, p.q0.b, at.x, at.g0, at.sizes0)
    at.q1 = evaluate(p, p.q1.A, p.q1.b, at.x, at.g1, at.sizes1)
    at.precise = (p.progress.options.certify
                  and 4 * SETTLED * fabs(at.gamma) * at.q1.terms > allowance(p, at))
    at.level = Sum(at.q1.value, 0)
    if at.precise:
        at.level = evaluate_precisely(p, p.q1.A, p.q1.b, at.x, at.g1)
        for i in range(p.n):
            at.sizes1[i] = fabs(at.g1[i])


cdef double violation(const ScaledProblem* p, const PrimalDual* at, double gamma) noexcept nogil:
    """q1(x) less the bound of gamma, or less the nearest feasible level if gamma = 0."""
    if gamma != 0:
        return excess(at.level, p.q1.c, bound_of(gamma, p.lb, p.ub))
    return max(excess(at.level, p.q1.c, p.ub), 0.0) + min(excess(at.level, p.q1.c, p.lb), 0.0)


cdef bint is_on_bound(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    cdef double off = fabs(violation(p, at, at.gamma))
    return (off <= SETTLED * at.q1.terms
            and not (at.precise and 8 * off * fabs(at.gamma) > allowance(p, at)))


cdef bint factorise(const ScaledProblem* p, PrimalDual* at, double way) noexcept nogil:
    """A(gamma), with its rounding errors added (way = 1) or subtracted (-1) on the diagonal."""
    cdef const double* A0 = p.q0.A
    cdef const double* A1 = p.q1.A
    cdef double* M = at.factor
    cdef double gamma = at.gamma, fraction = way * noise(p), empty = way * EMPTY_PIVOT, terms
    cdef Py_ssize_t i, j, n = p.n
    if p.diagonal:
        for i in range(n):
            M[i] = A0[i] + gamma * A1[i] + (fraction * fabs(A0[i]) + empty)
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
        M[j] += fraction * (fabs(A0[j]) + fabs(gamma * A1[j]) + terms / n) + empty
    at.factored = cholesky(n, M) == n
    return at.factored


cdef void factorise_nearby(const ScaledProblem* p, PrimalDual* at, double gamma_hat) noexcept nogil:
    """In the hard case gamma may lie just outside Gamma: move it in."""
    cdef double gamma = at.gamma, fraction = DBL_EPSILON
    cdef int _
    for _ in range(MAX_NUDGES):
        if factorise(p, at, 1):
            return
        at.gamma = gamma + fraction * (gamma_hat - gamma)
        fraction *= 8
        if gamma_hat == gamma or not isfinite(bound_of(at.gamma, p.lb, p.ub)) or interrupted(p):
            break
    at.gamma = gamma


cdef void divide(const ScaledProblem* p, const PrimalDual* at, double* v) noexcept nogil:
    """v <- A(gamma)^-1 v."""
    cdef Py_ssize_t i
    if p.diagonal:
        for i in range(p.n):
            v[i] /= at.factor[i]
    else:
        cholesky_solve(p.n, p.n, at.factor, v)


cdef bint residual(const ScaledProblem* p, const PrimalDual* at, double fraction,
                   double* r) noexcept nogil:
    """r = g0 + gamma g1. False if every entry is under `fraction` of its terms."""
    cdef double gamma = at.gamma
    cdef bint significant = False
    cdef Py_ssize_t i
    for i in range(p.n):
        r[i] = at.g0[i] + gamma * at.g1[i]
        if not fabs(r[i]) <= fraction * (at.sizes0[i] + fabs(gamma) * at.sizes1[i]):
            significant = True
        elif at.factor[i if p.diagonal else i * p.n + i] ** 2 <= 2 * EMPTY_PIVOT:
            r[i] = 0
    return significant


cdef double loss(const ScaledProblem* p, const PrimalDual* at, double* spare) noexcept nogil:
    """r'A(gamma)^-1 r: how far the Lagrangian at x lies over its minimum."""
    cdef double* r = take(&spare, p.n)
    if not at.factored:
        return INFINITY
    if not residual(p, at, noise(p), r):
        return 0
    copy(p.n, r, spare)
    divide(p, at, spare)
    return fabs(dot(p.n, r, spare))


cdef void polish(const ScaledProblem* p, PrimalDual* at, double gamma_hat,
                 double* spare) noexcept nogil:
    """Newton's method on A(gamma) x + b(gamma) = 0 and q1(x) = bound."""
    cdef Py_ssize_t n = p.n
    cdef double* u = take(&spare, n)
    cdef double* w = take(&spare, n)
    cdef double change, length, previous
    cdef int _
    for _ in range(MAX_STEPS):
        if not at.factored or (not residual(p, at, SETTLED, u) and is_on_bound(p, at)):
            return
        divide(p, at, u)
        change = 0
        if at.gamma != 0:
            copy(n, at.g1, w)
            divide(p, at, w)
            change = (violation(p, at, at.gamma) / 2 - dot(n, at.g1, u)) / dot(n, at.g1, w)
            if not change / at.gamma > -1:
                return
            add_multiple(n, change, w, u)
        length = max_abs(n, u) / max_abs(n, at.x)
        if not (length <= LONGEST_STEP and isfinite(change)) or interrupted(p):
            return
        if at.gamma + change != at.gamma:
            previous, at.gamma = at.gamma, at.gamma + change
            factorise_nearby(p, at, gamma_hat)
            if not at.factored:  # g1 is too short to say anything about gamma
                at.gamma = previous
                factorise(p, at, 1)
                return
        add_multiple(n, -1, u, at.x)
        look(p, at)
        if length <= LAST_STEP:
            return


cdef bint step_along(const ScaledProblem* p, PrimalDual* at, double* w,
                     double* spare) noexcept nogil:
    cdef double step
    rescale(p.n, 1 / max_abs(p.n, w), w, w)
    step = nearest_root(curvature(p, p.q1.A, w, spare).value, dot(p.n, at.g1, w),
                        violation(p, at, at.gamma))
    if not isfinite(step):
        return False
    add_multiple(p.n, step, w, at.x)
    look(p, at)
    return True


cdef void step_to_bound(const ScaledProblem* p, PrimalDual* at, double* spare) noexcept nogil:
    """Exact steps along A(gamma)^-1 g1, which costs the Lagrangian least, or else along g1."""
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


cdef Assessment unproved(const ScaledProblem* p, const PrimalDual* at) noexcept nogil:
    cdef double terms = at.q1.terms + fabs(p.q1.c)
    cdef bint finite = isfinite(terms) and isfinite(at.q0.terms)
    return Assessment(finite and fabs(violation(p, at, 0)) <= rounding_level(terms), False,
                   at.q0.value, INFINITY)


cdef Assessment make_feasible(const ScaledProblem* p, double* x, double* spare) noexcept nogil:
    cdef PrimalDual at = new_point(p, x, 0, &spare)
    if not unproved(p, &at).feasible:
        if drop_negligible(p.n, x, max_abs(p.n, x)):  # the terms of q1 may vanish with them
            look(p, &at)
        if not unproved(p, &at).feasible:
            step_to_bound(p, &at, spare)
    return unproved(p, &at)


cdef double dual_gap(const ScaledProblem* p, const PrimalDual* at, double* spare) noexcept nogil:
    """q0(z) less the bound that z and gamma prove."""
    cdef double gap = loss(p, at, spare)
    if at.gamma != 0:
        gap -= at.gamma * violation(p, at, at.gamma)
        gap += 0.0 if at.precise else SETTLED * fabs(at.gamma) * at.q1.terms  # the error of q1
    return gap if gap > -INFINITY else INFINITY


cdef Assessment conclude(const ScaledProblem* p, Outcome outcome, Evidence* found, bint polishing,
                         double* spare) noexcept nogil:
    cdef PrimalDual at = new_point(p, found.x if outcome == MINIMISER else found.first, found.gamma,
                              &spare)
    cdef Assessment assessment
    cdef double gap = 0, anchor = 0
    factorise_nearby(p, &at, found.gamma_hat)
    if outcome != MINIMISER:
        gap, anchor, at.x = dual_gap(p, &at, spare), at.q0.value, found.x
        look(p, &at)
    elif polishing:
        polish(p, &at, found.gamma_hat, spare)
    if outcome != NOT_ATTAINED or not unproved(p, &at).feasible:
        step_to_bound(p, &at, spare)
    found.gamma = at.gamma
    assessment = unproved(p, &at)
    gap = dual_gap(p, &at, spare) if outcome == MINIMISER else gap + (at.q0.value - anchor)
    assessment.gap = max(gap, 0.0) if gap < INFINITY else INFINITY
    assessment.closed = assessment.feasible and assessment.gap <= max(
        allowance(p, &at), p.loose_gap if outcome == NOT_ATTAINED else 0.0)
    return assessment


cdef double stationary_multiplier(const ScaledProblem* p, double* x, double* spare) noexcept nogil:
    """The gamma that minimises |g0 + gamma g1|, or 0 if no bound has its sign."""
    cdef PrimalDual at = new_point(p, x, 0, &spare)
    cdef double gamma = -dot(p.n, at.g0, at.g1) / dot(p.n, at.g1, at.g1)
    return gamma if isfinite(gamma) and isfinite(bound_of(gamma, p.lb, p.ub)) else 0.0


cdef Assessment try_zeros(const ScaledProblem* p, Assessment assessment, Evidence* found,
                          double* spare) noexcept nogil:
    """Where terms vanish at the optimum, only exact zeros in x or gamma close the gap."""
    cdef Evidence trial = found[0]
    cdef double size = max_abs(p.n, found.x)
    cdef double[5] scales = [0, size, max(size, 1.0), max(size, 1.0) / doubt(), INFINITY]
    cdef Assessment other
    cdef int k
    trial.x = take(&spare, p.n)
    for k in range(1, 15):  # each scale with the multiplier found, with 0, and with a fitted one
        copy(p.n, found.x, trial.x)
        if not drop_negligible(p.n, trial.x, scales[k // 3]) and k >= 3:
            continue
        trial.gamma = (found.gamma if k % 3 == 0 else 0.0 if k % 3 == 1 else
                       stationary_multiplier(p, trial.x, spare))
        other = conclude(p, MINIMISER, &trial, k < 3, spare)
        if other.closed:
            copy(p.n, trial.x, found.x)
            found.gamma = trial.gamma
            return other
        if interrupted(p):
            break
    return assessment


cdef Assessment judge(const ScaledProblem* p, Outcome outcome, Evidence* found,
                      double* spare) noexcept nogil:
    cdef Assessment assessment
    cdef PrimalDual at
    if outcome == ELIMINATED:
        assessment = make_feasible(p, found.x, spare)
        return Assessment(assessment.feasible, assessment.feasible, assessment.value,
                       0.0 if assessment.feasible else INFINITY)
    if not p.progress.options.certify:
        at = new_point(p, found.x, found.gamma, &spare)
        step_to_bound(p, &at, spare)
        assessment = unproved(p, &at)
        assessment.feasible = assessment.closed = isfinite(at.q0.terms + at.q1.terms)
        return assessment
    assessment = conclude(p, outcome, found, not p.diagonal, spare)
    if not assessment.closed:
        assessment = try_zeros(p, assessment, found, spare)
    if not assessment.closed:  # a large loss is finite in truth only if A(gamma) is surely definite
        at = new_point(p, found.x, found.gamma, &spare)
        factorise(p, &at, -1)
        assessment.gap = max(dual_gap(p, &at, spare), 0.0)
    return assessment


cdef bint is_infeasible(const ScaledProblem* p, double side, double* z,
                        double* spare) noexcept nogil:
    """The same certificate for min side * q1 without a constraint."""
    cdef Py_ssize_t entries = p.n if p.diagonal else p.n * p.n
    cdef ScaledProblem alone = p[0]
    cdef double* zeros = take(&spare, entries)
    cdef PrimalDual at
    cdef double margin
    rescale(entries, 0, p.q1.A, zeros)
    alone.q0 = Coefficients(zeros, zeros, 0)
    at = new_point(&alone, z, side, &spare)
    at.level = evaluate_precisely(p, p.q1.A, p.q1.b, z, at.g1)
    margin = side * violation(p, &at, side)
    return factorise(&alone, &at, 1) and margin > 2 * loss(&alone, &at, spare)
