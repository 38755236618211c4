"""A small problem with clearly independent equalities, in an orthonormal basis of their null space.

The dense engine solves the reduced problem, and seminormal.pyx corrects and proves its answer on
the whole one. That needs A(gamma) to be clearly definite on the null space.
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport copysign, fabs, isfinite, sqrt

from gtrs_ext._core.arena cimport scratch, take
from gtrs_ext._core.control cimport Control
from gtrs_ext._core.evidence cimport MINIMUM
from gtrs_ext._core.tolerances cimport bound_of
from gtrs_ext._dense.engine cimport (
    Coefficients, DenseAnswer, DenseOptions, DenseProblem, free_workspace, new_workspace,
    solve_dense,
)
from gtrs_ext._dense.seminormal cimport (
    Factor, correct, correction_room, full_matrix, measure_value, new_arena, present, task_of,
    value_in,
)
from gtrs_ext._gate.posed cimport Function, Posed, Value, excess_of, margin_level
from gtrs_ext._linalg.products cimport DENSE, Layout, multiply, multiply_transposed
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, copy, dot, fill, from_coordinates, invert_factor, max_abs, product,
    project, rescale,
)
from gtrs_ext._linalg.vectors cimport entries, largest, new_array, vector_entries
from gtrs_ext._matrix.matrix cimport point_layout

# The largest condition number of the rows, each scaled to length 1 in the variables' units.
cdef double WORST_CONDITION = 2.0 ** 13
# Times the rows' condition: the factor on the errors of the reduced matrices. It covers the error
# of the basis, and makes the distance of x from the rows a matter of second order in the bound.
cdef double ROW_ERROR = 16


cdef void choose_units(Py_ssize_t n, const double* sizes0, const double* sizes1,
                       double* units) noexcept nogil:
    """The units in which the two diagonals, each over its largest entry, add up to 1."""
    cdef double top0 = max_abs(n, sizes0), top1 = max_abs(n, sizes1), size
    cdef Py_ssize_t j
    for j in range(n):
        size = (sizes0[j] / top0 if top0 else 0.0) + (sizes1[j] / top1 if top1 else 0.0)
        units[j] = 1 / sqrt(size) if size else 1.0


cdef void reflect(Py_ssize_t count, Py_ssize_t n, const double* u, double* rows,
                  double* room) noexcept nogil:
    """rows <- rows (I - uu')."""
    cdef Layout block = Layout(DENSE, count, n, rows, NULL, NULL, NULL)
    cdef Py_ssize_t i
    multiply(-1, &block, u, room, 1)
    for i in range(count):
        add_multiple(n, room[i], u, rows + i * n)


cdef double split_space(const Layout* E, const double* units, double* Q,
                        Arena spare) noexcept nogil:
    """Write the n by n matrix [P; V], for which E P' = I and E V' = 0.

    V / units has orthonormal rows. Returns the factor on errors; or 0 if rows are nearly dependent.
    """
    cdef Py_ssize_t m = E.rows, n = E.columns, i, j
    cdef double* U = take(&spare, m * n)  # the scaled rows, each of which becomes its reflector
    cdef double* L = take(&spare, m * m)  # the scaled rows are L times the first rows of Q
    cdef double* lengths = take(&spare, m)
    cdef double* u
    cdef double norm
    for i in range(m):
        u = U + i * n
        for j in range(n):
            u[j] = E.data[i * n + j] * units[j]
        norm = max_abs(n, u)
        rescale(n, 1 / norm, u, u)
        lengths[i] = sqrt(dot(n, u, u))
        rescale(n, 1 / lengths[i], u, u)
        lengths[i] *= norm
    fill(m * m, 0, L)
    for i in range(m):
        u = U + i * n
        copy(i, u, L + i * m)
        fill(i, 0, u)
        norm = copysign(sqrt(dot(n, u, u)), u[i])
        if not fabs(norm) * WORST_CONDITION > 1:
            return 0
        L[i * m + i], u[i] = -norm, u[i] + norm
        rescale(n, 1 / sqrt(norm * u[i]), u, u)
        reflect(m - i - 1, n, u, u + n, scratch(spare, n))
    fill(n * n, 0, Q)
    for i in range(n):
        Q[i * n + i] = 1
    for i in range(m - 1, -1, -1):
        reflect(n - i, n, U + i * n, Q + i * n, scratch(spare, n))
    for i in range(n):
        for j in range(n):
            Q[i * n + j] *= units[j]

    invert_factor(m, L)
    norm = sqrt(dot(m * m, L, L))
    for i in range(m):  # P = D^-1 L^-T times the first rows of Q, for the lengths D
        for j in range(i + 1, m):
            L[i * m + j], L[j * m + i] = L[j * m + i], 0
        rescale(m, 1 / lengths[i], L + i * m, L + i * m)
    product(m, m, n, L, Q, U)
    copy(m * n, U, Q)
    return ROW_ERROR * norm if norm <= WORST_CONDITION and isfinite(largest(Q, m * n)) else 0.0


def null_basis(E, Posed q0 not None, Posed q1 not None):
    """(V, P, units, factor on errors) as `split_space` has them; or None."""
    cdef Py_ssize_t m = len(E), n = q0.n
    cdef Layout rows
    cdef Arena spare
    vector_entries(E, m * n)
    point_layout(&rows, m, n, E, None, None)
    _memory, Q, units = new_arena(m * (n + m + 1) + n, &spare), np.empty((n, n)), new_array(n)
    choose_units(n, q0.function.sizes, q1.function.sizes, entries(units))
    cdef double error = split_space(&rows, entries(units), entries(Q), spare) if m < n else 0
    return (Q[m:], Q[:m], units, error) if error else None


cdef double reduced_error(const Function* q, const double* units) noexcept nogil:
    """A bound on the norm of the error in V A V', for an exact V."""
    cdef double size = 0
    cdef Py_ssize_t j
    for j in range(q.n):
        size = max(size, q.sizes[j] * units[j] * units[j])
    return margin_level(q, q.n) * size


cdef Py_ssize_t elimination_room(const Task* task) noexcept nogil:
    return (5 * task.q0.n + 10) * task.q0.n + correction_room(task)


cdef bint solve_eliminated(Task* task, const double* A0, const double* A1, void* workspace,
                           Point* point, Arena spare) except -1 nogil:
    cdef Py_ssize_t n = task.q0.n, m = task.rows.E.rows, k = n - m, i
    if k < 1:
        return False
    cdef double* Q = take(&spare, n * n)
    cdef double* units = take(&spare, 2 * n)
    cdef double* z = units + n
    choose_units(n, task.q0.sizes, task.q1.sizes, units)
    cdef double error = split_space(&task.rows.E, units, Q, spare)
    if not error:
        return False
    cdef Layout V = Layout(DENSE, k, n, Q + m * n, NULL, NULL, NULL)
    task.rows.inverse = Q
    from_coordinates(m, n, Q, task.rows.e, point.x)

    cdef DenseProblem reduced
    cdef Value at = value_in(n, take(&spare, 2 * n))
    cdef double* terms
    cdef Coefficients* q
    for i in range(2):
        terms, q = take(&spare, k * k + k), &reduced.q1 if i else &reduced.q0
        project(k, n, V.data, A1 if i else A0, terms, scratch(spare, 2 * k * n))
        measure_value(&task.q1 if i else &task.q0, point.x, False, 1, &at, spare)
        multiply(1, &V, at.gradient, terms + k * k, 1)
        q[0] = Coefficients(terms, terms + k * k, excess_of(&at, 0))
        if not (isfinite(largest(terms, k * k + k)) and isfinite(q.c)):
            return False
    reduced.n, reduced.diagonal, reduced.lb, reduced.ub = k, False, task.lb, task.ub
    cdef DenseOptions options = DenseOptions(task.tolerance, False, NULL, NULL)
    cdef DenseAnswer answer
    solve_dense(workspace, &reduced, &options, z, NULL, &answer)
    cdef double gamma = answer.findings.multiplier
    if not (answer.findings.kind == MINIMUM and isfinite(gamma)
            and isfinite(bound_of(gamma, task.lb, task.ub))):
        return False

    cdef double* K = <double*>reduced.q0.A
    add_multiple(k * k, gamma, reduced.q1.A, K)
    error *= reduced_error(&task.q0, units) + fabs(gamma) * reduced_error(&task.q1, units)
    for i in range(k):
        K[i * k + i] -= error
    if not (error > DBL_MIN and cholesky(k, K) == k):
        return False
    multiply_transposed(1, &V, z, point.x, True, 1)
    point.gamma = gamma
    cdef Factor factor = Factor(&V, k, K, k, 1, NULL)
    return correct(task, &factor, point, spare)


def solve_on_rows(Posed q0 not None, Posed q1 not None, E, e, double lb, double ub,
                  Control control not None):
    """Report a minimum subject to Ex = e, for a contiguous E, if one can be proved so."""
    cdef Task task = task_of(q0, q1, lb, ub, control, True)
    cdef Py_ssize_t m = len(E), n = q0.n
    cdef const double* A0
    cdef const double* A1
    cdef Arena spare
    cdef Point point
    cdef bint is_solved
    vector_entries(E, m * n)
    point_layout(&task.rows.E, m, n, E, None, None)
    task.rows.e = vector_entries(e, m)
    x, nu = new_array(n), new_array(m)
    point.x, point.eq_multipliers = entries(x), entries(nu)
    _held = (full_matrix(q0.form.A, &A0, control), full_matrix(q1.form.A, &A1, control),
             new_arena(elimination_room(&task), &spare))
    cdef void* workspace = new_workspace(n, False)
    if workspace == NULL:
        raise MemoryError(f"no memory for the dense engine's workspace at n = {n}")
    try:
        with nogil:
            is_solved = solve_eliminated(&task, A0, A1, workspace, &point, spare)
    finally:
        free_workspace(workspace)
    if is_solved:
        present(control, &point, x, nu)
