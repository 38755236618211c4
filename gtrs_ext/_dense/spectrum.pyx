"""Ranks, null spaces and pseudo-inverses, judged against the terms before they cancel."""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from gtrs_ext._core.arena cimport scratch, take
from gtrs_ext._dense.problem cimport (
    evaluate_precisely, interrupted, noise, row_sum_norm, unless_noise,
)
from gtrs_ext._dense.scaling cimport balance
from gtrs_ext._linalg.small cimport (
    add_multiple, basis_work, complete_basis, coordinates, copy, dot, eigh, eigh_work, fill,
    max_abs, product, project, shifted,
)

cdef double WELL_SPREAD = 16  # up to this spread, the null rows' errors count as noise
cdef int MAX_REFINEMENTS = 4  # each divides the error by 1 / (eps spread)


cdef void classify(Eigensystem* M, double fraction) noexcept nogil:
    cdef double least = INFINITY
    cdef Py_ssize_t i
    M.negative = M.nullity = 0
    for i in range(M.count):
        M.values[i] = unless_noise(M.values[i], fraction * M.norm)
        M.negative += M.values[i] < 0
        M.nullity += M.values[i] == 0
        if M.values[i] != 0:
            least = min(least, fabs(M.values[i]))
    M.spread = max(1.0, M.norm / least)


cdef void orthogonalise(Py_ssize_t n, Eigensystem* M, Arena spare) noexcept nogil:
    """Restore what scaling the rows has undone. Adding null rows to the others changes no value."""
    cdef double* part = take(&spare, n)
    cdef double* basis = take(&spare, n * n)
    cdef Py_ssize_t i
    copy(M.nullity * n, null_rows(n, M), basis)
    complete_basis(M.nullity, n, basis, 0, scratch(spare, basis_work(M.nullity, n)))
    copy(M.nullity * n, basis, null_rows(n, M))
    for i in range(n):
        if M.values[i] != 0:
            null_part(n, M, M.rows + i * n, part)
            add_multiple(n, -1, part, M.rows + i * n)


cdef bint decompose(const ScaledProblem* p, double weight0, double weight1, double fraction,
                    Eigensystem* out, Arena* spare) noexcept nogil:
    cdef Py_ssize_t i, j, n = p.n
    cdef double* M = take(spare, n * n)
    cdef double* values = take(spare, n)
    cdef Arena rest = spare[0]
    cdef int* variables = <int*>take(&rest, n)
    cdef Arena after_terms = rest
    cdef double* terms = take(&after_terms, n * n)
    cdef bint scaled = False
    cdef int e = 0
    for i in range(n):
        variables[i] = 0
    for i in range(n * n):
        M[i] = weight0 * p.q0.A[i] + weight1 * p.q1.A[i]
        terms[i] = fabs(weight0 * p.q0.A[i]) + fabs(weight1 * p.q1.A[i])
    balance(n, 1, terms, &e, variables, after_terms)
    out.count, out.rows, out.values, out.norm = n, M, values, shifted(row_sum_norm(n, terms), e)
    for i in range(n):
        scaled |= variables[i] != 0
        for j in range(n):
            M[i * n + j] = shifted(M[i * n + j], variables[i] + variables[j])
    if interrupted(p) or not eigh(n, M, values, scratch(rest, eigh_work(n))):
        return False
    classify(out, fraction)
    if scaled:
        for i in range(n):
            for j in range(n):
                M[i * n + j] = shifted(M[i * n + j], variables[j])
        if out.nullity:
            orthogonalise(n, out, rest)
    return True


cdef bint restrict(const ScaledProblem* p, const double* A, Py_ssize_t k, const double* rows,
                   double fraction, Eigensystem* out, Arena* spare) noexcept nogil:
    cdef Py_ssize_t n = p.n
    out.count, out.rows, out.values = k, take(spare, k * n), take(spare, k)
    out.norm = row_sum_norm(n, A)
    cdef Arena rest = spare[0]
    cdef double* M = take(&rest, k * k)
    project(k, n, rows, A, M, scratch(rest, 2 * k * n))
    if interrupted(p) or not eigh(k, M, out.values, scratch(rest, eigh_work(k))):
        return False
    product(k, k, n, M, rows, out.rows)
    classify(out, fraction)
    return True


cdef void subtract_solution(Py_ssize_t n, const Eigensystem* M, const double* g,
                            double* x) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(M.count):
        if M.values[i] == 0:
            continue
        if M.rows:
            add_multiple(n, -dot(n, M.rows + i * n, g) / M.values[i], M.rows + i * n, x)
        else:
            x[i] -= g[i] / M.values[i]


cdef double null_part(Py_ssize_t n, const Eigensystem* M, const double* g,
                      double* out) noexcept nogil:
    cdef const double* rows = null_rows(n, M)
    cdef double top = max_abs(n, g), square = 0, coordinate
    cdef Py_ssize_t i
    fill(n, 0, out)
    for i in range(M.nullity if top > 0 else 0):
        coordinate = dot(n, rows + i * n, g)
        add_multiple(n, coordinate, rows + i * n, out)
        square += (coordinate / top) ** 2
    return top * sqrt(square)


cdef void refine_stationary(const ScaledProblem* p, const Eigensystem* A1, const double* b,
                            double* x, Arena spare) noexcept nogil:
    cdef double* gradient = take(&spare, p.n)
    cdef double error = 1
    cdef int _
    for _ in range(MAX_REFINEMENTS):
        evaluate_precisely(p, p.q1.A, b, x, gradient, NULL)
        subtract_solution(p.n, A1, gradient, x)
        error *= noise(p) * A1.spread
        if error * noise(p) * A1.spread <= DBL_EPSILON:
            return


cdef bint is_in_range(const ScaledProblem* p, const Eigensystem* A1, Arena spare) noexcept nogil:
    """Whether b1 is in the range of A1, to rounding; in a row of zeros nothing rounds."""
    cdef Py_ssize_t i, n = p.n
    cdef double* centre = take(&spare, n)
    for i in range(n):
        if p.q1.b[i] != 0 and max_abs(n, p.q1.A + i * n) == 0:
            return False
    fill(n, 0, centre)
    subtract_solution(n, A1, p.q1.b, centre)
    return null_part(n, A1, p.q1.b, scratch(spare, n)) <= noise(p) * (
        row_sum_norm(n, p.q1.A) * max_abs(n, centre) + max_abs(n, p.q1.b) + p.b1_terms)


cdef bint find_frame(const ScaledProblem* p, Frame* frame, Arena* spare) noexcept nogil:
    cdef Eigensystem* A1 = &frame.A1
    cdef Py_ssize_t i, n = p.n
    if p.diagonal:
        frame.A1, frame.b1 = Eigensystem(n, NULL, <double*>p.q1.A, 0, 0, 0, 1), <double*>p.q1.b
        return True
    frame.b1 = take(spare, n)
    if not decompose(p, 0, 1, noise(p), A1, spare):
        return False
    for i in range(A1.nullity if A1.spread > WELL_SPREAD else 0):
        if interrupted(p):
            return False
        refine_stationary(p, A1, NULL, null_rows(n, A1) + i * n, spare[0])
    coordinates(n, n, A1.rows, p.q1.b, frame.b1)
    if A1.nullity and is_in_range(p, A1, spare[0]):
        fill(A1.nullity, 0, frame.b1 + A1.negative)
    return True
