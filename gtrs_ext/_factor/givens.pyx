"""The triangular factor of a QR factorisation, for rows that each span few columns.

Rows are rotated into R one at a time, in the order of their first columns, so that nothing leaves
the band (George and Heath, Linear Algebra Appl. 34, 1980). LAPACK has no QR for bands.
"""

import numpy as np

from libc.math cimport hypot
from libc.string cimport memset

from gtrs_ext._core.control cimport Control
from gtrs_ext._linalg.vectors cimport entries, index_entries, new_array, vector_entries

cdef Py_ssize_t POLL_WORK = 2 ** 20  # entries that are rotated between two polls


cdef void absorb(double* R, double* row, Py_ssize_t length, Py_ssize_t stride) noexcept nogil:
    """Rotate `row` to zero against as many rows of R, the first of which starts where it does."""
    cdef Py_ssize_t j, k
    cdef double size, cosine, sine, upper
    cdef double* pivot
    for j in range(length):
        if row[j] == 0:
            continue
        pivot = R + j * stride
        size = hypot(pivot[0], row[j])
        cosine, sine, pivot[0] = pivot[0] / size, row[j] / size, size
        for k in range(1, length - j):
            upper = pivot[k]
            pivot[k] = cosine * upper + sine * row[j + k]
            row[j + k] = cosine * row[j + k] - sine * upper


def band_triangle(S, row_scales, Py_ssize_t width, Control control not None):
    """R[i, i + k] at [i, k], for the rows of a CSR array, each times its scale.

    The rows must be sorted as above, with sorted columns, and span at most `width` + 1 of them.
    """
    cdef Py_ssize_t m = S.shape[0], n = S.shape[1], stride = width + 1, i, k, first
    cdef Py_ssize_t rows_per_poll = 1 + POLL_WORK // (stride * stride)
    values, indices, indptr = S.data, np.asarray(S.indices, np.intp), np.asarray(S.indptr, np.intp)
    triangle, work = np.zeros((n, stride)), new_array(stride)
    cdef const double* data = entries(values)
    cdef const double* scales = vector_entries(row_scales, m)
    cdef const Py_ssize_t* columns = index_entries(indices, len(values))
    cdef const Py_ssize_t* starts = index_entries(indptr, m + 1)
    cdef double* R = entries(triangle)
    cdef double* row = entries(work)
    with nogil:
        for i in range(m):
            if i % rows_per_poll == 0:
                control.poll()
            if scales[i] == 0 or starts[i] == starts[i + 1]:
                continue
            first = columns[starts[i]]
            memset(row, 0, stride * sizeof(double))
            for k in range(starts[i], starts[i + 1]):
                row[columns[k] - first] = scales[i] * data[k]
            absorb(R + first * stride, row, min(stride, n - first), stride)
    return triangle
