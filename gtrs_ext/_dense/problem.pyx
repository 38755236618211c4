"""Values of a dense or diagonal quadratic, with the size of their terms."""

from libc.math cimport NAN, fabs

from gtrs_ext._core.arena cimport take
from gtrs_ext._core.simd cimport LANES, cloned, inlined, lanes, load, splat, total
from gtrs_ext._core.sums cimport accumulate_product

# Relative to a vector's scale, entries under this are what rounding leaves in place of zeros.
cdef double NEGLIGIBLE = 2.0 ** -42

cdef Py_ssize_t VECTORISED_ORDER = 12  # under this, sums that stay in registers are faster

cdef double[BLOCK] ZEROS


cdef inlined add_up(Py_ssize_t n, const double* terms, double* out) noexcept nogil:
    cdef lanes partial = splat(0.0)
    cdef Py_ssize_t i = 0
    while i + LANES <= n:
        partial += load(terms + i)
        i += LANES
    out[0] = total(partial)
    while i < n:
        out[0] += terms[i]
        i += 1


cdef cloned evaluate_block(Py_ssize_t n, const double* a, const double* b, const double* x,
                           double* gradient, double* sizes, Value* out) noexcept nogil:
    cdef double[BLOCK] values, terms
    cdef double ax, linear, entry
    cdef Py_ssize_t i
    for i in range(n):
        entry, linear = x[i], b[i]
        ax = a[i] * entry
        gradient[i] = ax + linear
        sizes[i] = fabs(ax) + fabs(linear)
        values[i] = entry * (ax + 2 * linear)
        terms[i] = fabs(entry) * (fabs(ax) + 2 * fabs(linear))
    add_up(n, values, &out.value)
    add_up(n, terms, &out.terms)


cdef cloned multiply_by_rows(Py_ssize_t n, const double* A, const double* x, double* image,
                             double* sizes) noexcept nogil:
    """Ax and |A||x|. As A is symmetric they are sums of its rows, which vectorise."""
    cdef double entry, term
    cdef Py_ssize_t i, j
    for i in range(n):
        image[i] = sizes[i] = 0
    for j in range(n):
        entry = x[j]
        for i in range(n):
            term = A[j * n + i] * entry
            image[i] += term
            sizes[i] += fabs(term)


cdef Value evaluate(const ScaledProblem* p, const double* A, const double* b, const double* x,
                    double* gradient, double* sizes) noexcept nogil:
    cdef Value block, out = Value(0, 0)
    cdef Sum value = Sum(0, 0)
    cdef double linear, ax, size
    cdef Py_ssize_t i, j, n = p.n
    if interrupted(p):  # the run's result is discarded, and NaN fails every test on the way out
        return Value(NAN, NAN)
    if p.diagonal:
        for j in range((n + BLOCK - 1) // BLOCK):
            i = j * BLOCK
            evaluate_block(min(n - i, <Py_ssize_t>BLOCK), A + i, b + i if b else &ZEROS[0], x + i,
                           gradient + i, sizes + i, &block)
            accumulate(&value, block.value)
            out.terms += block.terms
        return Value(value.high + value.low, out.terms)
    if n >= VECTORISED_ORDER:
        multiply_by_rows(n, A, x, gradient, sizes)
    for i in range(n):
        linear, ax, size = b[i] if b else 0.0, 0, 0
        if n >= VECTORISED_ORDER:
            ax, size = gradient[i], sizes[i]
        else:
            for j in range(n):
                ax += A[i * n + j] * x[j]
                size += fabs(A[i * n + j] * x[j])
        gradient[i], sizes[i] = ax + linear, size + fabs(linear)
        out.value += x[i] * (ax + 2 * linear)
        out.terms += fabs(x[i]) * (size + 2 * fabs(linear))
    return out


cdef Value evaluate_gradient(const ScaledProblem* p, const double* A, const double* b,
                             const double* x, double* gradient, Arena spare) noexcept nogil:
    return evaluate(p, A, b, x, gradient, take(&spare, p.n))


cdef Value curvature(const ScaledProblem* p, const double* A, const double* v,
                     Arena spare) noexcept nogil:
    cdef double* image = take(&spare, p.n)
    return evaluate_gradient(p, A, NULL, v, image, spare)


cdef Sum evaluate_precisely(const ScaledProblem* p, const double* A, const double* b,
                            const double* x, double* gradient, double* low) noexcept nogil:
    cdef Sum row, value = Sum(0, 0)
    cdef double linear
    cdef Py_ssize_t i, j, n = p.n
    for i in range(n):
        linear = b[i] if b else 0.0
        row = Sum(linear, 0)
        if p.diagonal:
            accumulate_product(&row, A[i], x[i])
        else:
            for j in range(n):
                if A[i * n + j] != 0:
                    accumulate_product(&row, A[i * n + j], x[j])
        gradient[i] = row.high + row.low
        if low:
            low[i] = row.low - (gradient[i] - row.high)
        accumulate(&row, linear)
        accumulate_product(&value, x[i], row.high)
        value.low += x[i] * row.low
    return value


cdef double row_sum_norm(Py_ssize_t n, const double* A) noexcept nogil:
    cdef double row, norm = 0
    cdef Py_ssize_t i, j
    for i in range(n):
        row = 0
        for j in range(n):
            row += fabs(A[i * n + j])
        norm = max(norm, row)
    return norm


cdef bint drop_negligible(Py_ssize_t n, double* v, double scale) noexcept nogil:
    cdef bint changed = False
    cdef Py_ssize_t i
    for i in range(n):
        if 0 < fabs(v[i]) <= NEGLIGIBLE * scale:
            v[i], changed = 0, True
    return changed
