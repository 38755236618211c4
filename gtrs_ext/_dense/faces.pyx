"""The steps of the active-set method whose cost in Python would exceed that of a small solve.

A face has 1 for each constraint at its upper end, -1 at its lower, and else 0.
"""

import numpy as np

from libc.math cimport isfinite, sqrt

from gtrs_ext._core.control cimport Control
from gtrs_ext._linalg.products cimport Layout, column_of, row_start
from gtrs_ext._linalg.vectors cimport entries, index_entries, new_array, vector_entries
from gtrs_ext._matrix.form cimport Form
from gtrs_ext._matrix.matrix cimport Explicit

from gtrs_ext._dense.run import run_dense


cdef Form restricted(Form q, Py_ssize_t count, const Py_ssize_t* free, const double* origin):
    """The expanded function of the free variables, whose numbers rise. `origin` is 0 in them."""
    cdef const Layout* A = &(<Explicit?>q.A).layout
    cdef const double* b = entries(q.b)
    cdef Py_ssize_t row, i = 0, j, k
    cdef double c = q.c, half
    cdef bint is_free
    array, linear = np.zeros((count, count)), new_array(count)
    cdef double* part = entries(array)
    for row in range(A.rows):
        is_free = i < count and free[i] == row
        if not (is_free or origin[row]):
            continue
        half, j = b[row], 0
        for k in range(row_start(A, row), row_start(A, row + 1)):
            half += A.data[k] * origin[column_of(A, row, k)]
            while is_free and j < count and free[j] <= column_of(A, row, k):
                if free[j] == column_of(A, row, k):
                    part[i * count + j] = A.data[k]
                j += 1
        c += origin[row] * (half + b[row])
        if is_free:
            entries(linear)[i] = half
            i += 1
    cdef Explicit matrix = Explicit()
    matrix.hold(count, array, None, None)
    matrix.measure()
    return Form(matrix, linear, c)


def solve_face(Form q0 not None, Form q1 not None, double lb, double ub, free, x, double rtol,
               Control outer not None):
    """Minimise over the free entries of x, which are 0, for matrices that have entries.

    Returns the multiplier, or None if there is no minimiser with one. It proves nothing.
    """
    cdef Py_ssize_t count = len(free), i
    cdef const Py_ssize_t* places = index_entries(free, count)
    cdef double* point = vector_entries(x, q0.A.n)
    cdef Control control = Control(rtol, time_limit=outer.time_left, workers=1)
    run_dense(restricted(q0, count, places, point), restricted(q1, count, places, point), lb, ub,
              control)
    if control.evidence.x is None or not isfinite(control.evidence.findings.multiplier):
        return None
    cdef const double* found = entries(control.evidence.x)
    for i in range(count):
        point[places[i]] = found[i]
    return control.evidence.findings.multiplier


def next_face(sides, face, x, y, slope):
    """A constraint leaves if its multiplier has the wrong sign, and enters if it is violated.

    `slope` is the Lagrangian's gradient but for the bounds. y gets their multipliers, and loses
    those that leave. Returns the next face, its number of changes, the violation and the residual.
    """
    cdef Py_ssize_t n = sides.n, size = n + sides.m, changes = 0, i
    values, allowances, following = sides.apply(x), sides.allowances(x), face.copy()
    cdef const double* value = vector_entries(values, size)
    cdef const double* allowance = entries(allowances)
    cdef const double* gradient = vector_entries(slope, n)
    cdef const double* low = entries(sides.low)
    cdef const double* high = entries(sides.high)
    cdef double* side = vector_entries(following, size)
    cdef double* multiplier = vector_entries(y, size)
    cdef double excess, violation = 0, square = 0
    for i in range(size):
        if i < n:
            multiplier[i] = -gradient[i] if side[i] else 0.0
            square += (gradient[i] + multiplier[i]) ** 2
        excess = max(value[i] - high[i], low[i] - value[i])
        violation = max(violation, excess)
        if side[i] * multiplier[i] < 0 and low[i] != high[i]:
            side[i] = multiplier[i] = 0
            changes += 1
        elif not side[i] and excess > (0.0 if i < n else allowance[i]):
            side[i] = 1 if value[i] > high[i] else -1
            changes += 1
    return following, changes, violation, sqrt(square) / 2
