"""The one interface through which iterative engines see a symmetric matrix, and its explicit kind.

A Matrix never changes once built, so threads may share it.
"""

import numpy as np
import scipy.sparse as sp

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT32_MAX
from libc.string cimport memcpy, memset

from gtrs_ext._linalg.products cimport (
    CSR32, CSR64, DENSE, DIAGONAL, OPAQUE, column_of, is_sparse, multiply, product_work,
    row_start, useful_threads,
)
from gtrs_ext._linalg.slices cimport sliced, worth_merging
from gtrs_ext._linalg.vectors cimport (
    Vectors, array_of, combine, entries, hash_mantissas, least_entry, max_norm, new_array, serial,
    vector_entries,
)
from gtrs_ext._matrix.discs cimport Enclosure, enclose

cnp.import_array()

# The share of nonzeros from which dense storage is smaller, and its product faster.
DENSE_SHARE = 2.0 / 3


cdef class Matrix:
    """A size and a product. Kinds without entries to read override `apply`."""

    def __cinit__(self):
        self.layout.kind = OPAQUE
        self.lowest, self.highest, self.coarseness = -INFINITY, INFINITY, 1

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        """out = A v."""
        multiply(1, &self.layout, v, out, threads)
        return 0

    cdef Matrix private(self):
        """The same matrix for one solver, with its own scratch and its own estimate of the norm."""
        return self

    cdef Matrix tuned(self, int threads):
        """The same matrix in the layout that is fastest for many products."""
        return self

    cdef Matrix rescaled(self, double factor, const double* units):
        """factor D A D, where D = diag(units), or the identity for NULL."""
        return Scaled.of(self, factor, units)

    cpdef list parts(self):
        """The matrices that this one is the sum of."""
        return [self]

    cdef uint64_t fingerprint(self) except? 0:
        """A hash of the data, which a power of two does not change."""
        return 0

    cdef void raise_norm(self, double stretch) noexcept nogil:
        """Learn from a product that stretched its vector so much. Only for a private matrix."""
        if self.norm < stretch < INFINITY:
            self.norm = stretch

    cdef void bound_like(self, Matrix inner, double factor, const double* units) noexcept:
        """Add the bounds on the eigenvalues that follow if this is factor D inner D."""
        cdef double low = factor * (inner.lowest if factor > 0 else inner.highest) if factor else 0
        cdef double high = factor * (inner.highest if factor > 0 else inner.lowest) if factor else 0
        cdef double stretch
        if units != NULL:  # a Laplacian's discs reach under 0, but only by their rounding
            stretch = max(max_norm(space_of(inner), units), 1.0) ** 2
            low, high = 0 if low >= 0 else low * stretch, 0 if high <= 0 else high * stretch
        self.lowest, self.highest = max(self.lowest, low), min(self.highest, high)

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

    def diagonal_entries(self):
        """A copy of the diagonal, or None if that is unknown."""
        cdef Matrix A = self.private()
        return array_of(A.diagonal, A.n) if A.diagonal != NULL else None

    def scaled(self, double factor):
        return self.rescaled(factor, NULL)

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
    """factor D A D for an operator."""

    cdef Matrix inner
    cdef double factor
    cdef Vectors vectors  # D's entries and D v; None if D is the identity

    @staticmethod
    cdef Scaled of(Matrix inner, double factor, const double* units):
        cdef Scaled self = Scaled()
        cdef double least = least_entry(space_of(inner), units) if units != NULL else 1
        self.inner, self.factor, self.coarseness = inner.private(), factor, inner.coarseness
        self.n, self.ranks, self.work = inner.n, inner.ranks, inner.work
        self.norm = fabs(factor) * least * least * inner.norm
        self.bound_like(inner, factor, units)
        if units != NULL:
            self.vectors = Vectors(inner.n, 2)
            memcpy(self.vectors.at(0), units, self.n * sizeof(double))
        return self

    cdef Matrix private(self):
        cdef Scaled twin = Scaled.of(self.inner, self.factor,
                                     NULL if self.vectors is None else self.vectors.at(0))
        twin.norm = self.norm
        return twin

    cdef uint64_t fingerprint(self) except? 0:
        return self.inner.fingerprint()

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        cdef Py_ssize_t i
        if self.vectors is None:
            self.inner.apply(v, out, threads)
            combine(space_of(self), self.factor, out, 0, out, out)
            return 0
        cdef const double* units = self.vectors.at(0)
        cdef double* scaled = self.vectors.at(1)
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
        """Bound the eigenvalues and the norm, which is not finite if some entry is not."""
        cdef Enclosure found = enclose(self.diagonal, self.radius, self.n)
        self.lowest, self.highest, self.norm = found.lowest, found.highest, found.norm

    def narrow(self, double lowest, double highest):
        """Add proved bounds on the eigenvalues, before anybody else holds the matrix."""
        self.lowest, self.highest = max(self.lowest, lowest), min(self.highest, highest)

    cdef uint64_t fingerprint(self) except? 0:
        if self.hashed == 0:
            self.hashed = hash_mantissas(serial(row_start(&self.layout, self.n)), self.layout.data)
        return self.hashed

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
        result.bound_like(self, factor, units)
        return result

    cdef int write_dense(self, double* out, Control control) except -1:
        cdef const Layout* A = &self.layout
        cdef Py_ssize_t row, k
        memset(out, 0, self.n * self.n * sizeof(double))
        for row in range(self.n):
            for k in range(row_start(A, row), row_start(A, row + 1)):
                out[row * self.n + column_of(A, row, k)] = A.data[k]
        return 0

    def to_scipy(self):
        """An array or a CSR array that may share the entries, and so must not be changed."""
        if self.layout.kind == DENSE:
            return self.data
        indices, indptr = self.indices, self.indptr
        if self.layout.kind == DIAGONAL:
            indptr = np.arange(self.n + 1, dtype=np.int32 if self.n < INT32_MAX else np.int64)
            indices = indptr[:self.n]
        return sp.csr_array((self.data, indices, indptr), shape=(self.n, self.n))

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
