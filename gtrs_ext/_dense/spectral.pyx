"""Solves with a pair of matrices that is already diagonalised, for any vectors, in O(n^2)."""

cimport cython
from libc.math cimport NAN, isfinite, isnan

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.control cimport Control
from gtrs_ext._core.simd cimport LANES, cloned, lanes, load, splat, store, total
from gtrs_ext._dense.bracketing cimport MEASURED, Probing, find_multiplier
from gtrs_ext._dense.secular cimport Secular
from gtrs_ext._dense.seminormal cimport (
    Factor, correct, correction_room, measure_value, new_arena, present, task_of, value_in,
)
from gtrs_ext._gate.posed cimport Posed, Value, excess_of
from gtrs_ext._linalg.products cimport multiply, multiply_transposed
from gtrs_ext._linalg.small cimport copy, fill, from_coordinates, max_abs
from gtrs_ext._linalg.vectors cimport entries, new_array, vector_entries
from gtrs_ext._matrix.matrix cimport point_layout

# The least that an entry of V A(gamma) V' may be, in multiples of its error.
cdef double CLEAR = 4
CLEARANCE = CLEAR
cdef Py_ssize_t POLISHED_SIZE = 40  # x is polished up to this size, as in a single solve
cdef double PRECISION = 2.0 ** -18  # the last relative step in gamma; its cube is the error left


cdef struct Equation:  # the secular equation of one diagonal problem
    Py_ssize_t order
    const double* base
    const double* values
    double* b0
    double* b1
    double c1
    double* z  # the minimiser at the latest gamma
    double* a  # and the diagonal there


cdef cloned measure(const Equation* p, double gamma, Secular* at) noexcept nogil:
    cdef lanes levels = splat(0.0), falls = levels, bends = levels, a1, b1, a, inverse, z, g, w
    cdef double zi, gi
    cdef Py_ssize_t i = 0
    while i + LANES <= p.order:
        a1, b1 = load(p.values + i), load(p.b1 + i)
        a = load(p.base + i) + splat(gamma) * a1
        inverse = splat(1.0) / a
        z = (splat(-gamma) * b1 - load(p.b0 + i)) * inverse
        g = a1 * z + b1
        w = g * inverse
        levels, falls, bends = levels + z * (g + b1), falls + g * w, bends + a1 * w * w
        store(p.a + i, a)
        store(p.z + i, z)
        i += LANES
    at[0] = Secular(p.c1 + total(levels), total(falls), total(bends))
    while i < p.order:
        p.a[i] = p.base[i] + gamma * p.values[i]
        zi = p.z[i] = -(p.b0[i] + gamma * p.b1[i]) / p.a[i]
        gi = p.values[i] * zi + p.b1[i]
        at.level += zi * (gi + p.b1[i])
        at.fall += gi * (gi / p.a[i])
        at.bend += p.values[i] * (gi / p.a[i]) * (gi / p.a[i])
        i += 1


cdef Probing probe(void* equation, double gamma, Secular* at) noexcept nogil:
    measure(<const Equation*>equation, gamma, at)
    return MEASURED


cdef double solve_equation(const Diagonals* pair, Equation* p, double lb, double ub) noexcept nogil:
    """The multiplier, at which it leaves z and a; or NaN."""
    cdef double low = pair.low, high = pair.high, gamma, step
    cdef Secular at
    if low < 0 < high:
        measure(p, 0, &at)
        if lb <= at.level <= ub:
            return 0
        low, high = (0.0, high) if at.level > ub else (low, 0.0)
    cdef double bound = ub if low >= 0 else lb
    if not isfinite(bound):
        return NAN
    gamma = pair.start if low < pair.start < high else -pair.start
    gamma = find_multiplier(probe, p, bound, low, high, gamma, PRECISION, &step) + step
    if not low < gamma < high:
        return NAN
    measure(p, gamma, &at)
    return gamma


cdef void into_basis(const Diagonals* pair, Py_ssize_t n, const double* b,
                     double* out) noexcept nogil:
    if not pair.has_basis:
        copy(n, b, out)
    elif max_abs(n, b):
        multiply(1, &pair.basis, b, out, 1)
    else:
        fill(pair.basis.rows, 0, out)


cdef Py_ssize_t spectral_room(const Task* task) noexcept nogil:
    return 8 * task.q0.n + correction_room(task)


cdef bint solve_spectral(const Diagonals* pair, const Task* task, const double* b0,
                         const double* b1, double c1, Point* point, Arena spare) except -1 nogil:
    cdef Py_ssize_t n = task.q0.n, m = task.rows.E.rows, order = n - m
    cdef double* room = take(&spare, 8 * n)
    cdef Value at0 = value_in(n, room + 4 * n), at1 = value_in(n, room + 6 * n)
    if m:  # the origin moves onto the rows
        from_coordinates(m, n, task.rows.inverse, task.rows.e, point.x)
        measure_value(&task.q0, point.x, False, task.workers, &at0, spare)
        measure_value(&task.q1, point.x, False, task.workers, &at1, spare)
        b0, b1, c1 = at0.gradient, at1.gradient, excess_of(&at1, 0)
    cdef Equation p = Equation(order, pair.base, pair.values, room, room + n, c1, room + 2 * n,
                               room + 3 * n)
    into_basis(pair, n, b0, p.b0)
    into_basis(pair, n, b1, p.b1)
    point.gamma = solve_equation(pair, &p, task.lb, task.ub)
    if isnan(point.gamma):
        return False
    cdef Factor K = Factor(NULL, order, p.a, 0, CLEAR / (CLEAR - 1), NULL)
    if pair.has_basis:
        K.basis = &pair.basis
        multiply_transposed(1, &pair.basis, p.z, point.x, m > 0, 1)
    else:
        copy(n, p.z, point.x)
    return correct(task, &K, point, spare)


@cython.final
cdef class Spectral:
    """It takes its contiguous arrays over: see `Diagonals`. None for `basis` stands for I."""

    def __cinit__(self, basis, base, values, double low, double high, double start, E, inverse):
        cdef Diagonals* pair = &self.pair
        cdef Py_ssize_t order = len(base), m = 0 if E is None else len(E), n = order + m
        self.arrays = basis, base, values, E, inverse
        pair.base, pair.values = vector_entries(base, order), vector_entries(values, order)
        pair.low, pair.high, pair.start, pair.has_basis = low, high, start, basis is not None
        if pair.has_basis:
            vector_entries(basis, order * n)
            point_layout(&pair.basis, order, n, basis, None, None)
        if m:
            point_layout(&pair.rows.E, m, n, E, None, None)
            pair.rows.inverse = vector_entries(inverse, m * n)

    def solve(self, Posed q0 not None, Posed q1 not None, e, double lb, double ub,
              Control control not None):
        """Report a minimum, for the right-hand side e of any rows; or return False."""
        cdef Task task = task_of(q0, q1, lb, ub, control, q0.n <= POLISHED_SIZE)
        cdef Arena spare
        cdef Point point
        x, nu = new_array(q0.n), None
        task.rows, point.x = self.pair.rows, entries(x)
        if task.rows.E.rows:
            nu = new_array(task.rows.E.rows)
            task.rows.e, point.eq_multipliers = vector_entries(e, task.rows.E.rows), entries(nu)
        _memory = new_arena(spectral_room(&task), &spare)
        if not solve_spectral(&self.pair, &task, entries(q0.form.b), entries(q1.form.b), q1.form.c,
                              &point, spare):
            return False
        present(control, &point, x, nu)
        return True
