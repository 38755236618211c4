"""Two convex functions with a dense sum of squares: a factorisation for each trial multiplier.

That is J. J. More's method for the Levenberg-Marquardt step (1978). It takes Cholesky factors of
the expanded matrices where they resolve the problem, and otherwise orthogonal factors of the rows.
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, isnan, sqrt
from scipy.linalg.cython_lapack cimport dgelsy, dtpqrt

from gtrs_ext._core.arena cimport Arena, scratch, take
from gtrs_ext._core.control cimport Control
from gtrs_ext._core.tolerances cimport allowed_gap
from gtrs_ext._dense.bracketing cimport ABANDONED, MEASURED, NOT_DEFINITE, Probing, find_multiplier
from gtrs_ext._dense.secular cimport Secular
from gtrs_ext._dense.seminormal cimport (
    Factor, Point, Task, correct, correction_room, factorise, full_matrix, measure_value, new_arena,
    present, record_minimum, solve_with, task_of, value_in,
)
from gtrs_ext._gate.posed cimport Posed, Value, excess_of, margin_level
from gtrs_ext._linalg.blas cimport blas_int
from gtrs_ext._linalg.products cimport DENSE, DIAGONAL, Layout, column_of, multiply, row_start
from gtrs_ext._linalg.small cimport (
    add_multiple, copy, dot, fill, invert_factor, max_abs, rescale,
)
from gtrs_ext._linalg.vectors cimport entries, new_array
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.gram cimport Gram

cdef enum:
    PANEL = 16  # columns that an orthogonal factorisation takes at a time
    CHUNK = 512  # rows, likewise
    REFINEMENTS = 2  # after which the seminormal equations are as accurate as Q would make them

# The first trial step in gamma, relative to the weight that gives both matrices one size.
cdef double FIRST_TRIAL = 2.0 ** -9
cdef double PRECISION = 2.0 ** -26  # the last relative step in gamma; its square enters the gap
cdef double RESOLVED = 2.0 ** 10  # Cholesky is used while A(gamma) is this many times its errors
cdef double POLISHED_WORK = 2.0 ** 20  # entries, beyond which x is not polished once it is proved
cdef double MOST_DISTORTION = 1.0 / 4  # the relative error in |Rv| that a QR factor may have
# A rank is clear if the rest is at the level of rounding, and neither the part that is kept nor
# the columns' lengths spread more than this.
cdef double CLEAR_SPREAD = 2.0 ** 20


cdef struct Fit:
    const Task* task
    Py_ssize_t n
    Layout[2] A  # the expanded matrices, in full
    const double* b[2]
    double c1
    double weight  # at which they are of one size
    double* roots[2]  # for each function, the L of order n + 1 with L L' = [S y]'[S y]; or NULL
    double* L  # the factor at the latest gamma
    Factor K
    Point point
    double* tangent  # -dx / dgamma
    Arena spare


cdef void absorb(Py_ssize_t order, double* L, Py_ssize_t count, bint is_triangle, double* rows,
                 Arena spare) noexcept nogil:
    """L L' += rows' rows, by reflections. `rows` is stored a column after another, and is lost."""
    cdef blas_int m = <blas_int>count, n = <blas_int>order, info = 0
    cdef blas_int triangle = m if is_triangle else 0, panel = min(n, <blas_int>PANEL)
    cdef double* T = take(&spare, 2 * PANEL * order)
    dtpqrt(&m, &n, &triangle, &panel, L, &n, rows, &m, T, &panel, T + PANEL * order, &info)


cdef bint has_root(Posed q) except -1:
    """Whether its matrix is S'S for rows that it holds: those of its squares, and a diagonal."""
    cdef Gram gram
    for gram in q.form.squares:
        if gram.factor < 0 or not (gram.W is None or (gram.W.layout.kind == DIAGONAL
                                                      and gram.W.lowest >= 0)):
            return False
    return q.rest is None or (q.rest.A.layout.kind == DIAGONAL and q.rest.A.lowest >= 0)


cdef int write_root(Posed q, double* L, Arena spare, Control control) except -1:
    cdef Py_ssize_t n = q.n, first, count, i, k, row
    cdef double* rows = take(&spare, CHUNK * (n + 1))
    cdef const Layout* M
    cdef double scale
    cdef Gram gram
    fill((n + 1) * (n + 1), 0, L)
    for i in range(0 if q.rest is None else n):
        L[i * (n + 2)] = sqrt(q.rest.A.diagonal[i])
    for gram in q.form.squares:
        M, first = &gram.M.layout, 0
        while first < M.rows:
            count = min(M.rows - first, <Py_ssize_t>CHUNK)
            fill(count * (n + 1), 0, rows)
            for i in range(count):
                row = first + i
                scale = sqrt(gram.factor * (1 if gram.W is None else gram.W.diagonal[row]))
                for k in range(row_start(M, row), row_start(M, row + 1)):
                    rows[column_of(M, row, k) * count + i] = scale * M.data[k]
                rows[n * count + i] = scale * gram.y_entries[row] if gram.y_entries else 0.0
            with nogil:
                absorb(n + 1, L, count, False, rows, spare)
            first += count
            control.poll()
    return 0


cdef bint factorise_rows(Fit* fit, double gamma, Arena spare) noexcept nogil:
    """R'R = A(gamma), where each column of the rows may be off by its own rounding errors."""
    cdef const Task* task = fit.task
    cdef Py_ssize_t n = fit.n, order = n + 1, i
    cdef double* other = take(&spare, order * order)
    copy(order * order, fit.roots[0], fit.L)
    if gamma:
        rescale(order * order, sqrt(gamma), fit.roots[1], other)
        absorb(order, fit.L, order, True, other, spare)
    for i in range(n):
        if not fit.L[i * order + i]:
            return False
        rescale(n, 1 / sqrt(task.q0.sizes[i] + gamma * task.q1.sizes[i]), fit.L + i * order,
                other + i * n)
    invert_factor(n, other)
    cdef double error = DBL_EPSILON * (8 + sqrt(n * (task.q0.rows + task.q1.rows + 2.0 * n)))
    cdef double distortion = error * sqrt(n * dot(n * n, other, other))
    fit.K = Factor(NULL, n, fit.L, order, 1 / ((1 - distortion) * (1 - distortion)), NULL)
    return distortion <= MOST_DISTORTION


cdef Probing probe(void* context, double gamma, Secular* at) noexcept nogil:
    cdef Fit* fit = <Fit*>context
    cdef const Task* task = fit.task
    cdef Py_ssize_t n = fit.n
    cdef Arena spare = fit.spare
    cdef double* x = fit.point.x
    cdef int step
    if (<Control>task.control).interrupted():
        return ABANDONED
    if fit.roots[0] == NULL:
        fit.K = Factor(NULL, n, fit.L, n, 1, NULL)
        if not factorise(task, fit.A[0].data, fit.A[1].data, gamma, fit.L):
            return NOT_DEFINITE
    elif not factorise_rows(fit, gamma, spare):
        return NOT_DEFINITE
    cdef Value at0 = value_in(n, take(&spare, 2 * n)), at1 = value_in(n, take(&spare, 2 * n))
    cdef double* r = at0.gradient
    rescale(n, -1, fit.b[0], r)
    add_multiple(n, -gamma, fit.b[1], r)
    solve_with(&fit.K, n, r, x, spare)
    if fit.roots[0] == NULL:
        multiply(1, &fit.A[1], x, at1.gradient, 1)
        add_multiple(n, 1, fit.b[1], at1.gradient)
        at.level = dot(n, x, at1.gradient) + dot(n, x, fit.b[1]) + fit.c1
    else:
        for step in range(REFINEMENTS + 1):
            measure_value(&task.q1, x, False, task.workers, &at1, spare)
            if step < REFINEMENTS:
                measure_value(&task.q0, x, False, task.workers, &at0, spare)
                add_multiple(n, gamma, at1.gradient, r)
                solve_with(&fit.K, n, r, fit.tangent, spare)
                add_multiple(n, -1, fit.tangent, x)
        at.level = excess_of(&at1, 0)
    solve_with(&fit.K, n, at1.gradient, fit.tangent, spare)
    multiply(1, &fit.A[1], fit.tangent, r, 1)
    at.fall, at.bend = dot(n, at1.gradient, fit.tangent), dot(n, fit.tangent, r)
    return MEASURED if isfinite(at.level) else ABANDONED


cdef bint solve_from(Fit* fit, double least) except -1 nogil:
    """Prove a minimum whose multiplier is 0, if that is `least`, or else lies over it."""
    cdef Secular at
    cdef double step
    if probe(fit, least, &at) != MEASURED:
        return False
    fit.point.gamma = 0
    if at.level > fit.task.ub:
        fit.point.gamma = find_multiplier(probe, fit, fit.task.ub, least, INFINITY,
                                          least + FIRST_TRIAL * fit.weight, PRECISION, &step)
        add_multiple(fit.n, -step, fit.tangent, fit.point.x)
    elif least or at.level < fit.task.lb:
        return False
    return not isnan(fit.point.gamma) and correct(fit.task, &fit.K, &fit.point, fit.spare)


cdef bint write_shortest(Fit* fit) noexcept nogil:
    """x = the shortest minimiser of q0's squares. False unless they clearly lack full rank."""
    cdef Py_ssize_t order = fit.n + 1, i
    cdef blas_int n = <blas_int>fit.n, stride = n + 1, one = 1, rank = 0, info = 0
    cdef blas_int length = PANEL * (2 * n + 2)
    cdef const double* sizes = fit.task.q0.sizes
    cdef double level = 16 * DBL_EPSILON * sqrt(n), top = max_abs(n, sizes)
    cdef Arena spare = fit.spare
    cdef blas_int* pivots = <blas_int*>take(&spare, n)
    for i in range(n):
        pivots[i] = 0
        if 0 < sizes[i] * CLEAR_SPREAD < top / CLEAR_SPREAD:
            return False
    copy(order * order, fit.roots[0], fit.L)
    copy(n, fit.L + n * order, fit.point.x)
    dgelsy(&n, &n, &one, fit.L, &stride, fit.point.x, &n, pivots, &level, &rank,
           scratch(spare, length), &length, &info)
    for i in range(rank):
        if not fabs(fit.L[i * (order + 1)]) * CLEAR_SPREAD > sqrt(top):
            return False
    return info == 0 and 0 < rank < n


cdef bint prove_shortest(Fit* fit) except -1 nogil:
    """No multiplier of 0 can prove it. One can that is so small that it costs half the tolerance.

    An exact fit needs none: the gate knows that squares are not negative.
    """
    cdef const Task* task = fit.task
    cdef Py_ssize_t n = fit.n
    cdef Arena spare = fit.spare
    cdef Value at0 = value_in(n, take(&spare, 2 * n)), at1 = value_in(n, take(&spare, 2 * n))
    cdef double* r = take(&spare, n)
    measure_value(&task.q0, fit.point.x, True, task.workers, &at0, spare)
    measure_value(&task.q1, fit.point.x, True, task.workers, &at1, spare)
    cdef double room = -excess_of(&at1, task.ub), gap = INFINITY
    if not (room > 0 and excess_of(&at1, task.lb) >= 0):
        return False
    cdef double tolerated = allowed_gap(task.tolerance, excess_of(&at0, 0), task.c0, 0)
    cdef double gamma = tolerated / (2 * room)
    if at0.misfit * at0.misfit > at0.allowance:
        if not (gamma > 0 and factorise_rows(fit, gamma, spare)):
            return False
        copy(n, at0.gradient, r)
        add_multiple(n, gamma, at1.gradient, r)
        solve_with(&fit.K, n, r, fit.tangent, spare)
        gap = fit.K.slack * dot(n, r, fit.tangent) + gamma * room
        if not gap <= tolerated:
            return False
    fit.point.gamma = 0
    record_minimum(task, &at0, &at1, gap, &fit.point)
    return True


cdef double least_weight(const Task* task, double level) noexcept nogil:
    """The gamma at which q1's diagonal reaches this share of q0's, wherever it has entries."""
    cdef double ratio = 0
    cdef Py_ssize_t i
    for i in range(task.q0.n):
        if task.q1.sizes[i]:
            ratio = max(ratio, task.q0.sizes[i] / task.q1.sizes[i])
    return level * ratio


cdef bint is_plain_fit(Form q) except -1:
    """Whether it is nothing but its squares and a constant."""
    return q.rest is None or not (q.rest.A.norm or max_abs(q.A.n, entries(q.rest.b)))


def solve_convex_fit(Posed q0 not None, Posed q1 not None, double lb, double ub,
                     Control control not None):
    """Report a minimum of two convex functions with explicit matrices, if one can be proved so."""
    cdef Task task = task_of(q0, q1, lb, ub, control, q0.work + q1.work <= POLISHED_WORK)
    cdef Py_ssize_t n = q0.n, square = (n + 1) * (n + 1), i
    cdef double total0 = 0, total1 = 0
    cdef bint is_solved, may_be_shortest
    cdef Fit fit
    fit.task, fit.n, fit.roots[0] = &task, n, NULL
    fit.A[0] = fit.A[1] = Layout(DENSE, n, n, NULL, NULL, NULL, NULL)
    fit.b[0], fit.b[1], fit.c1 = entries(q0.form.b), entries(q1.form.b), q1.form.c
    for i in range(n):
        total0, total1 = total0 + task.q0.sizes[i], total1 + task.q1.sizes[i]
    fit.weight = total0 / total1
    if not 0 < fit.weight < INFINITY:
        return
    x = new_array(n)
    _held = (full_matrix(q0.form.A, &fit.A[0].data, control),
             full_matrix(q1.form.A, &fit.A[1].data, control),
             new_arena(square + n + correction_room(&task), &fit.spare))
    fit.point.x, fit.L, fit.tangent = entries(x), take(&fit.spare, square), take(&fit.spare, n)
    cdef double level = RESOLVED * margin_level(&task.q0, n)
    with nogil:
        is_solved = solve_from(&fit, 0) or solve_from(&fit, least_weight(&task, level))
    control.raise_pending()

    if not is_solved and has_root(q0) and has_root(q1):
        _rows = new_arena(3 * square + (CHUNK + 2 * PANEL + 8) * (n + 1) + correction_room(&task),
                          &fit.spare)
        fit.roots[0], fit.roots[1] = take(&fit.spare, square), take(&fit.spare, square)
        write_root(q0, fit.roots[0], fit.spare, control)
        write_root(q1, fit.roots[1], fit.spare, control)
        may_be_shortest = is_plain_fit(q0.form) and task.tolerance.rtol > 0
        with nogil:
            is_solved = (solve_from(&fit, 0)
                         or (may_be_shortest and write_shortest(&fit) and prove_shortest(&fit))
                         or solve_from(&fit, least_weight(&task, level * level)))
        control.raise_pending()
    if is_solved:
        present(control, &fit.point, x, None)
