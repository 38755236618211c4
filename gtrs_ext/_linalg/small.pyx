"""Cholesky, eigenvectors and products: plain loops for small orders, LAPACK for the rest.

LAPACK reads these row-major arrays as their transposes, so its upper triangle is our lower one.
"""

from libc.float cimport DBL_EPSILON, DBL_MIN_EXP
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt
from scipy.linalg.cython_blas cimport dgemm
from scipy.linalg.cython_lapack cimport dgeqp3, dorgqr, dpotrf, dsyevd, dtrtri

from gtrs_ext._core.simd cimport LANES, cloned, inlined, lanes, load, splat, store
from gtrs_ext._linalg.blas cimport blas_int

cdef enum:
    # Up to this order LAPACK's Cholesky gains little, and can wait many times as long as it works
    # for a thread whose core NumPy's own BLAS keeps busy.
    SMALL_CHOLESKY = 256

cdef int MAX_SWEEPS = 60  # for one eigenvalue; QL needs two or three
# In a matrix scaled to 1, an entry under this is dropped, so that no square underflows.
cdef double VANISHING = 2.0 ** -250


cdef void cholesky_solve(Py_ssize_t n, Py_ssize_t k, const double* L, double* v) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(k):
        v[i] = (v[i] - dot(i, L + i * n, v)) * (1 / L[i * n + i])
    for i in range(k - 1, -1, -1):
        v[i] *= 1 / L[i * n + i]
        add_multiple(i, -v[i], L + i * n, v)


cdef void invert_factor(Py_ssize_t n, double* L) noexcept nogil:
    cdef double reciprocal, entry
    cdef Py_ssize_t i, k
    cdef blas_int order = <blas_int>n, info = 0
    if n > SMALL_ORDER:
        dtrtri("U", "N", &order, L, &order, &info)
    else:
        for i in range(n):  # X_i = (e_i - sum_k L_ik X_k) / L_ii
            reciprocal = 1 / L[i * n + i]
            for k in range(i):
                entry = -L[i * n + k] * reciprocal
                add_multiple(k, entry, L + k * n, L + i * n)
                L[i * n + k] = entry * L[k * n + k]
            L[i * n + i] = reciprocal
    for i in range(n):
        fill(n - i - 1, 0, L + i * n + i + 1)


cdef inlined weigh_rows(Py_ssize_t k, Py_ssize_t width, Py_ssize_t stride, const double* weights,
                        const double* rows, double* out) noexcept nogil:
    """out = sum_i weights_i rows_i."""
    cdef lanes low, high
    cdef double single
    cdef Py_ssize_t i, j = 0
    while j + 2 * LANES <= width:
        low, high = splat(0.0), splat(0.0)
        for i in range(k):
            low += splat(weights[i]) * load(rows + i * stride + j)
            high += splat(weights[i]) * load(rows + i * stride + j + LANES)
        store(out + j, low)
        store(out + j + LANES, high)
        j += 2 * LANES
    if j + LANES <= width:
        low = splat(0.0)
        for i in range(k):
            low += splat(weights[i]) * load(rows + i * stride + j)
        store(out + j, low)
        j += LANES
    while j < width:
        single = 0
        for i in range(k):
            single += weights[i] * rows[i * stride + j]
        out[j] = single
        j += 1


cdef cloned small_cholesky(Py_ssize_t n, double* M, Py_ssize_t* done) noexcept nogil:
    """Column by column. The upper triangle gets L', so that a column is a sum of rows."""
    cdef double[SMALL_CHOLESKY] sums
    cdef double pivot, reciprocal
    cdef Py_ssize_t i, j
    for j in range(n):
        weigh_rows(j, n - j, n, M + j * n, M + j, sums)
        pivot = M[j * n + j] - sums[0]
        if not 0 < pivot < INFINITY:
            done[0] = j
            return
        M[j * n + j] = sqrt(pivot)
        reciprocal = 1 / M[j * n + j]
        for i in range(j + 1, n):
            M[i * n + j] = M[j * n + i] = (M[i * n + j] - sums[i - j]) * reciprocal
    done[0] = n


cdef Py_ssize_t cholesky(Py_ssize_t n, double* M) noexcept nogil:
    cdef Py_ssize_t j, done
    cdef blas_int order = <blas_int>n, info = 0
    if n <= SMALL_CHOLESKY:
        small_cholesky(n, M, &done)
        return done
    dpotrf("U", &order, M, &order, &info)
    done = info - 1 if info > 0 else n
    for j in range(done):  # OpenBLAS does not stop at a NaN
        if not isfinite(M[j * n + j]):
            return j
    return done


cdef inlined subtract_pair(Py_ssize_t n, double s, const double* u, double t, const double* v,
                           double* row) noexcept nogil:
    """row -= s u + t v."""
    cdef Py_ssize_t j = 0
    while j + LANES <= n:
        store(row + j, load(row + j) - (splat(s) * load(u + j) + splat(t) * load(v + j)))
        j += LANES
    while j < n:
        row[j] -= s * u[j] + t * v[j]
        j += 1


cdef inlined rotate(Py_ssize_t n, double c, double s, double* u, double* v) noexcept nogil:
    """(u, v) <- (c u - s v, s u + c v)."""
    cdef lanes first, second
    cdef Py_ssize_t j = 0
    while j + LANES <= n:
        first, second = load(u + j), load(v + j)
        store(u + j, splat(c) * first - splat(s) * second)
        store(v + j, splat(s) * first + splat(c) * second)
        j += LANES
    while j < n:
        u[j], v[j] = c * u[j] - s * v[j], s * u[j] + c * v[j]
        j += 1


cdef inlined tridiagonalise(Py_ssize_t n, double* M, double* d, double* e,
                            double* p) noexcept nogil:
    """M <- Q with Q M Q' tridiagonal: d on its diagonal, and e_i between i and i + 1."""
    cdef double* u
    cdef double rest, norm, h, half
    cdef Py_ssize_t i, j
    for i in range(n - 1, 0, -1):  # I - uu' reflects row i onto its last entry before the diagonal
        u = M + i * n
        d[i], e[i - 1] = u[i], u[i - 1]
        rest = 0
        for j in range(i - 1):
            rest += u[j] * u[j]
        u[i] = rest > VANISHING * VANISHING  # marks a row that holds a reflector
        if u[i] == 0:
            continue
        norm = copysign(sqrt(rest + u[i - 1] * u[i - 1]), u[i - 1])
        e[i - 1] = -norm
        u[i - 1] += norm
        h = 1 / sqrt(norm * u[i - 1])
        for j in range(i):
            u[j] *= h
        weigh_rows(i, i, n, u, M, p)
        half = 0
        for j in range(i):
            half += u[j] * p[j] / 2
        for j in range(i):
            p[j] -= half * u[j]
        for j in range(i):
            subtract_pair(i, u[j], p, p[j], u, M + j * n)
    d[0], e[n - 1], M[0] = M[0], 0, 1
    for i in range(1, n):  # Q' <- (I - uu') Q' on the leading block
        u = M + i * n
        if u[i] != 0:
            weigh_rows(i, i, n, u, M, p)
            for j in range(i):
                subtract_pair(i, u[j], p, 0, p, M + j * n)
        for j in range(i):
            u[j] = M[j * n + i] = 0
        u[i] = 1
    for i in range(n):
        for j in range(i):
            M[i * n + j], M[j * n + i] = M[j * n + i], M[i * n + j]


cdef cloned small_eigh(Py_ssize_t n, double* M, double* d, double* work,
                       bint* converged) noexcept nogil:
    """Householder's reduction, then the implicit QL iteration with Wilkinson's shift."""
    cdef double* e = work
    cdef double b, c, f, g, p, r, s
    cdef Py_ssize_t first, last, i
    cdef int _
    tridiagonalise(n, M, d, e, work + n)
    for first in range(n):
        for _ in range(MAX_SWEEPS):
            last = first
            while last < n - 1 and (fabs(e[last]) > VANISHING
                                    + DBL_EPSILON / 2 * (fabs(d[last]) + fabs(d[last + 1]))):
                last += 1
            if last == first:
                break
            g = (d[first + 1] - d[first]) / 2
            b = e[first] * e[first]
            g = d[last] - d[first] + b / (g + copysign(sqrt(g * g + b), g))
            s, c, p = 1, 1, 0
            for i in range(last - 1, first - 1, -1):
                f, b = s * e[i], c * e[i]
                r = sqrt(f * f + g * g)
                e[i + 1] = r
                s, c = (f / r, g / r) if r > VANISHING * VANISHING else (0.0, 1.0)
                g = d[i + 1] - p
                r = (d[i] - g) * s + 2 * c * b
                p = s * r
                d[i + 1] = g + p
                g = c * r - b
                rotate(n, c, s, M + i * n, M + (i + 1) * n)
            d[first] -= p
            e[first], e[last] = g, 0
        else:
            converged[0] = False
            return
    converged[0] = True


cdef bint eigh(Py_ssize_t n, double* M, double* values, double* work) noexcept nogil:
    cdef blas_int order = <blas_int>n, info = 0, length, integers = 5 * order + 3
    cdef int e
    cdef Py_ssize_t i, j, lowest
    cdef bint converged
    if n > SMALL_ORDER:
        length = 2 * order * order + 6 * order + 1
        dsyevd("V", "L", &order, M, &order, values, work, &length, <blas_int*>(work + length),
               &integers, &info)
        return info == 0
    if n == 0:
        return True
    e = max(exponent_of(max_abs(n * n, M)), <int>DBL_MIN_EXP)  # so that 2^-e is finite
    rescale(n * n, shifted(1, -e), M, M)
    small_eigh(n, M, values, work, &converged)
    for i in range(n):
        lowest = i
        for j in range(i + 1, n):
            lowest = j if values[j] < values[lowest] else lowest
        values[lowest], values[i] = values[i], shifted(values[lowest], e)
        for j in range(n):
            M[i * n + j], M[lowest * n + j] = M[lowest * n + j], M[i * n + j]
    return converged


cdef cloned small_product(Py_ssize_t m, Py_ssize_t k, Py_ssize_t n, const double* A,
                          const double* B, double* C) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(m):
        weigh_rows(k, n, n, A + i * k, B, C + i * n)


cdef void product(Py_ssize_t m, Py_ssize_t k, Py_ssize_t n, const double* A, const double* B,
                  double* C) noexcept nogil:
    cdef blas_int rows = <blas_int>m, inner = <blas_int>k, columns = <blas_int>n
    cdef double one = 1, zero = 0
    if max(m, k, n) <= SMALL_ORDER or min(m, k, n) == 0:
        small_product(m, k, n, A, B, C)
    else:
        dgemm("N", "N", &columns, &rows, &inner, &one, <double*>B, &columns, <double*>A, &inner,
              &zero, C, &columns)


cdef void project(Py_ssize_t k, Py_ssize_t n, const double* W, const double* A, double* C,
                  double* work) noexcept nogil:
    cdef double* transposed = work + k * n
    cdef Py_ssize_t i, j
    for i in range(k):
        for j in range(n):
            transposed[j * k + i] = W[i * n + j]
    product(k, n, n, W, A, work)
    product(k, n, k, work, transposed, C)
    for i in range(k):
        for j in range(i):
            C[j * k + i] = C[i * k + j]


cdef Py_ssize_t complete_basis(Py_ssize_t m, Py_ssize_t n, double* V, double noise,
                               double* work) noexcept nogil:
    cdef blas_int count = <blas_int>m, order = <blas_int>n, length = 4 * (count + order)
    cdef blas_int rank = 0, info = 0
    cdef blas_int* pivots = <blas_int*>(work + n + length)
    cdef Py_ssize_t i
    for i in range(m):
        pivots[i] = 0
    dgeqp3(&order, &count, V, &order, pivots, work, work + n, &length, &info)
    while rank < min(m, n) and fabs(V[rank * n + rank]) > noise:
        rank += 1
    dorgqr(&order, &order, &rank, V, &order, work, work + n, &length, &info)
    return rank
