"""Equilibration by powers of two, which changes the units and rounds nothing."""

from libc.limits cimport INT_MIN
from libc.math cimport isfinite
from libc.stdlib cimport abs

from gtrs_ext._dense_types cimport Terms
from gtrs_ext._dense_problem cimport clip, take
from gtrs_ext._linalg cimport copy, exponent_of, fill, largest, rescale, shifted

cdef int MAX_SWEEPS = 24  # a sweep halves the exponent of the imbalance
cdef double BALANCED = 2.0 ** -5  # a row's largest entry over its matrix's, at which to stop
cdef int HEADROOM = 960  # no scaled constant exceeds 2 to this power, so sums stay finite
cdef int MODERATE = 64  # diagonal data within 2 to this power of 1 is used where it lies
cdef int ABSENT = INT_MIN // 8  # the exponent of 0


cdef inline int size_of(double value) noexcept nogil:
    return exponent_of(value) if value != 0 and isfinite(value) else ABSENT


cdef void shift_all(Py_ssize_t n, int e, const double* source, double* target) noexcept nogil:
    if abs(e) > HEADROOM:  # 2^e itself may be out of range
        shift_all(n, e // 2, source, target)
        shift_all(n, e - e // 2, target, target)
    else:
        rescale(n, shifted(1, e), source, target)


cdef void balance(Py_ssize_t n, int count, double* matrices, int* exponents, int* variables,
                  double* spare) noexcept nogil:
    cdef double* rows = take(&spare, n)
    cdef double* A
    cdef bint balanced
    cdef Py_ssize_t i, j
    cdef int k, e, sweep
    for i in range(n):
        variables[i] = 0
    for k in range(count):
        exponents[k] = 0
    for sweep in range(MAX_SWEEPS + 1):
        fill(n, 0, rows)
        for k in range(count):
            A = matrices + k * n * n
            for i in range(n):
                spare[i] = largest(n, A + i * n)
            e = exponent_of(largest(n, spare))
            exponents[k] += e
            shift_all(n * n, -e, A, A)
            for i in range(n):
                rows[i] = max(rows[i], shifted(spare[i], -e))
        balanced = True
        for i in range(n):
            balanced &= not 0 < rows[i] < BALANCED
        if balanced or sweep == MAX_SWEEPS:
            return
        for i in range(n):
            e = -exponent_of(rows[i]) // 2
            variables[i] += e
            rows[i] = shifted(1, e)
        for k in range(count):
            A = matrices + k * n * n
            for i in range(n):
                for j in range(n):
                    A[i * n + j] = A[i * n + j] * rows[i] * rows[j]


cdef int choose_units(const DenseProblem* given, const int* quadratic, const int* linear,
                      Units* units) noexcept nogil:
    """Take the geometric mean of the lengths that q0 and q1 suggest, then make each A near 1.

    The arguments are the exponents of the largest entries. Returns the largest exponent in play.
    """
    cdef int lower = size_of(given.lb - given.q1.c), upper = size_of(given.ub - given.q1.c)
    cdef int level = max(lower, upper) if ABSENT in (lower, upper) else min(lower, upper)
    cdef int top = max(size_of(given.lb), size_of(given.ub), size_of(given.q1.c))
    cdef int length0 = ABSENT, length1 = ABSENT, length
    if ABSENT not in (quadratic[0], linear[0]):
        length0 = linear[0] - quadratic[0]
    if quadratic[1] != ABSENT:
        if linear[1] != ABSENT:
            length1 = linear[1] - quadratic[1]
        if level != ABSENT:
            length1 = max(length1, (level - quadratic[1]) >> 1)
    elif ABSENT not in (linear[1], level):
        length1 = level - linear[1]
    length = max(length0, length1) if ABSENT in (length0, length1) else (length0 + length1) >> 1
    units.length = length = 0 if length == ABSENT else length
    units.objective = (quadratic[0] + 2 * length if quadratic[0] != ABSENT else
                       linear[0] + length if linear[0] != ABSENT else 0)
    units.constraint = (quadratic[1] + 2 * length if quadratic[1] != ABSENT else
                        linear[1] + length if linear[1] != ABSENT else 0)
    if top - units.constraint > HEADROOM:
        if quadratic[1] != ABSENT:  # a longer unit makes room and keeps A1 near 1
            length = (top - units.constraint - HEADROOM + 1) // 2
            units.length += length
            units.objective += 2 * length if quadratic[0] != ABSENT else length
            units.constraint += 2 * length
        else:
            units.constraint = top - HEADROOM
    return max(abs(units.length), abs(units.objective), abs(units.constraint))


cdef void scale_diagonal(const DenseProblem* given, Problem* scaled, Units* units,
                         double** spare) noexcept nogil:
    """The diagonal solver does not mind the variables' units, so only overflow matters here."""
    cdef Terms* q
    cdef int[2] quadratic, linear
    cdef Py_ssize_t n = given.n
    cdef int k, e
    for k in range(2):
        q = &scaled.q1 if k else &scaled.q0
        quadratic[k], linear[k] = size_of(largest(n, q.A)), size_of(largest(n, q.b))
    if choose_units(given, quadratic, linear, units) <= MODERATE:
        units[0] = Units(0, 0, 0, NULL)
        return
    for k in range(2):
        q, e = (&scaled.q1, units.constraint) if k else (&scaled.q0, units.objective)
        shift_all(n, 2 * units.length - e, q.A, spare[0])
        q.A = take(spare, n)
        shift_all(n, units.length - e, q.b, spare[0])
        q.b = take(spare, n)


cdef void scale_dense(const DenseProblem* given, Problem* scaled, Units* units,
                      double** spare) noexcept nogil:
    cdef Py_ssize_t i, n = given.n
    cdef double* A = take(spare, 2 * n * n)
    cdef double* b = take(spare, 2 * n)
    cdef int* variables = <int*>take(spare, n)
    cdef int[2] quadratic, linear
    cdef int k, e
    copy(n * n, given.q0.A, A)
    copy(n * n, given.q1.A, A + n * n)
    balance(n, 2, A, quadratic, variables, spare[0])
    for k in range(2):
        if quadratic[k] == 0 and largest(n * n, A + k * n * n) == 0:
            quadratic[k] = ABSENT
        linear[k] = ABSENT
        for i in range(n):
            e = size_of(given.q1.b[i] if k else given.q0.b[i])
            if e != ABSENT:
                linear[k] = max(linear[k], e + variables[i])
    choose_units(given, quadratic, linear, units)
    for i in range(n):
        b[i] = shifted(given.q0.b[i], variables[i] + units.length - units.objective)
        b[n + i] = shifted(given.q1.b[i], variables[i] + units.length - units.constraint)
    units.variables = variables
    scaled.q0.A, scaled.q0.b, scaled.q1.A, scaled.q1.b = A, b, A + n * n, b + n


cdef Units equilibrate(const DenseProblem* given, Problem* scaled, double** spare) noexcept nogil:
    cdef Units units = Units(0, 0, 0, NULL)
    cdef double ceiling = shifted(1, HEADROOM)
    scaled.n, scaled.diagonal, scaled.q0, scaled.q1 = given.n, given.diagonal, given.q0, given.q1
    if given.diagonal:
        scale_diagonal(given, scaled, &units, spare)
    else:
        scale_dense(given, scaled, &units, spare)
    # c0 only enters the allowed gap, which a smaller one tightens.
    scaled.q0.c = clip(shifted(given.q0.c, -units.objective), -ceiling, ceiling)
    scaled.q1.c = shifted(given.q1.c, -units.constraint)
    scaled.lb = shifted(given.lb, -units.constraint)
    scaled.ub = shifted(given.ub, -units.constraint)
    return units


cdef void restore_units(const Units* units, Py_ssize_t n, int length, double* x) noexcept nogil:
    cdef Py_ssize_t i
    if units.variables:
        for i in range(n):
            x[i] = shifted(x[i], length + units.variables[i])
    elif length != 0:
        shift_all(n, length, x, x)
