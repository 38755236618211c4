"""The one interface through which iterative engines see a symmetric matrix, and its explicit kind.

A Matrix never changes once built, so threads may share it.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, NAN, fabs, isfinite
from libc.string cimport memset

from gtrs_ext._linalg.products cimport (
    CSR32, CSR64, DENSE, DIAGONAL, OPAQUE, column_of, is_sparse, multiply, product_work,
    row_start, useful_threads,
)
from gtrs_ext._core.simd cimport cloned
from gtrs_ext._linalg.slices cimport sliced, worth_merging
from gtrs_ext._core.sums cimport Sum, accumulate, accumulate_product
from gtrs_ext._linalg.vectors cimport Vectors, array_of, entries, largest, new_array, vector_entries

cnp.import_array()

# The share of nonzeros from which dense storage is smaller, and its product faster.
DENSE_SHARE = 2.0 / 3


cdef class Matrix:
    """A size and a product. Kinds without entries to read override `apply`."""

    def __cinit__(self):
        self.layout.kind = OPAQUE
        self.lowest, self.highest = -INFINITY, INFINITY

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        """out = A v."""
        multiply(1, &self.layout, v, out, threads)
        return 0

    cdef Matrix private(self):
        """The same matrix for one solve, with its own scratch and its own estimate of the norm."""
        return self

    cdef Matrix tuned(self, int threads):
        """The same matrix in the layout that is fastest for many products."""
        return self

    cdef Matrix rescaled(self, double factor, const double* units):
        """factor D A D, where D = diag(units), or the identity for NULL."""
        return Scaled.of(self, factor, units)

    cdef int write_dense(self, double* out, Control control) except -1:
        """All n * n entries. An operator's are made exactly symmetric, and poll any `control`."""
        cdef Matrix A = self.private()
        cdef Py_ssize_t n = self.n, i, j
        unit = np.zeros(n)
        for i in range(n):
            if control is not None:
                control.poll()
            unit[i] = 1
            A.apply(entries(unit), out + i * n, 1)
            unit[i] = 0
            for j in range(i):
                out[i * n + j] = out[j * n + i] = out[i * n + j] / 2 + out[j * n + i] / 2
        return 0

    @property
    def is_diagonal(self):
        return self.layout.kind == DIAGONAL

    def least_diagonal(self):
        """The least entry of the diagonal, or NaN if that is unknown."""
        return array_of(self.diagonal, self.n).min() if self.diagonal != NULL else NAN

    def times(self, v, int workers=0):
        """A v for a contiguous float64 vector."""
        out = new_array(self.n)
        cdef Matrix A = self.private()
        cdef const double* source = vector_entries(v, self.n)
        cdef double* target = entries(out)
        with nogil:
            A.apply(source, target, useful_threads(A.work, workers))
        return out

    def toarray(self):
        out = np.empty((self.n, self.n))
        self.write_dense(entries(out), None)
        return out


@cython.final
@cython.internal
cdef class Scaled(Matrix):
    """factor D A D for a matrix whose entries cannot be rewritten."""

    cdef Matrix inner
    cdef double factor
    cdef Vectors vectors  # D's entries, D v, and the diagonal

    @staticmethod
    cdef Scaled of(Matrix inner, double factor, const double* units):
        cdef Scaled self = Scaled()
        cdef Py_ssize_t i
        cdef double unit, least = array_of(units, inner.n).min() if units != NULL else 1
        self.inner, self.factor, self.vectors = inner.private(), factor, Vectors(inner.n, 3)
        self.n, self.work, self.norm = inner.n, inner.work, factor * least * least * inner.norm
        self.lowest = 0 if inner.lowest >= 0 else -INFINITY
        self.highest = 0 if inner.highest <= 0 else INFINITY
        for i in range(self.n):
            unit = self.vectors.at(0)[i] = units[i] if units != NULL else 1
            if inner.diagonal != NULL:
                self.vectors.at(2)[i] = factor * unit * inner.diagonal[i] * unit
        if inner.diagonal != NULL:
            self.diagonal = self.vectors.at(2)
            if self.lowest == 0 or self.highest == 0:  # no entry exceeds the diagonal's largest
                self.norm = largest(self.diagonal, self.n)
        return self

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        cdef const double* units = self.vectors.at(0)
        cdef double* scaled = self.vectors.at(1)
        cdef Py_ssize_t i
        for i in range(self.n):
            scaled[i] = units[i] * v[i]
        self.inner.apply(scaled, out, threads)
        for i in range(self.n):
            out[i] = self.factor * out[i] * units[i]
        return 0


cdef int point_layout(Layout* layout, Py_ssize_t rows, Py_ssize_t columns, data, indices,
                      indptr) except -1:
    """Describe CSR arrays; or, without indices, a 2-D array, or a 1-D one as a diagonal."""
    layout.rows, layout.columns, layout.data = rows, columns, entries(data)
    if indices is None:
        layout.kind = DENSE if cnp.PyArray_NDIM(data) == 2 else DIAGONAL
    else:
        layout.kind = CSR32 if cnp.PyArray_ITEMSIZE(indices) == 4 else CSR64
        layout.indices, layout.indptr = cnp.PyArray_DATA(indices), cnp.PyArray_DATA(indptr)
    return 0


cdef cloned disc_extremes(const double* centre, const double* radius, double weight, Py_ssize_t n,
                          double* ends) noexcept nogil:
    """The ends of the union of the intervals centre +- weight radius."""
    cdef double low[8]
    cdef double high[8]
    cdef Py_ssize_t i = 0, j
    for j in range(8):
        low[j], high[j] = INFINITY, -INFINITY
    while i < n:
        for j in range(min(8, n - i)):
            low[j] = min(low[j], centre[i + j] - weight * radius[i + j])
            high[j] = max(high[j], centre[i + j] + weight * radius[i + j])
        i += 8
    ends[0], ends[1] = INFINITY, -INFINITY
    for j in range(8):
        ends[0], ends[1] = min(ends[0], low[j]), max(ends[1], high[j])


cdef class Explicit(Matrix):
    """Diagonal, dense or CSR, in arrays that nobody else holds. `_intake` builds these."""

    cdef int hold(self, Py_ssize_t n, data, indices, indptr) except -1:
        """Take the arrays, and make room for the discs."""
        self.n, self.data, self.indices, self.indptr = n, data, indices, indptr
        point_layout(&self.layout, n, n, data, indices, indptr)
        self.work = product_work(&self.layout)
        if self.layout.kind == DIAGONAL:
            self.diagonal = self.layout.data
        else:
            self.discs = new_array(2 * n)
            self.diagonal = entries(self.discs)
            self.radius = self.diagonal + n
        return 0

    cdef int measure(self) except -1:
        """Fill in the discs, then summarise them."""
        cdef const Layout* A = &self.layout
        cdef Py_ssize_t row, k
        cdef double centre, radius
        for row in range(self.n if self.radius != NULL else 0):
            centre = radius = 0
            for k in range(row_start(A, row), row_start(A, row + 1)):
                if column_of(A, row, k) == row:
                    centre = A.data[k]
                else:
                    radius += fabs(A.data[k])
            (<double*>self.diagonal)[row], (<double*>self.radius)[row] = centre, radius
        self.summarise()
        return 0

    cdef void summarise(self) noexcept nogil:
        """Gershgorin's bounds. The norm is not finite if some entry is not."""
        cdef double ends[2]
        cdef bint has_discs = self.radius != NULL
        disc_extremes(self.diagonal, self.radius if has_discs else self.diagonal, has_discs,
                      self.n, ends)
        self.lowest, self.highest = ends[0], ends[1]
        self.norm = largest(self.diagonal, 2 * self.n if has_discs else self.n)
        if isfinite(self.norm):
            self.norm = max(-self.lowest, self.highest)

    cdef double magnitude(self, const double* x) noexcept nogil:
        """|x|'|A||x|."""
        cdef const Layout* A = &self.layout
        cdef Py_ssize_t row, k
        cdef double result = 0, inner
        for row in range(self.n):
            inner = 0
            for k in range(row_start(A, row), row_start(A, row + 1)):
                inner += fabs(A.data[k] * x[column_of(A, row, k)])
            result += inner * fabs(x[row])
        return result

    cdef double precise_value(self, const double* x, const double* b, double c,
                              double* gradient) noexcept nogil:
        """x'Ax + 2b'x + c, and Ax + b, each summed in twice the working precision."""
        cdef const Layout* A = &self.layout
        cdef Sum inner, value = Sum(c, 0)
        cdef Py_ssize_t row, k
        for row in range(self.n):
            inner = Sum(b[row], 0)
            for k in range(row_start(A, row), row_start(A, row + 1)):
                accumulate_product(&inner, A.data[k], x[column_of(A, row, k)])
            gradient[row] = inner.high + inner.low
            accumulate(&inner, b[row])
            accumulate_product(&value, x[row], inner.high)
            value.low += x[row] * inner.low
        return value.high + value.low

    cdef Matrix tuned(self, int threads):
        cdef Explicit twin
        if self.fastest is None and is_sparse(&self.layout):
            twin = Explicit()
            if row_start(&self.layout, self.n) > DENSE_SHARE * self.n * self.n:
                twin.hold(self.n, self.toarray(), None, None)
            else:
                twin.hold(self.n, self.data, self.indices, self.indptr)
                twin.sliced = sliced(&self.layout, NULL, threads)
                twin.layout.slices = NULL if twin.sliced is None else &twin.sliced.slices
            twin.discs, twin.diagonal, twin.radius = self.discs, self.diagonal, self.radius
            twin.lowest, twin.highest, twin.norm = self.lowest, self.highest, self.norm
            self.fastest = twin
        return self if self.fastest is None else self.fastest

    cdef Sliced merged_with(self, Explicit other, int threads):
        """Both matrices on one pattern, if that is faster than `tuned`. The latest is kept."""
        if other.identity is None:
            other.identity = object()
        latest = self.merged
        if latest is None or latest[0] is not other.identity:
            if not worth_merging(&self.layout, &other.layout):
                return None
            self.merged = latest = other.identity, sliced(&self.layout, &other.layout, threads)
        return latest[1]

    cdef Matrix rescaled(self, double factor, const double* units):
        cdef const Layout* A = &self.layout
        cdef Explicit result = Explicit()
        cdef Py_ssize_t row, k
        result.hold(self.n, np.empty_like(self.data), self.indices, self.indptr)
        cdef double* data = <double*>result.layout.data
        for row in range(self.n):
            for k in range(row_start(A, row), row_start(A, row + 1)):
                data[k] = factor * A.data[k]
                if units != NULL:
                    data[k] = units[row] * data[k] * units[column_of(A, row, k)]
        result.measure()
        return result

    cdef int write_dense(self, double* out, Control control) except -1:
        cdef const Layout* A = &self.layout
        cdef Py_ssize_t row, k
        memset(out, 0, self.n * self.n * sizeof(double))
        for row in range(self.n):
            for k in range(row_start(A, row), row_start(A, row + 1)):
                out[row * self.n + column_of(A, row, k)] = A.data[k]
        return 0

    def arrays(self):
        """Copies of (data, indices, indptr) if sparse, else of (data,), 1-D for a diagonal."""
        if is_sparse(&self.layout):
            return self.data.copy(), self.indices.copy(), self.indptr.copy()
        return (self.data.copy(),)


cdef Explicit diagonal_matrix(object diagonal):
    """Takes the array over."""
    cdef Explicit A = Explicit()
    A.hold(len(diagonal), diagonal, None, None)
    A.summarise()
    return A


@cython.final
cdef class Form:
    """q(x) = x'Ax + 2b'x + c on real vectors. `b` is copied, and None stands for zeros."""

    def __cinit__(self, Matrix A not None, b, double c, double least=-INFINITY):
        self.A, self.c, self.least = A, c, least
        if b is None:
            self.b = new_array(A.n)
            memset(entries(self.b), 0, A.n * sizeof(double))
        else:
            self.b = array_of(vector_entries(b, A.n), A.n)
