"""A single multiplier.

The Lagrangian's minimisers are z + null(A(gamma)), and one of them on the bound is optimal.
If none is, the infimum is not attained.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite, isnan, sqrt

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.tolerances cimport bound_of
from gtrs_ext._dense.affine cimport falls_if_flat
from gtrs_ext._dense.definite cimport solve_definite
from gtrs_ext._dense.diagonal cimport reach
from gtrs_ext._dense.problem cimport (
    NOT_ATTAINED, SINGLE, UNDECIDED, Value, clip, curvature, doubt, drop_negligible,
    evaluate_gradient, noise, row_sum_norm, tilt_of, unless_noise,
)
from gtrs_ext._dense.spectrum cimport (
    Eigensystem, decompose, null_part, null_rows, restrict, subtract_solution,
)
from gtrs_ext._linalg.small cimport (
    add_multiple, coordinates, copy, dot, fill, from_coordinates, max_abs,
)

# Curvatures and slopes of q1 on the null space count from this many times their expected error.
# Taking one for 0 loses little, but following one that is noise leads 1 / eps away.
cdef double SAFELY = 2.0 ** 6


cdef inline double null_error(const ScaledProblem* p, const Eigensystem* M) noexcept nogil:
    return min(SAFELY * noise(p) * M.spread, doubt())


cdef double minimise_lagrangian(const ScaledProblem* p, double gamma, const Eigensystem* M,
                                double* z, double* slope, Arena spare) noexcept nogil:
    """z = -A(gamma)^+ b(gamma), and the `slope` left on the null space. Returns its tilt."""
    cdef Py_ssize_t n = p.n
    cdef double* r = take(&spare, n)
    cdef double* g1 = take(&spare, n)
    cdef double norm, terms
    cdef int _
    fill(n, 0, z)
    for _ in range(2):  # the second step refines the first
        evaluate_gradient(p, p.q0.A, p.q0.b, z, r, spare)
        evaluate_gradient(p, p.q1.A, p.q1.b, z, g1, spare)
        add_multiple(n, gamma, g1, r)
        subtract_solution(n, M, r, z)
    norm = row_sum_norm(n, p.q0.A) + fabs(gamma) * row_sum_norm(n, p.q1.A)
    terms = max_abs(n, p.q0.b) + p.b0_terms + fabs(gamma) * (max_abs(n, p.q1.b) + p.b1_terms)
    return tilt_of(null_part(n, M, r, slope), terms, norm * max_abs(n, z))


cdef Outcome approach(const ScaledProblem* p, const Eigensystem* M, const Eigensystem* A1,
                      double level, Candidate* found, Arena spare) noexcept nogil:
    """Come close to an infimum that is not attained.

    Take a null vector v with v'A1v = 0. A step s along w = A(gamma)^+ A1 v costs s^2 w'A(gamma)w,
    and gives q1 the slope 2 s w'A1v along v, which is free.
    """
    cdef Py_ssize_t i, n = p.n
    cdef double* v = take(&spare, n)
    cdef double* w = take(&spare, n)
    cdef double* g = take(&spare, n)
    cdef double* x = found.x
    cdef double strength = 0, left, cost, far, step
    for i in range(A1.nullity):
        evaluate_gradient(p, p.q1.A, NULL, null_rows(n, A1) + i * n, g, spare)
        if max_abs(n, g) > strength:
            strength = max_abs(n, g)
            copy(n, null_rows(n, A1) + i * n, v)
    if strength <= doubt() * A1.norm:
        return UNDECIDED
    drop_negligible(n, v, 1)
    evaluate_gradient(p, p.q1.A, NULL, v, g, spare)
    fill(n, 0, w)
    subtract_solution(n, M, g, w)
    strength = -dot(n, w, g)  # w'A(gamma)w
    left = level - evaluate_gradient(p, p.q1.A, p.q1.b, x, g, spare).value
    # The step along v is left / (2 sqrt(cost strength)). Going closer is of no use once the
    # rounding errors out there exceed the cost.
    far = (curvature(p, p.q0.A, v, spare).terms
           + fabs(found.gamma) * curvature(p, p.q1.A, v, spare).terms)
    cost = max(p.loose_gap / 4, fabs(left) * sqrt(DBL_EPSILON * far / strength))
    step = sqrt(cost / strength)
    add_multiple(n, step if dot(n, g, v) < 0 else -step, w, x)
    left = level - evaluate_gradient(p, p.q1.A, p.q1.b, x, g, spare).value
    step = left / (2 * dot(n, g, v))
    add_multiple(n, step, v, x)
    return NOT_ATTAINED if isfinite(step) else UNDECIDED


cdef Outcome move_to_bound(const ScaledProblem* p, const Eigensystem* M, const Eigensystem* A1,
                           double error, Candidate* found, Arena spare) noexcept nogil:
    """From z = found.first along the null space, on which A1 is diagonalised."""
    cdef Py_ssize_t i, n = p.n, k = A1.count
    cdef double* g = take(&spare, n)
    cdef double* slopes = take(&spare, k)
    cdef double* y = take(&spare, k)
    cdef double* z = found.first
    cdef Value q1 = evaluate_gradient(p, p.q1.A, p.q1.b, z, g, spare)
    cdef double level = clip(q1.value, p.lb - p.q1.c, p.ub - p.q1.c), length, terms, left
    if found.gamma != 0:
        level = bound_of(found.gamma, p.lb, p.ub) - p.q1.c
    coordinates(k, n, A1.rows, g, slopes)
    length = max_abs(n, z)
    for i in range(k):
        if A1.values[i] != 0:
            length = max(length, fabs(slopes[i] / A1.values[i]))
    terms = A1.norm * length + max_abs(n, p.q1.b)
    for i in range(A1.negative, A1.negative + A1.nullity):
        slopes[i] = unless_noise(slopes[i], error * terms + noise(p) * p.b1_terms)
    fill(k, 0, y)
    left = reach(k, A1.values, slopes, NULL,
                 unless_noise(level - q1.value, DBL_EPSILON * q1.terms), y)
    from_coordinates(k, n, A1.rows, y, found.x)
    add_multiple(n, 1, z, found.x)
    if fabs(left) <= error * terms * length:
        return SINGLE
    return approach(p, M, A1, level, found, spare)


cdef double correction(const ScaledProblem* p, double gamma, Arena spare) noexcept nogil:
    """The change of gamma that best cancels A(gamma), or else b(gamma), where A(gamma) is tiny."""
    cdef Py_ssize_t i, n = p.n
    cdef double* z = take(&spare, n)
    cdef double* slope = take(&spare, n)
    cdef double* g1 = take(&spare, n)
    cdef double along, above = 0, below = 0
    cdef Eigensystem M, A1
    if not decompose(p, 1, gamma, doubt(), &M, &spare) or M.negative:
        return 0
    if not restrict(p, p.q1.A, M.nullity, null_rows(n, &M), SAFELY * doubt(), &A1, &spare):
        return 0
    for i in range(A1.count):
        if A1.values[i] != 0:
            along = curvature(p, p.q1.A, A1.rows + i * n, spare).value
            above += along * (curvature(p, p.q0.A, A1.rows + i * n, spare).value + gamma * along)
            below += along * along
    if below == 0:
        minimise_lagrangian(p, gamma, &M, z, slope, spare)
        evaluate_gradient(p, p.q1.A, p.q1.b, z, g1, spare)
        above, below = dot(n, slope, g1), null_part(n, &M, g1, z) ** 2
    return -above / below


cdef double correct(const ScaledProblem* p, double gamma, Arena spare) noexcept nogil:
    cdef double change = correction(p, gamma, spare) if gamma != 0 else 0.0
    cdef Eigensystem M
    if (0 < fabs(change) <= doubt() * fabs(gamma)
            and decompose(p, 1, gamma + change, noise(p), &M, &spare) and M.negative == 0):
        return gamma + change
    return gamma


cdef Outcome solve_lifted(const ScaledProblem* p, double gamma, Candidate* found,
                          Arena spare) noexcept nogil:
    """Gamma may have an interior in which A(gamma) is definite by less than its rounding errors.

    Lift the diagonal by half of what the certificate allows for those.
    """
    cdef Py_ssize_t i, n = p.n
    cdef ScaledProblem lifted = p[0]
    cdef double* A0 = take(&spare, n * n)
    copy(n * n, p.q0.A, A0)
    for i in range(n):
        A0[i * n + i] += noise(p) / 2 * (fabs(A0[i * n + i]) + fabs(gamma * p.q1.A[i * n + i]))
    lifted.q0.A = A0
    return solve_definite(&lifted, gamma, found, spare)


cdef bint decompose_objective(const ScaledProblem* p, Eigensystem* A0, Arena* spare) noexcept nogil:
    cdef Py_ssize_t i, n = p.n
    if p.progress.options.certify:
        return decompose(p, 1, 0, noise(p), A0, spare)
    cdef double* axes = take(spare, n * n)  # unscaled: see DenseOptions
    fill(n * n, 0, axes)
    for i in range(n):
        axes[i * n + i] = 1
    return restrict(p, p.q0.A, n, axes, noise(p), A0, spare)


cdef bint find_short_minimiser(const ScaledProblem* p, Candidate* found,
                               Arena spare) noexcept nogil:
    cdef double* slope = take(&spare, p.n)
    cdef Eigensystem A0, A1
    found.gamma = found.gamma_hat = 0
    if not decompose_objective(p, &A0, &spare) or A0.negative or not A0.nullity:
        return False
    if not minimise_lagrangian(p, 0, &A0, found.first, slope, spare) <= noise(p):
        return False
    return (restrict(p, p.q1.A, A0.nullity, null_rows(p.n, &A0), null_error(p, &A0), &A1, &spare)
            and move_to_bound(p, &A0, &A1, null_error(p, &A0), found, spare) == SINGLE)


cdef Outcome solve_at(const ScaledProblem* p, double gamma, Candidate* found,
                      Arena spare) noexcept nogil:
    cdef Py_ssize_t n = p.n
    cdef Arena start = spare
    cdef double* slope = take(&spare, n)
    cdef Eigensystem M, A1
    cdef double error, tilt
    cdef Outcome outcome
    found.gamma = found.gamma_hat = gamma
    if not decompose(p, 1, gamma, noise(p), &M, &spare):
        return UNDECIDED
    if M.negative:
        copy(n, M.rows, found.first)
        if gamma != 0 and M.values[0] > -doubt() * M.norm:  # the error of gamma may be to blame
            return UNDECIDED
        return falls_if_flat(p, 1, gamma, found, spare)
    tilt = minimise_lagrangian(p, gamma, &M, found.first, slope, spare)
    if isnan(tilt):
        return UNDECIDED
    error = null_error(p, &M)
    if not restrict(p, p.q1.A, M.nullity, null_rows(n, &M), error, &A1, &spare):
        return UNDECIDED
    if tilt <= doubt():
        outcome = move_to_bound(p, &M, &A1, error, found, spare)
        if outcome == UNDECIDED and tilt <= noise(p):
            return solve_lifted(p, gamma, found, start)
        return outcome
    copy(n, slope, found.first)
    outcome = falls_if_flat(p, 1, gamma, found, spare)
    if A1.count:  # with a vector of the opposite curvature, a direction keeps q1 level
        tilt = curvature(p, p.q1.A, slope, spare).value
        copy(n, A1.rows + n * (0 if tilt > 0 else A1.count - 1), found.second)
    return outcome
