"""Problems with no clearly definite A(gamma), or with a bound near the extreme of q1.

Once the bound is inside the range of q1 and A1 != 0, strong duality holds (Xia, Wang and Sheu's
S-lemma with equality). So the problem is unbounded unless some allowed gamma makes A(gamma)
semidefinite with b(gamma) in its range. Apart from a null space that A0 and A1 share, Gamma then
has a definite interior, or is one point.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, copysign, fabs, isinf, isnan

from gtrs_ext._core.arena cimport scratch, take
from gtrs_ext._core.tolerances cimport bound_of
from gtrs_ext._dense.affine cimport falls_if_flat, solve_linear, solve_on_subspace
from gtrs_ext._dense.definite cimport form_pencil, solve_definite, solve_regular
from gtrs_ext._dense.diagonal cimport diagonal_problem, extreme_side
from gtrs_ext._dense.multiplier cimport correct, solve_at
from gtrs_ext._dense.problem cimport (
    AT_EXTREME, FALLING, MINIMISER, UNDECIDED, Value, curvature, doubt, drop_negligible,
    evaluate_gradient, interrupted, noise, row_sum_norm, unless_noise,
)
from gtrs_ext._dense.spectrum cimport (
    Eigensystem, decompose, null_part, null_rows, restrict, subtract_solution,
)
from gtrs_ext._linalg.small cimport (
    add_multiple, basis_work, complete_basis, copy, dot, eigh, eigh_work, fill, max_abs, product,
    rescale,
)

cdef int MAX_EIGENVALUES = 200  # every third step bisects, so this reaches rounding level
cdef double FARTHEST = 2.0 ** 40  # beyond this gamma, A(gamma) keeps too few digits of A0
cdef double KINK = 2.0 ** -6  # tangents whose slopes differ by this meet to working precision
cdef double MOST_SPREAD = 2.0 ** 10  # the most by which a shared null vector may miss the noise


cdef enum Gamma:  # what is known of it, among the allowed signs
    EMPTY
    POINT
    DEFINITE
    UNKNOWN


cdef struct Tangent:  # v'A0v + gamma v'A1v, which lies over the lowest eigenvalue
    double gamma  # where it touches; NaN if there is no tangent yet
    Value along0
    Value along1


cdef inline bint is_negative(const ScaledProblem* p, const Tangent* line,
                             double gamma) noexcept nogil:
    return (line.along0.value + gamma * line.along1.value
            < -noise(p) * (line.along0.terms + fabs(gamma) * line.along1.terms))


cdef Gamma climb(const ScaledProblem* p, double* gamma, Candidate* found,
                 Arena spare) noexcept nogil:
    """Maximise the lowest eigenvalue of A(gamma), which is concave.

    The sign of its slope v'A1v brackets even a smooth maximum to working precision, which its
    value cannot. If Gamma is EMPTY, found.first and found.second hold the vectors that show it.
    """
    cdef Py_ssize_t n = p.n
    cdef double* M = take(&spare, n * n)
    cdef double* values = take(&spare, n)
    cdef double norm0 = row_sum_norm(n, p.q0.A), norm1 = row_sum_norm(n, p.q1.A)
    cdef double at = 0, slope, meeting, drop, trial, width
    cdef Tangent left, right, line
    cdef int steps
    left.along0 = left.along1 = Value(0, 0)
    left.gamma = gamma[0] = NAN
    right = left
    fill(n, 0, found.first)
    fill(n, 0, found.second)
    for steps in range(MAX_EIGENVALUES):
        p.progress.steps += 1
        form_pencil(p, at, M)
        if interrupted(p) or not eigh(n, M, values, scratch(spare, eigh_work(n))):
            return UNKNOWN
        if values[0] > noise(p) * (norm0 + fabs(at) * norm1):
            gamma[0] = at
            return DEFINITE
        line.gamma, line.along0 = at, curvature(p, p.q0.A, M, spare)
        line.along1 = curvature(p, p.q1.A, M, spare)
        slope = unless_noise(line.along1.value, DBL_EPSILON * line.along1.terms)
        copy(n, M, found.first if slope > 0 else found.second)
        if slope > 0:
            left = line
        else:
            right = line
        if slope == 0 or (at == 0 and isinf(bound_of(slope, p.lb, p.ub))):
            gamma[0] = at
            return EMPTY if is_negative(p, &line, at) else POINT
        if isnan(left.gamma) or isnan(right.gamma):
            if isnan(gamma[0]) and not is_negative(p, &line, at):
                gamma[0] = at
            at += copysign(max(1.0, fabs(at)), slope)
            if fabs(at) > FARTHEST:
                return UNKNOWN
            continue

        drop, width = left.along1.value - right.along1.value, right.gamma - left.gamma
        meeting = (right.along0.value - left.along0.value) / drop
        if is_negative(p, &left, meeting) and is_negative(p, &right, meeting):
            return EMPTY
        gamma[0] = at
        if drop > KINK * norm1 and fabs(meeting - at) <= 4 * DBL_EPSILON * max(1.0, fabs(at)):
            return POINT
        if width <= 2 * DBL_EPSILON * max(fabs(at), DBL_EPSILON):
            return POINT
        # The tangents' meeting finds a kink, and the secant of the slopes a smooth maximum.
        trial = meeting if steps % 3 == 0 else left.gamma + width * left.along1.value / drop
        at = left.gamma + width / 2
        if steps % 3 != 2 and left.gamma < trial < right.gamma:
            at = trial
    return POINT


cdef void find_shared(const ScaledProblem* p, const Eigensystem* A1, Eigensystem* shared,
                      Arena* spare) noexcept nogil:
    """The null vectors of A1 that A0 annihilates too, as the null rows of `shared`."""
    cdef Py_ssize_t i, j, rank, n = p.n, k = A1.nullity
    shared.rows, shared.negative, shared.nullity = take(spare, k * n), 0, 0
    cdef Arena rest = spare[0]
    cdef double* images = take(&rest, k * n)
    cdef double* columns = take(&rest, k * n)
    cdef double size
    if k == 0:
        return
    product(k, n, n, null_rows(n, A1), p.q0.A, images)
    for j in range(n):
        size = max_abs(n, p.q0.A + j * n)
        for i in range(k):
            columns[j * k + i] = images[i * n + j] / size if size else 0.0
    rank = complete_basis(n, k, columns, noise(p) * min(A1.spread, MOST_SPREAD),
                          scratch(rest, basis_work(n, k)))
    shared.nullity = k - rank
    product(k - rank, k, n, columns + rank * k, null_rows(n, A1), shared.rows)
    drop_negligible((k - rank) * n, shared.rows, 1)


cdef void stiffen(ScaledProblem* p, const Eigensystem* shared, Arena* spare) noexcept nogil:
    """Drop the shared null space from the problem, by adding x_j^2 to q0 for a j per dimension.

    The j are pivots of its basis, so a move within it brings those x_j to 0 at no cost.
    """
    cdef Py_ssize_t i, j, pivot, n = p.n, k = shared.nullity
    cdef double* A0 = take(spare, n * n)
    cdef double* row = scratch(spare[0], k * n)
    copy(n * n, p.q0.A, A0)
    copy(k * n, shared.rows, row)
    for i in range(k):
        pivot = 0
        for j in range(n):
            pivot = j if fabs(row[j]) > fabs(row[pivot]) else pivot
        A0[pivot * n + pivot] += 1
        for j in range(1, k - i):
            add_multiple(n, -row[j * n + pivot] / row[pivot], row, row + j * n)
        row += n
    p.q0.A = A0


cdef bint falls_on_null_space(const ScaledProblem* p, const Eigensystem* A1, Candidate* found,
                              Arena spare) noexcept nogil:
    """Whether some v with A1 v = 0 has v'A0v < 0, or v'A0v = 0 != A0 v: then Gamma is empty.

    In the second case rounding would make A(gamma) semidefinite for a large gamma.
    """
    cdef Py_ssize_t i, n = p.n
    cdef double* image = take(&spare, n)
    cdef Eigensystem A0
    if not restrict(p, p.q0.A, A1.nullity, null_rows(n, A1), noise(p), &A0, &spare):
        return False
    for i in range(A0.negative + A0.nullity):
        copy(n, A0.rows + i * n, found.first)
        evaluate_gradient(p, p.q0.A, NULL, found.first, image, spare)
        if ((i < A0.negative or max_abs(n, image) > doubt() * A0.norm)
                and falls_if_flat(p, 1, 0, found, spare) == FALLING):
            return True
    return False


cdef Outcome solve_on_shared(const ScaledProblem* p, const Frame* frame, const Eigensystem* shared,
                             double* gamma, Candidate* found, Arena spare) noexcept nogil:
    """There both functions are linear: b0 + gamma b1 = 0 fixes gamma, or fails, or says nothing."""
    cdef Py_ssize_t n = p.n
    cdef double* b1 = take(&spare, n)
    cdef double* b0 = found.first
    cdef double terms0 = max_abs(n, p.q0.b) + p.b0_terms, terms1 = max_abs(n, p.q1.b) + p.b1_terms
    cdef double error = noise(p) * min(frame.A1.spread, MOST_SPREAD)
    cdef double slope0 = null_part(n, shared, p.q0.b, b0), slope1 = null_part(n, shared, p.q1.b, b1)
    cdef Outcome outcome = UNDECIDED
    gamma[0] = NAN
    if slope1 > error * terms1 and max_abs(frame.A1.nullity, frame.b1 + frame.A1.negative) > 0:
        rescale(n, 1 / slope1, b1, b1)
        gamma[0] = -unless_noise(dot(n, b0, b1), error * terms0) / slope1
        if isinf(bound_of(gamma[0], p.lb, p.ub)):
            gamma[0] = 0
        add_multiple(n, gamma[0] * slope1, b1, b0)
        slope0, terms0 = max_abs(n, b0), terms0 + fabs(gamma[0]) * terms1
    if slope0 > doubt() * terms0:
        outcome = falls_if_flat(p, 1, 0, found, spare)
        copy(n, b1, found.second)
    return outcome


cdef bint is_convex(const ScaledProblem* p, Arena spare) noexcept nogil:
    cdef Eigensystem A0
    return decompose(p, 1, 0, noise(p), &A0, &spare) and A0.negative == 0


cdef Outcome solve_inside(const ScaledProblem* p, const Frame* frame, Candidate* found,
                          Arena spare) noexcept nogil:
    """The bound is inside the range of q1, and A1 != 0."""
    cdef ScaledProblem stiff = p[0]
    cdef Eigensystem shared
    cdef double fixed = NAN, gamma
    cdef Outcome outcome
    cdef Gamma shape
    find_shared(p, &frame.A1, &shared, &spare)
    if shared.nullity:
        if solve_on_shared(p, frame, &shared, &fixed, found, spare) == FALLING:
            return FALLING
        stiffen(&stiff, &shared, &spare)
    if frame.A1.nullity > shared.nullity and falls_on_null_space(&stiff, &frame.A1, found, spare):
        return FALLING
    if isnan(fixed) and solve_regular(&stiff, True, found, spare) == MINIMISER:
        return MINIMISER
    shape = climb(&stiff, &gamma, found, spare)
    if shape == EMPTY:
        return FALLING
    if not isnan(fixed):
        outcome = solve_at(p, correct(p, fixed, spare), found, spare)
        if outcome == FALLING:
            null_part(p.n, &shared, p.q1.b, found.second)
        return outcome
    if shape == DEFINITE:
        return solve_definite(&stiff, gamma, found, spare)
    if gamma != 0 and not fabs(gamma) > doubt() and is_convex(p, spare):
        gamma = 0
    if isnan(gamma):
        return UNDECIDED
    outcome = solve_at(&stiff, correct(&stiff, gamma, spare), found, spare)
    return UNDECIDED if outcome == FALLING and shape == UNKNOWN else outcome


cdef Outcome solve_degenerate(const ScaledProblem* p, const Frame* frame, Candidate* found,
                              Arena spare) noexcept nogil:
    cdef const Eigensystem* A1 = &frame.A1
    cdef ScaledProblem diagonal = diagonal_problem(p, p.n, NULL, NULL, A1.values, frame.b1)
    cdef int side = extreme_side(&diagonal)
    cdef bint constant = A1.nullity == p.n and max_abs(p.n, p.q1.b) == 0
    if side != 0 and not p.centred:
        fill(p.n, 0, found.x)
        subtract_solution(p.n, A1, p.q1.b, found.x)
        found.gamma = side
        return AT_EXTREME
    if constant or (isinf(p.lb) and isinf(p.ub)):
        return solve_at(p, 0, found, spare)
    if side != 0:
        found.gamma = side * INFINITY
        return solve_on_subspace(p, A1.nullity, null_rows(p.n, A1), found, spare)
    if A1.nullity == p.n:
        return solve_linear(p, found, spare)
    return solve_inside(p, frame, found, spare)
