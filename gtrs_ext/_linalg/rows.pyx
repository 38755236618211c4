"""Passes over an explicit matrix that a solve makes only a few times, on one thread."""

from libc.math cimport fabs
from libc.string cimport memset

from gtrs_ext._core.simd cimport cloned, inlined
from gtrs_ext._core.sums cimport Sum, accumulate, accumulate_product
from gtrs_ext._linalg.products cimport CSR32, DENSE, Kind, column_of, row_start


cdef enum:
    CHAINS = 8  # independent sums over a dense row, which the compiler makes vectors of


cdef enum RowTask:
    PRECISE
    MAGNITUDES
    SCATTER
    SQUARES


cdef struct RowPass:
    RowTask what
    const double* x
    double sign
    const double* offset
    double* out
    double* low


cdef inline inlined walk_row(const Layout* A, Py_ssize_t row, const RowPass* job) noexcept nogil:
    cdef Py_ssize_t k, first = row_start(A, row), end = row_start(A, row + 1)
    cdef const double* x = job.x
    cdef double* out = job.out
    cdef double value = 0
    cdef double[CHAINS] sums, lows
    cdef int j
    cdef Sum total = Sum(0, 0), chain
    if job.what == PRECISE:
        if A.kind == DENSE and A.columns >= 4 * CHAINS:
            for j in range(CHAINS):
                sums[j] = lows[j] = 0
            for k in range(A.columns // CHAINS):
                for j in range(CHAINS):
                    chain = Sum(sums[j], lows[j])
                    accumulate_product(&chain, A.data[first + j], x[k * CHAINS + j])
                    sums[j], lows[j] = chain.high, chain.low
                first += CHAINS
            for j in range(CHAINS):
                accumulate(&total, sums[j])
                total.low += lows[j]
        for k in range(first, end):
            accumulate_product(&total, A.data[k], x[column_of(A, row, k)])
        if job.offset != NULL:
            accumulate(&total, job.sign * job.offset[row])
        out[row] = total.high + total.low
        if job.low != NULL:
            job.low[row] = (total.high - out[row]) + total.low
    elif job.what == MAGNITUDES:
        if A.kind == DENSE and A.columns >= CHAINS:
            for j in range(CHAINS):
                sums[j] = 0
            for k in range(A.columns // CHAINS):
                for j in range(CHAINS):
                    sums[j] += fabs(A.data[first + j] * x[k * CHAINS + j])
                first += CHAINS
            for j in range(CHAINS // 2):
                value += sums[j] + sums[j + CHAINS // 2]
        for k in range(first, end):
            value += fabs(A.data[k] * x[column_of(A, row, k)])
        out[row] = value
    elif job.what == SCATTER:
        value = x[row]
        for k in range(first, end):
            out[column_of(A, row, k)] += value * A.data[k]
    else:
        value = 1 if x == NULL else x[row]
        for k in range(first, end):
            out[column_of(A, row, k)] += value * A.data[k] * A.data[k]


cdef inline inlined walk_as(Kind kind, Layout A, const RowPass* job) noexcept nogil:
    """Called with a constant kind, so that the compiler writes a loop for that kind alone."""
    cdef Py_ssize_t row
    A.kind = kind
    for row in range(A.rows):
        walk_row(&A, row, job)


cdef cloned walk(const Layout* A, RowPass job) noexcept nogil:
    if job.what == SCATTER or job.what == SQUARES:
        memset(job.out, 0, A.columns * sizeof(double))
    if A.kind == CSR32:
        walk_as(CSR32, A[0], &job)
    elif A.kind == DENSE:
        walk_as(DENSE, A[0], &job)
    else:
        walk_as(A.kind, A[0], &job)


cdef void multiply_precisely(const Layout* A, const double* x, double sign, const double* offset,
                             double* out, double* low) noexcept nogil:
    walk(A, RowPass(PRECISE, x, sign, offset, out, low))


cdef void multiply_magnitudes(const Layout* A, const double* x, double* out) noexcept nogil:
    walk(A, RowPass(MAGNITUDES, x, 0, NULL, out, NULL))


cdef void scatter_rows(const Layout* A, const double* u, double* out) noexcept nogil:
    walk(A, RowPass(SCATTER, u, 0, NULL, out, NULL))


cdef void square_columns(const Layout* A, const double* weights, double* out) noexcept nogil:
    walk(A, RowPass(SQUARES, weights, 0, NULL, out, NULL))
