"""Equilibration by powers of two, which changes the units and rounds nothing."""

from libc.limits cimport INT_MIN
from libc.math cimport isfinite, round
from libc.stdlib cimport abs

from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._dense.problem cimport clip, take
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, copy, exponent_of, fill, max_abs, rescale, shifted,
)

cdef int MAX_SWEEPS = 24  # a sweep halves the exponent of the imbalance
cdef double BALANCED = 2.0 ** -5  # a row's largest entry over its matrix's, at which to stop
cdef int HEADROOM = 960  # no scaled constant exceeds 2 to this power, so sums stay finite
cdef int MODERATE = 64  # diagonal data within 2 to this power of 1 is used where it lies
cdef int ABSENT = INT_MIN // 8  # the exponent of 0
cdef int FITS = 3  # of the exponents by least squares, each weighted by the one before
cdef double OUTLIER = 8  # bits under the fit, at which an entry has half its weight
cdef double LINEAR_WEIGHT = 2.0 ** -6  # b only settles what the matrices leave open
cdef double RIDGE = 2.0 ** -30  # of the diagonal: settles what changes no entry at all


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
    for sweep in range(MAX_SWEEPS + 1):
        fill(n, 0, rows)
        for k in range(count):
            A = matrices + k * n * n
            for i in range(n):
                spare[i] = max_abs(n, A + i * n)
            e = exponent_of(max_abs(n, spare))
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


cdef inline void add_equation(Py_ssize_t m, double* normal, double* right, const double* last,
                              double entry, double weight, Py_ssize_t i, Py_ssize_t j,
                              Py_ssize_t k) noexcept nogil:
    """Add log2 |entry| + u_i + u_j + u_k = 0 to the normal equations, for a step from `last`."""
    cdef Py_ssize_t[3] unknowns = [i, j, k]
    cdef double misfit = exponent_of(entry) + last[i] + last[j] + last[k]
    cdef int s, t
    if entry == 0:
        return
    if last[m] != 0 and misfit < 0:  # a tiny entry may be a rounding error, and says little
        weight /= 1 + (misfit / OUTLIER) ** 4
    for s in range(3):
        right[unknowns[s]] -= weight * misfit
        for t in range(3):
            normal[unknowns[s] * m + unknowns[t]] += weight


cdef void fit_exponents(const DenseProblem* given, int* variables, double* spare) noexcept nogil:
    """Curtis and Reid's scaling: bring the logarithms of all nonzero entries close to 0.

    Ruiz's scaling has many fixed points where diagonal entries are 0, and which one it reaches
    depends on the caller's units. This fit does not. Its unknowns are the exponents of the n
    variables, of the constant that multiplies b, and of the two functions.
    """
    cdef Py_ssize_t i, j, n = given.n, m = n + 3
    cdef double* normal = take(&spare, m * m)
    cdef double* right = take(&spare, m)
    cdef double* u = take(&spare, m + 1)  # the last entry counts the fits so far
    cdef const Coefficients* q
    cdef int k
    fill(m + 1, 0, u)
    while u[m] < FITS:
        fill(m * m, 0, normal)
        fill(m, 0, right)
        for k in range(2):
            q = &given.q1 if k else &given.q0
            for i in range(n):
                add_equation(m, normal, right, u, q.b[i], LINEAR_WEIGHT, i, n, n + 1 + k)
                for j in range(i + 1):
                    add_equation(m, normal, right, u, q.A[i * n + j], 1, i, j, n + 1 + k)
        for i in range(m):
            normal[i * m + i] += RIDGE * (1 + normal[i * m + i])
        if cholesky(m, normal) < m:
            break
        cholesky_solve(m, m, normal, right)
        add_multiple(m, 1, right, u)
        u[m] += 1
    for i in range(n):
        variables[i] = <int>round(u[i])


cdef int choose_units(const DenseProblem* given, const int* quadratic, const int* linear,
                      Exponents* units) noexcept nogil:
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


cdef void scale_diagonal(const DenseProblem* given, ScaledProblem* scaled, Exponents* units,
                         double** spare) noexcept nogil:
    """The diagonal solver does not mind the variables' units, so only overflow matters here."""
    cdef Coefficients* q
    cdef int[2] quadratic, linear
    cdef Py_ssize_t n = given.n
    cdef int k, e
    for k in range(2):
        q = &scaled.q1 if k else &scaled.q0
        quadratic[k], linear[k] = size_of(max_abs(n, q.A)), size_of(max_abs(n, q.b))
    if choose_units(given, quadratic, linear, units) <= MODERATE:
        units[0] = Exponents(0, 0, 0, NULL)
        return
    for k in range(2):
        q, e = (&scaled.q1, units.constraint) if k else (&scaled.q0, units.objective)
        shift_all(n, 2 * units.length - e, q.A, spare[0])
        q.A = take(spare, n)
        shift_all(n, units.length - e, q.b, spare[0])
        q.b = take(spare, n)


cdef int rescale_variables(Py_ssize_t n, const double* A, const int* variables,
                           double* out) noexcept nogil:
    """out = DAD / 2^e, for the e that is returned, which keeps it from overflowing."""
    cdef Py_ssize_t i, j
    cdef int e = ABSENT
    for i in range(n):
        for j in range(i + 1):
            if A[i * n + j] != 0:
                e = max(e, exponent_of(A[i * n + j]) + variables[i] + variables[j])
    e = 0 if e == ABSENT else e
    for i in range(n):
        for j in range(n):
            out[i * n + j] = shifted(A[i * n + j], variables[i] + variables[j] - e)
    return e


cdef void scale_dense(const DenseProblem* given, bint fitted, ScaledProblem* scaled,
                      Exponents* units, double** spare) noexcept nogil:
    cdef Py_ssize_t i, n = given.n
    cdef double* A = take(spare, 2 * n * n)
    cdef double* b = take(spare, 2 * n)
    cdef int* variables = <int*>take(spare, n)
    cdef int[2] quadratic = [0, 0], linear
    cdef int k, e
    if fitted:
        fit_exponents(given, variables, spare[0])
        quadratic[0] = rescale_variables(n, given.q0.A, variables, A)
        quadratic[1] = rescale_variables(n, given.q1.A, variables, A + n * n)
    else:
        for i in range(n):
            variables[i] = 0
        copy(n * n, given.q0.A, A)
        copy(n * n, given.q1.A, A + n * n)
    balance(n, 2, A, quadratic, variables, spare[0])
    for k in range(2):
        if quadratic[k] == 0 and max_abs(n * n, A + k * n * n) == 0:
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


cdef Exponents equilibrate(const DenseProblem* given, bint fitted, ScaledProblem* scaled,
                           double** spare) noexcept nogil:
    cdef Exponents units = Exponents(0, 0, 0, NULL)
    cdef double ceiling = shifted(1, HEADROOM)
    scaled.n, scaled.diagonal, scaled.q0, scaled.q1 = given.n, given.diagonal, given.q0, given.q1
    if given.diagonal:
        scale_diagonal(given, scaled, &units, spare)
    else:
        scale_dense(given, fitted, scaled, &units, spare)
    # c0 only enters the allowed gap, which a smaller one tightens.
    scaled.q0.c = clip(shifted(given.q0.c, -units.objective), -ceiling, ceiling)
    scaled.q1.c = shifted(given.q1.c, -units.constraint)
    scaled.lb = shifted(given.lb, -units.constraint)
    scaled.ub = shifted(given.ub, -units.constraint)
    return units


cdef void restore_units(const Exponents* units, Py_ssize_t n, int length, double* x) noexcept nogil:
    cdef Py_ssize_t i
    if units.variables:
        for i in range(n):
            x[i] = shifted(x[i], length + units.variables[i])
    elif length != 0:
        shift_all(n, length, x, x)
