"""Equilibration by powers of two, which changes the units and rounds nothing."""

from libc.float cimport DBL_MIN
from libc.limits cimport INT_MIN
from libc.math cimport fabs, isfinite, round
from libc.stdlib cimport abs

from gtrs_ext._core.arena cimport take
from gtrs_ext._dense.types cimport Coefficients
from gtrs_ext._dense.problem cimport clip
from gtrs_ext._linalg.small cimport (
    add_multiple, cholesky, cholesky_solve, copy, exponent_of, fill, max_abs, rescale, shifted,
)

cdef int MAX_SWEEPS = 24  # a sweep halves the exponent of the imbalance
cdef double BALANCED = 2.0 ** -5  # a row's largest entry over its matrix's, at which to stop
cdef int HEADROOM = 960  # no scaled constant exceeds 2 to this power, so sums stay finite
cdef int MODERATE = 64  # diagonal data within 2 to this power of 1 is used where it lies
cdef int SIMILAR = 16  # lengths within 2 to this power of each other lead to the same answer
cdef int LOPSIDED = -300  # under 2 to this power, a product of three coefficients is near underflow
cdef int ABSENT = INT_MIN // 8  # the exponent of 0
cdef int FITS = 3  # least-squares fits of the exponents, each weighted by the one before
cdef double OUTLIER = 8  # bits under the fit, at which an entry has half its weight
cdef double LINEAR_WEIGHT = 2.0 ** -6  # b only settles what the matrices leave open
cdef double RIDGE = 2.0 ** -30  # a relative ridge, which fixes exponents that change no entry


cdef struct Magnitudes:  # the exponents of the largest entries, for q0 and q1
    int[2] quadratic
    int[2] linear
    int level  # the exponent of the nearer bound less c1


cdef inline int size_of(double value) noexcept nogil:
    return exponent_of(value) if value != 0 and isfinite(value) else ABSENT


cdef void shift_all(Py_ssize_t n, int e, const double* source, double* target) noexcept nogil:
    if abs(e) > HEADROOM:  # 2^e itself may be out of range
        shift_all(n, e // 2, source, target)
        shift_all(n, e - e // 2, target, target)
    else:
        rescale(n, shifted(1, e), source, target)


cdef void balance(Py_ssize_t n, int count, double* matrices, int* exponents, int* variables,
                  Arena spare) noexcept nogil:
    cdef double* rows = take(&spare, n)
    cdef double* tops = take(&spare, n)
    cdef double* A
    cdef bint balanced
    cdef Py_ssize_t i, j
    cdef int k, e, sweep
    for sweep in range(MAX_SWEEPS + 1):
        fill(n, 0, rows)
        for k in range(count):
            A = matrices + k * n * n
            for i in range(n):
                tops[i] = max_abs(n, A + i * n)
            e = exponent_of(max_abs(n, tops))
            exponents[k] += e
            shift_all(n * n, -e, A, A)
            for i in range(n):
                rows[i] = max(rows[i], shifted(tops[i], -e))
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


cdef void fit_exponents(const DenseProblem* given, int* variables, Arena spare) noexcept nogil:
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


cdef int level_of(const DenseProblem* given) noexcept nogil:
    cdef int lower = size_of(given.lb - given.q1.c), upper = size_of(given.ub - given.q1.c)
    return max(lower, upper) if ABSENT in (lower, upper) else min(lower, upper)


cdef inline int quotient(int above, int below) noexcept nogil:
    return ABSENT if ABSENT in (above, below) else above - below


cdef int length_of(const Magnitudes* sizes, Length which) noexcept nogil:
    """The exponent of a Length; only the mean is never ABSENT."""
    cdef int first, second
    if which == OBJECTIVE_LENGTH:
        return quotient(sizes.linear[0], sizes.quadratic[0])
    if which == NEAREST_LENGTH or (which == CONSTRAINT_LENGTH and sizes.quadratic[1] == ABSENT):
        return quotient(sizes.level, sizes.linear[1])
    if which == CONSTRAINT_LENGTH:  # the distance to the centre, or the radius
        first = quotient(sizes.linear[1], sizes.quadratic[1])
        second = ABSENT if sizes.level == ABSENT else (sizes.level - sizes.quadratic[1]) >> 1
        return max(first, second)
    first, second = length_of(sizes, OBJECTIVE_LENGTH), length_of(sizes, CONSTRAINT_LENGTH)
    if first == ABSENT == second:
        return 0
    return max(first, second) if ABSENT in (first, second) else (first + second) >> 1


cdef int function_unit(const Magnitudes* sizes, int k, Length which, int length) noexcept nogil:
    """The exponent that brings A_k near 1; or away from the mean, the larger of A_k and b_k."""
    if sizes.quadratic[k] == ABSENT:
        return 0 if sizes.linear[k] == ABSENT else sizes.linear[k] + length
    if which == MEAN_LENGTH:
        return sizes.quadratic[k] + 2 * length
    return max(sizes.quadratic[k] + 2 * length, sizes.linear[k] + length)


cdef void choose_units(const DenseProblem* given, const Magnitudes* sizes, Length which,
                       Exponents* units) noexcept nogil:
    cdef int top = max(size_of(given.lb), size_of(given.ub), size_of(given.q1.c))
    cdef int length = length_of(sizes, which), lacking
    if which != MEAN_LENGTH and (length == ABSENT
                                 or abs(length - length_of(sizes, MEAN_LENGTH)) <= SIMILAR):
        units.redundant, length = True, 0
    lacking = top - function_unit(sizes, 1, which, length) - HEADROOM
    if lacking > 0 and which == MEAN_LENGTH and sizes.quadratic[1] != ABSENT:
        length += (lacking + 1) // 2  # a longer unit makes room, and keeps A1 near 1
    units.length, units.objective = length, function_unit(sizes, 0, which, length)
    units.constraint = max(function_unit(sizes, 1, which, length), top - HEADROOM)


cdef inline int scaled_size(int size, int shift) noexcept nogil:
    return 0 if size == ABSENT else size + shift


cdef void note_underflow(const Magnitudes* sizes, const Exponents* units,
                         ScaledProblem* scaled) noexcept nogil:
    cdef int length = units.length
    cdef int least0 = min(scaled_size(sizes.quadratic[0], 2 * length - units.objective),
                          scaled_size(sizes.linear[0], length - units.objective))
    cdef int least1 = min(scaled_size(sizes.quadratic[1], 2 * length - units.constraint),
                          scaled_size(sizes.linear[1], length - units.constraint),
                          scaled_size(sizes.level, -units.constraint))
    scaled.q0_underflowed |= least0 < -HEADROOM
    scaled.q1_underflowed |= least1 < -HEADROOM
    scaled.lopsided = (min(least0, least1) < LOPSIDED or scaled.q0_underflowed
                       or scaled.q1_underflowed)


cdef const double* shifted_copy(Py_ssize_t n, int e, const double* source, bint* underflowed,
                                Arena* spare) noexcept nogil:
    cdef double* target = take(spare, n)
    cdef Py_ssize_t i
    shift_all(n, e, source, target)
    for i in range(n):
        underflowed[0] |= source[i] != 0 and fabs(target[i]) < DBL_MIN
    return target


cdef void scale_diagonal(const DenseProblem* given, Length which, ScaledProblem* scaled,
                         Exponents* units, Arena* spare) noexcept nogil:
    """The diagonal solver does not mind the variables' units, so only overflow matters here."""
    cdef Coefficients* q
    cdef bint* underflowed
    cdef Magnitudes sizes
    cdef Py_ssize_t n = given.n
    cdef int k, e
    sizes.level = level_of(given)
    for k in range(2):
        q = &scaled.q1 if k else &scaled.q0
        sizes.quadratic[k], sizes.linear[k] = size_of(max_abs(n, q.A)), size_of(max_abs(n, q.b))
    choose_units(given, &sizes, which, units)
    if max(abs(units.length), abs(units.objective), abs(units.constraint)) <= MODERATE:
        units.length = units.objective = units.constraint = 0
    else:
        for k in range(2):
            q, e = (&scaled.q1, units.constraint) if k else (&scaled.q0, units.objective)
            underflowed = &scaled.q1_underflowed if k else &scaled.q0_underflowed
            q.A = shifted_copy(n, 2 * units.length - e, q.A, underflowed, spare)
            q.b = shifted_copy(n, units.length - e, q.b, underflowed, spare)
    note_underflow(&sizes, units, scaled)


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


cdef void scale_dense(const DenseProblem* given, bint fitted, Length which, ScaledProblem* scaled,
                      Exponents* units, Arena* spare) noexcept nogil:
    cdef Py_ssize_t i, n = given.n
    cdef double* A = take(spare, 2 * n * n)
    cdef double* b = take(spare, 2 * n)
    cdef int* variables = <int*>take(spare, n)
    cdef Magnitudes sizes
    cdef int* quadratic = sizes.quadratic
    cdef int* linear = sizes.linear
    cdef int k, e
    quadratic[0], quadratic[1], sizes.level = 0, 0, level_of(given)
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
    choose_units(given, &sizes, which, units)
    note_underflow(&sizes, units, scaled)
    for k in range(2):
        e = scaled_size(quadratic[k],
                        2 * units.length - (units.constraint if k else units.objective))
        if e != 0:
            shift_all(n * n, e, A + k * n * n, A + k * n * n)
    for i in range(n):
        b[i] = shifted(given.q0.b[i], variables[i] + units.length - units.objective)
        b[n + i] = shifted(given.q1.b[i], variables[i] + units.length - units.constraint)
    units.variables = variables
    scaled.q0.A, scaled.q0.b, scaled.q1.A, scaled.q1.b = A, b, A + n * n, b + n


cdef Exponents equilibrate(const DenseProblem* given, bint fitted, Length length,
                           ScaledProblem* scaled, Arena* spare) noexcept nogil:
    cdef Exponents units = Exponents(0, 0, 0, False, NULL)
    cdef double ceiling = shifted(1, HEADROOM)
    scaled.n, scaled.diagonal, scaled.q0, scaled.q1 = given.n, given.diagonal, given.q0, given.q1
    scaled.q0_underflowed = scaled.q1_underflowed = False
    if given.diagonal:
        scale_diagonal(given, length, scaled, &units, spare)
    else:
        scale_dense(given, fitted, length, scaled, &units, spare)
    # c0 only enters the allowed gap, which a smaller one tightens.
    scaled.q0.c = clip(shifted(given.q0.c, -units.objective), -ceiling, ceiling)
    scaled.q1.c = shifted(given.q1.c, -units.constraint)
    scaled.lb = shifted(given.lb, -units.constraint)
    scaled.ub = shifted(given.ub, -units.constraint)
    return units


cdef double scaled_slope(const Exponents* units, int unit, Py_ssize_t n,
                         const double* b) noexcept nogil:
    cdef double top = 0
    cdef Py_ssize_t i
    for i in range(n if b else 0):
        top = max(top, shifted(fabs(b[i]), (units.variables[i] if units.variables else 0)
                               + units.length - unit))
    return top


cdef void restore_units(const Exponents* units, Py_ssize_t n, int length, double* x) noexcept nogil:
    cdef Py_ssize_t i
    if units.variables:
        for i in range(n):
            x[i] = shifted(x[i], length + units.variables[i])
    elif length != 0:
        shift_all(n, length, x, x)
