"""Sums of arrays, and their products with an explicit matrix, in twice the working precision."""

import numpy as np

from libc.math cimport fabs

from gtrs_ext._core.simd cimport cloned
from gtrs_ext._core.sums cimport Sum, accumulate, accumulate_product
from gtrs_ext._linalg.products cimport Layout, column_of, row_start
from gtrs_ext._linalg.vectors cimport entries
from gtrs_ext._matrix.maps cimport ExplicitMap
from gtrs_ext._matrix.matrix cimport Explicit


cdef struct Sums:  # high + low += M (X + X_low), and terms += |M||X|, all with `width` columns
    Py_ssize_t width
    const double* X
    const double* X_low
    double* high
    double* low
    double* terms


cdef cloned times_vector(Layout M, Sums job) noexcept nogil:
    cdef Py_ssize_t row, k, column
    cdef Sum total
    cdef double terms
    for row in range(M.rows):
        total, terms = Sum(job.high[row], job.low[row]), 0
        for k in range(row_start(&M, row), row_start(&M, row + 1)):
            column = column_of(&M, row, k)
            accumulate_product(&total, M.data[k], job.X[column])
            total.low += M.data[k] * job.X_low[column]
            terms += fabs(M.data[k] * job.X[column])
        job.high[row], job.low[row], job.terms[row] = total.high, total.low, terms


cdef cloned times_matrix(Layout M, Sums job) noexcept nogil:
    cdef Py_ssize_t row, k, j, source, target
    cdef Sum total
    cdef double entry
    for row in range(M.rows):
        for k in range(row_start(&M, row), row_start(&M, row + 1)):
            entry, source, target = M.data[k], column_of(&M, row, k) * job.width, row * job.width
            for j in range(job.width if entry else 0):
                total = Sum(job.high[target + j], job.low[target + j])
                total.low += entry * job.X_low[source + j]
                accumulate_product(&total, entry, job.X[source + j])
                job.high[target + j], job.low[target + j] = total.high, total.low
                job.terms[target + j] += fabs(entry * job.X[source + j])


cdef cloned add_and_round(Py_ssize_t count, const double* term, double* high,
                          double* low) noexcept nogil:
    """Add any `term`, and make `high` the double that is nearest to the sum."""
    cdef Py_ssize_t i
    cdef Sum total, rounded
    for i in range(count):
        total = Sum(high[i], low[i])
        if term != NULL:
            accumulate(&total, term[i])
        rounded = Sum(total.high, 0)
        accumulate(&rounded, total.low)
        high[i], low[i] = rounded.high, rounded.low


def twofold_sum(x, x_low, y, y_low):
    """(high, low) with the sum of four arrays of one shape."""
    high, low = np.array(x, float, order="C"), np.add(x_low, y_low, dtype=float, order="C")
    y = np.ascontiguousarray(y, float)
    if not high.shape == low.shape == y.shape:
        raise ValueError("the terms differ in shape")
    cdef Py_ssize_t count = high.size
    if count:
        add_and_round(count, entries(y), entries(high), entries(low))
    return high, low


def twofold_product(M, X, X_low, plus, plus_low):
    """(high, low, |M||X|), where high + low = M (X + X_low) + plus + plus_low.

    M is an Explicit or an ExplicitMap. The last two are arrays of the result's shape, or numbers.
    """
    cdef Layout layout = ((<Explicit>M).layout if isinstance(M, Explicit)
                          else (<ExplicitMap?>M).layout)
    X, X_low = np.ascontiguousarray(X, float), np.ascontiguousarray(X_low, float)
    if X.shape != X_low.shape or len(X) != layout.columns:
        raise ValueError("M and X do not match")
    shape = (layout.rows, *X.shape[1:])
    high, low, terms = np.empty(shape), np.empty(shape), np.zeros(shape)
    high[...], low[...] = plus, plus_low
    cdef Py_ssize_t count = high.size
    if count == 0 or X.size == 0:
        return high, low, terms
    cdef Sums job = Sums(count // layout.rows, entries(X), entries(X_low), entries(high),
                         entries(low), entries(terms))
    with nogil:
        if job.width == 1:
            times_vector(layout, job)
        else:
            times_matrix(layout, job)
        add_and_round(count, NULL, job.high, job.low)
    return high, low, terms
