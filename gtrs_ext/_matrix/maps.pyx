"""The matrix M of a sum of squares, which may have any shape."""

import numpy as np

cimport cython
from libc.stdint cimport INT32_MAX

from gtrs_ext._linalg.products cimport (
    OPAQUE, Layout, column_of, is_sparse, multiply, multiply_transposed, product_work, row_start,
)
from gtrs_ext._linalg.rows cimport scatter_rows
from gtrs_ext._linalg.slices cimport sliced
from gtrs_ext._linalg.vectors cimport entries, hash_mantissas, serial
from gtrs_ext._matrix.matrix cimport point_layout
from gtrs_ext._matrix.operators cimport assumed_work, call_in_range


cdef class LinearMap:
    """It never changes once built, so threads may share it."""

    cdef int forward(self, const double* v, double* out, int threads) except -1 nogil:
        """out = M v."""
        multiply(1, &self.layout, v, out, threads)
        return 0

    cdef int backward(self, const double* u, double* out, int threads) except -1 nogil:
        """out = M'u."""
        raise NotImplementedError

    cdef LinearMap tuned(self, int threads):
        """The same map in the layout that is fastest for many products."""
        return self


cdef class ExplicitMap(LinearMap):
    """From a contiguous float64 array or a checked CSR array, which nobody may change."""

    def __init__(self, M):
        self.source, (self.rows, self.columns) = M, M.shape
        data, indices, indptr = self.arrays = arrays_of(M)
        point_layout(&self.layout, self.rows, self.columns, data, indices, indptr)
        self.work = product_work(&self.layout)

    cdef int backward(self, const double* u, double* out, int threads) except -1 nogil:
        if not is_sparse(&self.layout):
            multiply_transposed(1, &self.layout, u, out, False, threads)
        elif is_sparse(&self.transposed):
            multiply(1, &self.transposed, u, out, threads)
        else:
            scatter_rows(&self.layout, u, out)
        return 0

    cdef LinearMap tuned(self, int threads):
        cdef ExplicitMap twin
        if self.fastest is None and is_sparse(&self.layout) and not is_sparse(&self.transposed):
            twin = ExplicitMap(self.source)
            data, indices, indptr = arrays_of(self.source.T.tocsr())
            twin.arrays += (data, indices, indptr)
            point_layout(&twin.transposed, self.columns, self.rows, data, indices, indptr)
            twin.sliced = sliced(&twin.layout, NULL, threads)
            twin.sliced_transposed = sliced(&twin.transposed, NULL, threads)
            if twin.sliced is not None:
                twin.layout.slices = &twin.sliced.slices
            if twin.sliced_transposed is not None:
                twin.transposed.slices = &twin.sliced_transposed.slices
            self.fastest = twin
        return self if self.fastest is None else self.fastest

    def row_lengths(self):
        """The most entries in a row, and the sum of the squares of their numbers."""
        cdef Py_ssize_t row, length, longest = 0
        cdef double squares = 0
        for row in range(self.rows):
            length = row_start(&self.layout, row + 1) - row_start(&self.layout, row)
            longest, squares = max(longest, length), squares + <double>length * length
        return longest, squares

    cdef uint64_t fingerprint(self) noexcept:
        if self.hashed == 0:
            self.hashed = hash_mantissas(serial(row_start(&self.layout, self.rows)),
                                         self.layout.data)
        return self.hashed


def embedded_array(A):
    """Each entry a + ib in the last two axes becomes the block [[a, -b], [b, a]]."""
    *leading, rows, columns = A.shape
    parts = np.require(A, complex, "CAE").view(float)
    real = np.empty((*leading, 2 * rows, 2 * columns))
    cdef const double* source = entries(parts)
    cdef double* upper = entries(real)
    cdef Py_ssize_t width = 2 * columns, j, _
    for _ in range(<Py_ssize_t>parts.size // width if width else 0):
        for j in range(0, width, 2):
            upper[j], upper[j + 1] = source[j], 0 - source[j + 1]
            upper[width + j], upper[width + j + 1] = source[j + 1], source[j]
        source, upper = source + width, upper + 2 * width
    return real


def is_canonical(Py_ssize_t rows, Py_ssize_t columns, data, indices, indptr):
    """Whether contiguous CSR arrays are sound, with sorted rows and no duplicates, zeros or slack.

    The data must be doubles, and both index arrays of one type with 32 or 64 bits.
    """
    cdef Layout M
    cdef Py_ssize_t stored = len(data), row, k, end, previous
    if len(indices) != stored or len(indptr) != rows + 1:
        return False
    point_layout(&M, rows, columns, data, indices, indptr)
    for row in range(rows):
        end, previous = row_start(&M, row + 1), -1
        if not 0 <= row_start(&M, row) <= end <= stored:
            return False
        for k in range(row_start(&M, row), end):
            if not (previous < column_of(&M, row, k) < columns and M.data[k] != 0):
                return False
            previous = column_of(&M, row, k)
    return row_start(&M, 0) == 0 and row_start(&M, rows) == stored


cdef tuple arrays_of(M):
    """(data, indices, indptr), with indices of 32 bits where they fit."""
    if isinstance(M, np.ndarray):
        return M, None, None
    dtype = np.int32 if max(len(M.data), *M.shape) < INT32_MAX else np.int64
    return M.data, np.ascontiguousarray(M.indices, dtype), np.ascontiguousarray(M.indptr, dtype)


@cython.final
cdef class FunctionMap(LinearMap):
    """From a LinearOperator whose `matvec` and `rmatvec` give contiguous float64 vectors."""

    cdef object matvec, rmatvec
    cdef readonly object given  # the caller's own operator, which may be complex; or None

    def __init__(self, M, matvec, rmatvec, given=None):
        self.given = given
        self.source, (self.rows, self.columns) = M, M.shape
        self.matvec, self.rmatvec, self.layout.kind = matvec, rmatvec, OPAQUE
        self.work = assumed_work(self.columns) / 2

    cdef int forward(self, const double* v, double* out, int threads) except -1 nogil:
        with gil:
            return call_in_range(self.matvec, "M", v, self.columns, out, self.rows)

    cdef int backward(self, const double* u, double* out, int threads) except -1 nogil:
        with gil:
            return call_in_range(self.rmatvec, "M.rmatvec", u, self.rows, out, self.columns)
