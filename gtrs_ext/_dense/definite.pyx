"""The usual case: some A(gamma_hat) = LL' is definite.

The eigenvectors of L^-1 A1 L^-T then diagonalise both matrices at once. That costs as much as some
tens of factorisations, so a larger problem first gets a few steps on the secular equation, with a
factorisation each (More and Sorensen, Computing a trust region step, 1983).
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite, isinf, sqrt

from gtrs_ext._core.arena cimport scratch, take
from gtrs_ext._dense.diagonal cimport diagonal_problem, extreme_side, solve_diagonal
from gtrs_ext._dense.problem cimport (
    AT_EXTREME, MINIMISER, UNDECIDED, Value, curvature, doubt, evaluate_gradient, interrupted,
    noise, unless_noise,
)
from gtrs_ext._dense.secular cimport Secular, model_step
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, coordinates, copy, dot, eigh, eigh_work, fill,
    from_coordinates, invert_factor, max_abs, project, rescale,
)

cdef int MAX_CUTS = 40  # each at least halves the bracket; a narrower Gamma is left to eigenvalues
cdef int MAX_CENTRES = 6  # diagonalisations, each from a better gamma_hat
# The distance from gamma_hat to the multiplier over that to the nearest pole multiplies the
# rounding errors. Over this ratio, gamma_hat moves.
cdef double OFF_CENTRE = 2.0 ** 10
cdef double SAFELY = 2.0 ** 8  # a diagonal entry this far above its error surely has its sign
cdef double MOST_DROPPED = 2.0 ** -36  # no larger a0 is taken for 0, where A(gamma_hat) = I
cdef Py_ssize_t ITERATED_ORDER = 8  # under this, the eigenvectors cost no more than the steps
cdef int MAX_STEPS = 12, MAX_INDEFINITE = 3  # a problem that needs more is close to the hard case
cdef double LAST_STEP = 2.0 ** -18  # for a step this small beside x, three terms err by under eps
# The least distance from a pole, relative to gamma. Any nearer, and rounding gamma moves x too far.
cdef double NEAREST_POLE = 2.0 ** -20
cdef double FLATTEST = 2.0 ** -8  # a smaller relative gradient means q1 is near its extreme


cdef struct Bracket:  # holds every multiplier of an allowed sign with A(gamma) >= 0
    double lower
    double upper


cdef struct Whitening:
    double gamma
    double* X  # L^-1
    double terms0  # s'|A0|s and s'|A1|s for the column norms s of X: the size of the terms
    double terms1  # in XA0X' and XA1X'


cdef void form_pencil(const ScaledProblem* p, double gamma, double* M) noexcept nogil:
    cdef const double* A0 = p.q0.A
    cdef const double* A1 = p.q1.A
    cdef Py_ssize_t i
    for i in range(p.n * p.n):
        M[i] = A0[i] + gamma * A1[i]


cdef inline Bracket allowed_signs(const ScaledProblem* p) noexcept nogil:
    return Bracket(0.0 if isinf(p.lb) else -INFINITY, 0.0 if isinf(p.ub) else INFINITY)


cdef inline Bracket intersection(Bracket first, Bracket second) noexcept nogil:
    return Bracket(max(first.lower, second.lower), min(first.upper, second.upper))


cdef inline void cut(Bracket* bracket, double a0, double a1) noexcept nogil:
    """Keep the gamma with a0 + gamma a1 > 0."""
    if a1 > 0:
        bracket.lower = max(bracket.lower, -a0 / a1)
    elif a1 < 0:
        bracket.upper = min(bracket.upper, -a0 / a1)
    elif a0 <= 0:
        bracket.lower, bracket.upper = INFINITY, -INFINITY


cdef double middle(Bracket bracket) noexcept nogil:
    """Bisects the angle atan(gamma), since A0 and A1 are of one size."""
    cdef double low = sqrt(1 + bracket.lower ** 2), high = sqrt(1 + bracket.upper ** 2)
    if isinf(low):
        return 0.0 if isinf(high) else (bracket.upper - high if bracket.upper <= 0 else
                                        -1 / (bracket.upper + high))
    if isinf(high):
        return bracket.lower + low if bracket.lower >= 0 else 1 / (low - bracket.lower)
    return (bracket.lower * high + bracket.upper * low) / (low + high)


cdef bint invert_if_definite(const ScaledProblem* p, Whitening* white, Arena spare) noexcept nogil:
    """Invert the factor, and say whether A(gamma) is definite by more than its rounding errors."""
    cdef Py_ssize_t i, j, n = p.n
    cdef double* s = take(&spare, n)
    invert_factor(n, white.X)
    fill(n, 0, s)
    for i in range(n):
        for j in range(i + 1):
            s[j] += white.X[i * n + j] ** 2
    for j in range(n):
        s[j] = sqrt(s[j])
    white.terms0 = curvature(p, p.q0.A, s, spare).terms
    white.terms1 = curvature(p, p.q1.A, s, spare).terms
    return noise(p) / n * (white.terms0 + fabs(white.gamma) * white.terms1) < 1


cdef Py_ssize_t factorise(const ScaledProblem* p, double gamma, Whitening* white) noexcept nogil:
    white.gamma = gamma
    form_pencil(p, gamma, white.X)
    return cholesky(p.n, white.X)


cdef bint whiten(const ScaledProblem* p, double gamma, Whitening* white,
                 Arena spare) noexcept nogil:
    return factorise(p, gamma, white) == p.n and invert_if_definite(p, white, spare)


cdef void cut_at_pivot(const ScaledProblem* p, double gamma, const double* L, Py_ssize_t k,
                       Bracket* bracket, Arena spare) noexcept nogil:
    """Pivot k is v'A(gamma)v <= 0 for v = (-A_k^-1 a_k, 1, 0, ...)."""
    cdef Py_ssize_t j, n = p.n
    cdef double* v = take(&spare, n)
    cdef Value along0, along1
    fill(n, 0, v)
    for j in range(k):
        v[j] = -(p.q0.A[k * n + j] + gamma * p.q1.A[k * n + j])
    cholesky_solve(n, k, L, v)
    v[k] = 1
    along0, along1 = curvature(p, p.q0.A, v, spare), curvature(p, p.q1.A, v, spare)
    along1.value = unless_noise(along1.value, noise(p) * along1.terms)
    cut(bracket, min(along0.value, -gamma * along1.value), along1.value)


cdef bint find_interior(const ScaledProblem* p, const Whitening* white, Bracket* bracket,
                        Candidate* found, Arena spare) noexcept nogil:
    """Decide from A0's factor whether q0's minimiser is feasible; if not, the multiplier's sign."""
    cdef Py_ssize_t n = p.n
    cdef double* y = take(&spare, n)
    cdef double level
    coordinates(n, n, white.X, p.q0.b, y)
    rescale(n, -1, y, y)
    from_coordinates(n, n, white.X, y, found.x)
    level = evaluate_gradient(p, p.q1.A, p.q1.b, found.x, y, spare).value
    found.gamma = found.gamma_hat = 0
    if level > p.ub - p.q1.c:
        bracket.lower = 0
    elif level < p.lb - p.q1.c:
        bracket.upper = 0
    else:
        return isfinite(level)
    return False


cdef bint is_clearly_inside(const ScaledProblem* diagonal, double error,
                            Arena spare) noexcept nogil:
    """Whether the bound is inside q1's range even if the doubtful entries are 0."""
    cdef Py_ssize_t i, n = diagonal.n
    cdef ScaledProblem sure = diagonal[0]
    cdef double* a1 = take(&spare, n)
    cdef double* b1 = take(&spare, n)
    cdef double mixed = 0
    for i in range(n):
        a1[i] = unless_noise(diagonal.q1.A[i], SAFELY * error)
        if a1[i] != 0:  # an error in the matrix mixes this much of b1 into the null space
            mixed += fabs(diagonal.q1.b[i]) * (doubt() + SAFELY * error / fabs(a1[i]))
    for i in range(n):
        b1[i] = diagonal.q1.b[i] if a1[i] != 0 else unless_noise(diagonal.q1.b[i], mixed)
    sure.q1.A, sure.q1.b = a1, b1
    return extreme_side(&sure) == 0


cdef Outcome solve_whitened(const ScaledProblem* p, Whitening* white, bint inside, Candidate* found,
                            Arena spare) noexcept nogil:
    cdef Py_ssize_t i, n = p.n
    cdef double* Q = take(&spare, n * n)
    cdef double* a0 = take(&spare, n)
    cdef double* a1 = take(&spare, n)
    cdef double* b0 = take(&spare, n)
    cdef double* b1 = take(&spare, n)
    cdef double* y = take(&spare, n)
    cdef double* whitened = take(&spare, n)
    cdef ScaledProblem diagonal = diagonal_problem(p, n, a0, b0, a1, b1)
    cdef Candidate inner = Candidate(y, found.first, found.second, 0, 0)
    cdef Outcome outcome, best = UNDECIDED
    cdef Bracket bracket
    cdef double steepest, error0, error1, slope_error, previous, target = 0
    cdef int attempt
    for attempt in range(MAX_CENTRES):
        if attempt > 0:
            previous = white.gamma
            if not (whiten(p, target, white, spare)
                    or (attempt == 1 and best == UNDECIDED and whiten(p, previous, white, spare))):
                break
        project(n, n, white.X, p.q1.A, Q, scratch(spare, 2 * n * n))
        if interrupted(p) or not eigh(n, Q, a1, scratch(spare, eigh_work(n))):
            break
        coordinates(n, n, white.X, p.q0.b, y)
        coordinates(n, n, Q, y, b0)
        coordinates(n, n, white.X, p.q1.b, y)
        coordinates(n, n, Q, y, b1)
        steepest = max_abs(n, a1)
        error1 = DBL_EPSILON * (white.terms1 + 4 * steepest)
        error0 = min(DBL_EPSILON * white.terms0 + fabs(white.gamma) * error1, MOST_DROPPED)
        slope_error = error0 * max_abs(n, b0)
        bracket = allowed_signs(p)
        for i in range(n):
            a1[i] = unless_noise(a1[i], error1)
            a0[i] = unless_noise(1 - white.gamma * a1[i], error0)
            if a0[i] == 0:
                b0[i] = unless_noise(b0[i], slope_error)
            cut(&bracket, a0[i], a1[i])

        target = middle(bracket)
        if attempt == 0 and fabs(target - white.gamma) * steepest > OFF_CENTRE ** 2:
            continue
        if not (inside or is_clearly_inside(&diagonal, error1, spare)):
            break
        outcome = solve_diagonal(&diagonal, &inner, spare)
        if outcome == MINIMISER:
            from_coordinates(n, n, Q, y, whitened)
            from_coordinates(n, n, white.X, whitened, found.x)
            found.gamma, found.gamma_hat, best = inner.gamma, white.gamma, MINIMISER
            if fabs(inner.gamma - white.gamma) * steepest <= OFF_CENTRE:
                break
            target = (inner.gamma + white.gamma) / 2
        elif outcome == AT_EXTREME or isinf(inner.gamma):  # entries of a1 drowned in the largest
            target = white.gamma + copysign(1 / sqrt(DBL_EPSILON), inner.gamma) / steepest
        else:
            break
    return best


cdef void divide(Py_ssize_t n, const double* L, const Whitening* white, double* v,
                 Arena spare) noexcept nogil:
    """v <- A(gamma)^-1 v, by the factor L, or if that is NULL by the inverse factor."""
    cdef double* y = take(&spare, n)
    if L:
        cholesky_solve(n, n, L, v)
    else:
        coordinates(n, n, white.X, v, y)
        from_coordinates(n, n, white.X, y, v)


cdef bint iterate_multiplier(const ScaledProblem* p, const Whitening* white, Bracket bracket,
                             Candidate* found, Arena spare) noexcept nogil:
    """Solve q1(x(gamma)) = bound from white.gamma, if a few steps of third order can.

    With g = A1 x + b1, the derivatives of x are -w and 2 A(gamma)^-1 A1 w, for w = A(gamma)^-1 g.
    """
    cdef Py_ssize_t pivot, n = p.n
    cdef double* room = take(&spare, n * n)
    cdef double* w = take(&spare, n)
    cdef double* g = take(&spare, n)
    cdef double* x = found.x
    cdef double* L = NULL
    cdef double gamma = white.gamma, side, step, off
    cdef bint upper = gamma > 0 or bracket.lower >= 0, outside
    cdef double level = (p.ub if upper else p.lb) - p.q1.c
    cdef Value q1
    cdef Secular at
    cdef int indefinite = 0, _
    cut(&bracket, 0, 1 if upper else -1)
    for _ in range(MAX_STEPS):
        p.progress.steps += 1
        rescale(n, -1, p.q0.b, x)
        add_multiple(n, -gamma, p.q1.b, x)
        divide(n, L, white, x, spare)
        q1 = evaluate_gradient(p, p.q1.A, p.q1.b, x, g, spare)
        if not max_abs(n, g) * max_abs(n, x) * n > FLATTEST * q1.terms:
            return False
        copy(n, g, w)
        divide(n, L, white, w, spare)
        at.fall = dot(n, g, w)
        at.bend = evaluate_gradient(p, p.q1.A, NULL, w, g, spare).value  # now g = A1 w
        if not at.fall > NEAREST_POLE * fabs(gamma * at.bend):
            return False
        off = q1.value - level
        side = copysign(1, off)
        step = side * model_step(fabs(off), &at, side)
        if not isfinite(step):  # Newton's step on 1 / sqrt(q1 - c1), or else twice that on q1
            outside = level != 0 and q1.value / level > 1
            step = (q1.value * (sqrt(q1.value / level) - 1) if outside else off) / at.fall
        if fabs(step) * max_abs(n, w) <= LAST_STEP * max_abs(n, x):
            divide(n, L, white, g, spare)
            if step * step * max_abs(n, g) <= LAST_STEP ** 2 * max_abs(n, x):
                add_multiple(n, -step, w, x)
                add_multiple(n, step * step, g, x)
                found.gamma, found.gamma_hat = gamma + step, white.gamma
                return found.gamma > 0 if upper else found.gamma < 0

        cut(&bracket, -side * gamma, side)
        gamma, L = gamma + step, room
        while True:
            if not bracket.lower < gamma < bracket.upper:
                gamma = middle(bracket)
            form_pencil(p, gamma, L)
            pivot = cholesky(n, L)
            if pivot == n:
                break
            indefinite += 1
            if indefinite > MAX_INDEFINITE or interrupted(p):
                return False
            cut_at_pivot(p, gamma, L, pivot, &bracket, spare)
            gamma = middle(bracket)
    return False


cdef Outcome solve_from(const ScaledProblem* p, Whitening* white, Bracket bracket, bint inside,
                        Candidate* found, Arena spare) noexcept nogil:
    """`inside` is known only in a later attempt, when the steps have had their turn."""
    if not inside and p.n >= ITERATED_ORDER and iterate_multiplier(p, white, bracket, found, spare):
        return MINIMISER
    return solve_whitened(p, white, inside, found, spare)


cdef Outcome solve_definite(const ScaledProblem* p, double gamma_hat, Candidate* found,
                            Arena spare) noexcept nogil:
    cdef Whitening white
    white.X = take(&spare, p.n * p.n)
    if factorise(p, gamma_hat, &white) < p.n:
        return UNDECIDED
    invert_if_definite(p, &white, spare)
    return solve_whitened(p, &white, True, found, spare)


cdef Outcome solve_regular(const ScaledProblem* p, bint inside, Candidate* found,
                           Arena spare) noexcept nogil:
    cdef Py_ssize_t i, pivot, n = p.n
    cdef Bracket bracket = Bracket(-INFINITY, INFINITY), signs = allowed_signs(p)
    cdef Whitening white
    cdef bint convex = False
    cdef int _
    white.X = take(&spare, n * n)
    for i in range(n):
        cut(&bracket, p.q0.A[i * n + i], p.q1.A[i * n + i])
    if bracket.lower < 0 < bracket.upper:
        pivot = factorise(p, 0, &white)
        if pivot < n:
            cut_at_pivot(p, 0, white.X, pivot, &bracket, spare)
        elif invert_if_definite(p, &white, spare):
            if find_interior(p, &white, &signs, found, spare):
                return MINIMISER
            convex = True
            if white.terms1 <= OFF_CENTRE:  # no pole is close to 0
                return solve_from(p, &white, intersection(bracket, signs), inside, found, spare)
    bracket = intersection(bracket, signs)
    for _ in range(MAX_CUTS):
        if not bracket.lower < bracket.upper or interrupted(p):
            break
        pivot = factorise(p, middle(bracket), &white)
        if pivot < n:
            cut_at_pivot(p, white.gamma, white.X, pivot, &bracket, spare)
        elif invert_if_definite(p, &white, spare):
            return solve_from(p, &white, bracket, inside, found, spare)
        else:
            break
    if convex and whiten(p, 0, &white, spare):
        return solve_whitened(p, &white, inside, found, spare)
    return UNDECIDED
