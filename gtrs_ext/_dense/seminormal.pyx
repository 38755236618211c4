"""Corrects an answer from the expanded forms, and proves it on the posed ones.

Each step solves with the expanded A(gamma), but for a residual r = A(gamma) x + b(gamma) that comes
from Mx - y: A. Bjorck's corrected seminormal equations (1987). If K is positive definite, and
under A(gamma) by more than the errors of the expansion, then

    Opt >= q0(x) + gamma (q1(x) - bound) - r'K^-1 r.

With equalities the bound gains nu'(Ex - e), r gains E'nu / 2, and K acts on the null space of E.
"""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from gtrs_ext._core.arena cimport ARENA_SLACK, scratch, take
from gtrs_ext._core.evidence cimport DEGENERATE, MINIMUM, Evidence
from gtrs_ext._core.tolerances cimport allowed_gap, bound_of
from gtrs_ext._dense.outcome cimport no_answer
from gtrs_ext._gate.posed cimport (
    evaluation_room, excess_of, lies_within, margin_at, margin_level, meets_rows,
    reading_of,
)
from gtrs_ext._gate.rule cimport Standard, constants_of, judge, stated_bound
from gtrs_ext._linalg.products cimport DENSE, DIAGONAL, multiply, multiply_transposed
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, coordinates, copy, dot, max_abs, rescale,
)
from gtrs_ext._linalg.vectors cimport array_of, entries, new_array, vector_entries
from gtrs_ext._matrix.form cimport Form

from gtrs_ext._dense.run import run_dense

cdef int MAX_STEPS = 8  # each gains many digits unless A(gamma) is nearly singular
cdef double PRECISE_WORK = 4096  # entries, up to which twice the precision costs next to nothing
cdef double PLAIN_ERROR = 1.0 / 16  # a working-precision value's error, over its allowance
# Relative to x. The first step is not worth taking, and the second may be rounding noise.
cdef double IDLE_STEP = 16 * DBL_EPSILON
cdef double NOISY_STEP = 2.0 ** -30
cdef double LEAST_PIVOT = DBL_MIN / DBL_EPSILON  # under it, squares have lost digits to underflow
# The equalities must leave this share of q1's gradient, or what they leave may be rounding.
cdef double FREE_SHARE = 2.0 ** -20


cdef class Inverse:
    """The inverse of a positive definite K <= A(gamma), for a caller in Python."""

    def times(self, v):
        raise NotImplementedError


cdef Task task_of(Posed q0, Posed q1, double lb, double ub, Control control,
                  bint polishes) noexcept:
    """It stops once the gap is closed or, if it `polishes`, once x stops changing."""
    cdef Task task
    task.q0, task.q1, task.lb, task.ub, task.c0 = q0.function, q1.function, lb, ub, q0.form.c
    task.rows.E.rows, task.tolerance = 0, control.tolerance()
    task.idle = IDLE_STEP if polishes or task.tolerance.rtol == 0 else INFINITY
    task.precise = task.tolerance.rtol == 0 or q0.work + q1.work <= PRECISE_WORK
    task.workers, task.control = control.options.workers, <PyObject*>control
    return task


cdef Py_ssize_t correction_room(const Task* task) noexcept nogil:
    return 10 * task.q0.n + 3 * task.rows.E.rows + max(evaluation_room(&task.q0),
                                                       evaluation_room(&task.q1))


cdef object new_arena(Py_ssize_t size, Arena* arena):
    """Returns the array that owns its memory."""
    memory = new_array(size + ARENA_SLACK)
    arena[0] = Arena(entries(memory), entries(memory) + size)
    return memory


cdef object full_matrix(Matrix A, const double** data, Control control):
    if A.layout.kind == DENSE:
        data[0] = A.layout.data
        return None
    full = new_array(A.n * A.n)
    A.write_dense(entries(full), control)
    data[0] = entries(full)
    return full


cdef int call_inverse(PyObject* inverse, Py_ssize_t n, const double* v,
                      double* out) except -1 with gil:
    solution = (<object>inverse).times(array_of(v, n))
    copy(n, vector_entries(solution, n), out)
    return 0


cdef int solve_with(const Factor* K, Py_ssize_t n, const double* v, double* out,
                    Arena spare) except -1 nogil:
    """out = V'K^-1 V v."""
    cdef double* u = out
    cdef Py_ssize_t i
    if K.inverse != NULL:
        return call_inverse(K.inverse, n, v, out)
    if K.basis == NULL:
        copy(n, v, u)
    else:
        u = take(&spare, K.order)
        multiply(1, K.basis, v, u, 1)
    if K.stride:
        cholesky_solve(K.stride, K.order, K.data, u)
    else:
        for i in range(K.order):  # an empty entry does no harm: any residual there is infinite
            u[i] /= K.data[i] + (u[i] == 0)
    if K.basis != NULL:
        multiply_transposed(1, K.basis, u, out, False, 1)
    return 0


cdef bint factorise(const Task* task, const double* A0, const double* A1, double gamma,
                    double* L) noexcept nogil:
    cdef Py_ssize_t n = task.q0.n, i
    cdef double level0 = margin_level(&task.q0, n), level1 = margin_level(&task.q1, n)
    copy(n * n, A0, L)
    if gamma:
        add_multiple(n * n, gamma, A1, L)
    for i in range(n):
        L[i * n + i] -= margin_at(&task.q0, level0, n, i)
        if gamma:
            L[i * n + i] -= fabs(gamma) * margin_at(&task.q1, level1, n, i)
        if not L[i * n + i] > LEAST_PIVOT:
            return False
    return cholesky(n, L) == n


cdef bint form_diagonal(const Task* task, const double* A0, const double* A1, double gamma,
                        double* K) noexcept nogil:
    """`factorise` for two diagonals, which may leave an entry empty."""
    cdef Py_ssize_t i
    cdef double level0 = margin_level(&task.q0, 1), level1 = margin_level(&task.q1, 1), error
    for i in range(task.q0.n):
        error = margin_at(&task.q0, level0, 1, i)
        if gamma:
            error += fabs(gamma) * margin_at(&task.q1, level1, 1, i)
        K[i] = A0[i] + gamma * A1[i] - error
        if not (K[i] > LEAST_PIVOT or K[i] == 0 == error):
            return False
    return True


cdef double relative_length(const Task* task, double gamma, const double* step,
                            const double* x) noexcept nogil:
    """|step| / |x|, in the units that the terms of A(gamma) give."""
    cdef double above = 0, below = 0, size
    cdef Py_ssize_t i
    for i in range(task.q0.n):
        size = task.q0.sizes[i] + fabs(gamma) * task.q1.sizes[i]
        above, below = above + size * step[i] * step[i], below + size * x[i] * x[i]
    return sqrt(above / below) if above else 0.0


cdef bint is_on_bound(Py_ssize_t n, const Value* at1, const double* x,
                      double excess) noexcept nogil:
    """Whether rounding x explains the excess. A step that is short beside x may do far more."""
    cdef double terms = 0
    cdef Py_ssize_t i
    for i in range(n):
        terms += fabs(at1.gradient[i] * x[i])
    return fabs(excess) <= IDLE_STEP * terms + at1.noise


cdef void fix_variables(const Rows* rows, double* x) noexcept nogil:
    """A row with a single entry gives its variable's value exactly."""
    cdef Py_ssize_t n = rows.E.columns, i, j, count, last = 0
    for i in range(rows.E.rows):
        count = 0
        for j in range(n):
            if rows.E.data[i * n + j]:
                count, last = count + 1, j
                if count > 1:
                    break
        if count == 1:
            x[last] = rows.e[i] / rows.E.data[i * n + last]


cdef void cancel_by_rows(const Rows* rows, double* v, double* weights) noexcept nogil:
    """v -= E'weights, for the weights that leave the least."""
    if rows.E.rows:
        coordinates(rows.E.rows, rows.E.columns, rows.inverse, v, weights)
        multiply_transposed(-1, &rows.E, weights, v, True, 1)


cdef void record_minimum(const Task* task, const Value* at0, const Value* at1, double gap,
                         Point* point) noexcept nogil:
    """The point has these values, and lies no more than `gap` over the optimum, but for noise."""
    cdef DenseAnswer* answer = &point.answer
    cdef double noise = fabs(point.gamma) * at1.noise if point.gamma else 0.0
    answer[0] = no_answer(DEGENERATE)
    answer.reading, answer.has_point = reading_of(at0, at1, task.lb, task.ub), True
    answer.reading.allowance0 += noise
    answer.findings.kind, answer.findings.multiplier = MINIMUM, point.gamma
    answer.findings.lower_bound = excess_of(at0, max(gap, 0.0) + at0.noise + noise)


cdef bint correct(const Task* task, const Factor* K, Point* point, Arena spare) except -1 nogil:
    cdef Py_ssize_t n = task.q0.n, m = task.rows.E.rows, i
    cdef Value at0 = value_in(n, take(&spare, 2 * n)), at1 = value_in(n, take(&spare, 2 * n))
    cdef double* r = take(&spare, 4 * n + 2 * m)
    cdef double* slope = r + n  # of q1, less what the rows cancel
    cdef double* step = slope + n
    cdef double* w = step + n
    cdef double* misses = w + n  # Ex - e
    cdef double* pulls = misses + m  # the weights of the rows in `slope`
    cdef double* x = point.x
    cdef double* nu = point.eq_multipliers
    cdef double gamma = point.gamma, previous = INFINITY
    cdef double excess, cost, gap, error, change, tolerated, length
    cdef bint precise = task.precise, is_feasible, is_closed, has_settled
    cdef int steps = 0
    while steps < MAX_STEPS:
        steps += 1
        fix_variables(&task.rows, x)
        measure_value(&task.q0, x, precise, task.workers, &at0, spare)
        measure_value(&task.q1, x, precise, task.workers, &at1, spare)
        is_feasible = lies_within(&at1, task.lb, task.ub)
        if m:
            is_feasible &= meets_rows(&task.rows.E, task.rows.e, x, misses, scratch(spare, m + n))
        excess, change = excess_of(&at1, bound_of(gamma, task.lb, task.ub)) if gamma else 0.0, 0
        copy(n, at0.gradient, r)
        if gamma:
            add_multiple(n, gamma, at1.gradient, r)
        cancel_by_rows(&task.rows, r, nu)
        rescale(m, -2, nu, nu)
        solve_with(K, n, r, step, spare)
        cost = gamma * excess + dot(m, nu, misses)  # what the Lagrangian adds to q0
        error = 0 if precise else PLAIN_ERROR * (at0.allowance + fabs(gamma) * at1.allowance)
        gap = K.slack * dot(n, r, step) - cost + error
        tolerated = allowed_gap(task.tolerance, excess_of(&at0, 0), task.c0, 0)
        is_closed = max(gap, fabs(cost)) <= tolerated and is_feasible
        if is_closed and task.idle == INFINITY:
            break
        for i in range(m):
            add_multiple(n, misses[i], task.rows.inverse + i * n, step)
        if gamma:
            copy(n, at1.gradient, slope)
            cancel_by_rows(&task.rows, slope, pulls)
            if m and max_abs(n, slope) < FREE_SHARE * max_abs(n, at1.gradient):
                return False
            solve_with(K, n, slope, w, spare)
            change = (excess / 2 - dot(n, at1.gradient, step)) / dot(n, slope, w)
            add_multiple(n, change, w, step)
            add_multiple(m, -2 * change, pulls, nu)
        length = relative_length(task, gamma, step, x)
        if not (isfinite(gap) and isfinite(length) and fabs(change) <= fabs(gamma) / 2):
            return False
        has_settled = (length <= (task.idle if is_closed else DBL_EPSILON)
                       or previous / 2 < length <= NOISY_STEP)
        if has_settled and (is_closed or (precise and is_feasible
                                          and is_on_bound(n, &at1, x, excess))):
            break
        if not precise and (error > tolerated / 2 or length > previous / 2):
            precise, length = True, INFINITY
        add_multiple(n, -1, step, x)
        previous = length
        if task.control != NULL:
            (<Control>task.control).poll()
    else:
        return False
    point.gamma += change
    record_minimum(task, &at0, &at1, gap, point)
    point.answer.findings.is_definite, point.answer.nit = True, steps
    return True


cdef int present(Control control, const Point* point, x, eq_multipliers) except -1:
    cdef Evidence evidence = control.evidence
    evidence.replace(x, point.answer.reading.fun, point.gamma, None, eq_multipliers)
    evidence.reading = point.answer.reading
    evidence.raise_bound(point.answer.findings.lower_bound)
    evidence.findings.is_definite = point.answer.findings.is_definite
    return control.report_in_one_step(MINIMUM)


cdef Verdict judge_point(const Task* task, double c1, Point* point) noexcept nogil:
    cdef DenseAnswer* answer = &point.answer
    cdef bint is_misfit = task.q1.count and task.q1.A == NULL and task.q1.b == NULL
    cdef Standard standard = Standard(task.tolerance, task.c0, constants_of(c1, task.lb, task.ub),
                                      1, 1, constants_of(0, task.lb, task.ub) * is_misfit)
    cdef Verdict verdict = judge(&answer.findings, &answer.reading, &standard)
    answer.findings.lower_bound = stated_bound(verdict.status, answer.reading.fun,
                                               answer.findings.lower_bound)
    return verdict


cdef bint correct_copy(const Task* task, const Factor* K, x, double gamma,
                       Control control) except -1:
    cdef Arena spare
    cdef Point point
    _memory = new_arena(correction_room(task), &spare)
    x = array_of(vector_entries(x, task.q0.n), task.q0.n)
    point.x, point.gamma = entries(x), gamma
    if not correct(task, K, &point, spare):
        return False
    present(control, &point, x, None)
    return True


def correct_and_prove(Posed q0 not None, Posed q1 not None, double lb, double ub,
                      Control control not None, x, double gamma, Inverse inverse not None,
                      bint polishes):
    """Report a minimum near x; or return False."""
    cdef Task task = task_of(q0, q1, lb, ub, control, polishes)
    cdef Factor K = Factor(NULL, 0, NULL, 0, 1, <PyObject*>inverse)
    return correct_copy(&task, &K, x, gamma, control)


cpdef Control solve_aside(Form q0, Form q1, double lb, double ub, Control control, double rtol,
                          double atol):
    """The dense engine's run under a Control of its own, within the time that `control` has."""
    cdef Control aside = Control(rtol, atol, time_limit=control.time_left,
                                 workers=control.options.workers)
    run_dense(q0, q1, lb, ub, aside)
    control.poll()
    return aside


def solve_expanded(Posed q0 not None, Posed q1 not None, double lb, double ub,
                   Control control not None):
    """Report a minimum if the expanded forms are good enough. Returns their multiplier."""
    cdef Task task = task_of(q0, q1, lb, ub, control, True)
    cdef Control aside = solve_aside(q0.form, q1.form, lb, ub, control, task.tolerance.rtol,
                                     task.tolerance.atol)
    cdef double gamma = aside.evidence.findings.multiplier
    cdef Py_ssize_t n = q0.n
    if aside.evidence.x is None or not isfinite(gamma) or not isfinite(bound_of(gamma, lb, ub)):
        return NAN
    cdef bint is_diagonal = q0.form.A.layout.kind == DIAGONAL == q1.form.A.layout.kind
    data = new_array(n if is_diagonal else n * n)
    cdef Factor K = Factor(NULL, n, entries(data), 0 if is_diagonal else n, 1, NULL)
    cdef const double* A0
    cdef const double* A1
    if is_diagonal:
        if not form_diagonal(&task, q0.form.A.diagonal, q1.form.A.diagonal, gamma, entries(data)):
            return gamma
        if gamma == 0 and aside.evidence.x[data == 0].any():
            return gamma  # a shorter minimiser may be feasible too
    else:
        _held = full_matrix(q0.form.A, &A0, control), full_matrix(q1.form.A, &A1, control)
        if not factorise(&task, A0, A1, gamma, entries(data)):
            return gamma
    correct_copy(&task, &K, aside.evidence.x, gamma, control)
    return gamma
