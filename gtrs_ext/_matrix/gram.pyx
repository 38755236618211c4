"""A sum of squares, factor (Mx - y)'W(Mx - y), and its matrix, which is never formed here."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from gtrs_ext._linalg.products cimport (
    DENSE, DIAGONAL, OPAQUE, Layout, multiply, multiply_transposed, useful_threads,
)
from gtrs_ext._linalg.rows cimport multiply_magnitudes, multiply_precisely, square_columns
from gtrs_ext._linalg.vectors cimport (
    Space, array_of, combine, dot, entries, hash_mantissas, largest, new_array, serial,
    vector_entries,
)
from gtrs_ext._matrix.maps cimport ExplicitMap
from gtrs_ext._matrix.operators cimport estimate_norm, probe

ADJOINT_NAME = "M'M (is M.rmatvec the adjoint of M.matvec?)"

cdef Py_ssize_t CACHED_ENTRIES = 2 ** 15  # a thread rereads this many entries of M from its cache
cdef Py_ssize_t LEAST_ROWS = 16  # in such a block, or adding up the blocks costs more than it saves


cdef inline bint is_tall(const Layout* M) noexcept nogil:
    return M.kind == DENSE and LEAST_ROWS * M.columns <= CACHED_ENTRIES < M.rows * M.columns


cdef void sweep_rows(Layout M, const double* x, const double* y, double factor, double* rho,
                     double* gradient, int threads) noexcept nogil:
    """rho = Mx - y and gradient = factor M'rho, with one pass through memory. y may be NULL."""
    cdef Py_ssize_t first = 0, rows = M.rows, i
    while first < rows:
        M.rows = min(threads * (CACHED_ENTRIES // M.columns), rows - first)
        multiply(1, &M, x, rho + first, threads)
        for i in range(first, first + M.rows if y else 0):
            rho[i] -= y[i]
        multiply_transposed(factor, &M, rho + first, gradient, first > 0, threads)
        first, M.data = first + M.rows, M.data + M.rows * M.columns


def is_plain_weight(Matrix W):
    """Whether nothing can cancel in u'Wu."""
    return W is None or (W.layout.kind == DIAGONAL and not W.lowest < 0 < W.highest)


cdef Gram with_scratch(Gram gram):
    """One that can weigh and scale vectors, which takes no copy if there is nothing to do."""
    if gram.W is None and gram.unit_entries == NULL:
        return gram
    gram = gram.copy()
    gram.open_scratch()
    return gram


@cython.final
cdef class Gram(Matrix):
    """As a Matrix, factor D M'WM D with D = diag(units).

    Only a private copy has a diagonal, and only it can multiply.
    """

    def __init__(self, LinearMap M not None, y=None, Matrix W=None, double coarseness=1,
                 columns=None):
        """It takes `y` over. An operator M is at least this coarse.

        It is probed, unless there is no W and `columns` gives the diagonal of M'M.
        """
        if W is not None and W.n != M.rows:
            raise ValueError("W and M differ in size")
        self.M, self.y, self.W, self.factor, self.n = M, y, W, 1, M.columns
        self.y_entries = NULL if y is None else vector_entries(y, M.rows)
        self.work = 2 * M.work + (0 if W is None else W.work)
        self.coarseness = max(coarseness, 1 if W is None else W.coarseness)
        self.lowest = 0 if W is None or W.lowest >= 0 else -INFINITY
        self.highest = 0 if W is not None and W.highest <= 0 else INFINITY
        self.squared_columns = []
        cdef Gram twin
        if columns is not None and W is None:
            self.squared_columns.append(columns)
            self.norm = largest(vector_entries(columns, self.n), self.n)
            self.probed = hash_mantissas(serial(self.n), entries(columns))
        elif M.layout.kind == OPAQUE:
            twin = self.copy()
            twin.W = W if is_plain_weight(W) else None  # cancellation in W is no noise in M
            twin.open_scratch()
            self.probed = probe(twin, ADJOINT_NAME)
            self.norm, self.coarseness = twin.norm, twin.coarseness
            if not is_plain_weight(W):
                self.probed, self.norm = self.probed + W.fingerprint(), 0
                twin = self.private()
                estimate_norm(twin)
                self.norm = twin.norm

    cdef Gram copy(self):
        cdef Gram twin = Gram.__new__(Gram)
        twin.M, twin.y, twin.W, twin.factor = self.M, self.y, self.W, self.factor
        twin.units, twin.unit_entries = self.units, self.unit_entries
        twin.y_entries, twin.squared_columns = self.y_entries, self.squared_columns
        twin.n, twin.work, twin.norm, twin.probed = self.n, self.work, self.norm, self.probed
        twin.lowest, twin.highest, twin.coarseness = self.lowest, self.highest, self.coarseness
        return twin

    cdef int open_scratch(self) except -1:
        self.W = None if self.W is None else self.W.private()
        self.by_column, self.by_row = Vectors(self.n, 2), Vectors(self.M.rows, 3)
        return 0

    cdef Matrix private(self):
        cdef Gram twin = self.copy()
        twin.open_scratch()
        if self.M.layout.kind == OPAQUE:
            return twin
        if self.W is not None and self.W.layout.kind != DIAGONAL:
            if twin.norm == 0:
                estimate_norm(twin)
            return twin
        if not self.squared_columns:
            squared = new_array(self.n)
            square_columns(&self.M.layout,
                           <const double*>NULL if self.W is None else self.W.diagonal,
                           entries(squared))
            self.squared_columns.append(squared)
        cdef const double* column = entries(self.squared_columns[0])
        cdef double* diagonal = twin.by_column.at(1)
        cdef double unit
        cdef Py_ssize_t i
        for i in range(self.n):
            unit = self.unit_entries[i] if self.unit_entries else 1
            diagonal[i] = self.factor * unit * column[i] * unit
        twin.diagonal = diagonal
        twin.norm = largest(diagonal, self.n)
        if self.lowest < 0 < self.highest:  # the diagonal may have cancelled
            estimate_norm(twin)
        return twin

    def keep_columns(self, squared):
        """Take over the diagonal of M'WM from whoever has formed it, to save a pass over M."""
        if not self.squared_columns:
            self.squared_columns.append(squared)

    cdef Matrix tuned(self, int threads):
        cdef Gram twin = self.private()
        twin.M = self.M.tuned(threads)
        return twin

    cdef Matrix rescaled(self, double factor, const double* units):
        cdef Gram twin = self.scaled(factor)
        if units != NULL:
            twin.units = array_of(units, self.n)
            twin.norm *= twin.units.min() * twin.units.min() if self.M.layout.kind == OPAQUE else 0
            if self.units is not None:
                twin.units *= self.units
            twin.unit_entries = entries(twin.units)
        return twin.private()

    def with_target(self, y):
        """The same with another y, which it takes over."""
        cdef Gram twin = self.copy()
        twin.y, twin.y_entries = y, vector_entries(y, self.M.rows)
        return twin

    def scaled(self, double factor):
        """factor times this sum of squares, with the data shared."""
        cdef Gram twin = self.copy()
        twin.factor, twin.norm = factor * self.factor, fabs(factor) * self.norm
        twin.lowest, twin.highest = -INFINITY, INFINITY
        twin.bound_like(self, factor, NULL)
        return twin

    cdef uint64_t fingerprint(self) except? 0:
        if self.M.layout.kind == OPAQUE:
            return self.probed
        return (<ExplicitMap>self.M).fingerprint() + (0 if self.W is None else self.W.fingerprint())

    cdef const double* outer(self, const double* v) noexcept nogil:
        """D v."""
        if self.unit_entries == NULL:
            return v
        cdef double* scaled = self.by_column.at(0)
        cdef Py_ssize_t i
        for i in range(self.n):
            scaled[i] = self.unit_entries[i] * v[i]
        return scaled

    cdef const double* weigh(self, const double* u, int threads) except NULL nogil:
        """W u."""
        if self.W is None:
            return u
        self.W.apply(u, self.by_row.at(1), useful_threads(self.W.work, threads))
        return self.by_row.at(1)

    cdef int pull_back(self, const double* u, double* out, int threads) except -1 nogil:
        """out = factor D M'u."""
        cdef Py_ssize_t i
        self.M.backward(u, out, threads)
        if self.unit_entries != NULL:
            for i in range(self.n):
                out[i] = self.factor * self.unit_entries[i] * out[i]
        elif self.factor != 1:
            combine(serial(self.n), self.factor, out, 0, out, out)
        return 0

    cdef int apply(self, const double* v, double* out, int threads) except -1 nogil:
        self.M.forward(self.outer(v), self.by_row.at(0), threads)
        return self.pull_back(self.weigh(self.by_row.at(0), threads), out, threads)

    cdef double weighted_square(self, const double* u) noexcept nogil:
        """An upper bound on |factor| |u|'|W||u|."""
        cdef double total = 0
        cdef Py_ssize_t i
        if self.W is None or self.W.layout.kind == OPAQUE:
            total = dot(serial(self.M.rows), u, u) * (1 if self.W is None else self.W.norm)
        else:
            for i in range(self.M.rows):
                total += u[i] * u[i] * (fabs(self.W.diagonal[i])
                                        + (self.W.radius[i] if self.W.radius else 0.0))
        return fabs(self.factor) * total

    cdef int evaluate(self, const double* x, bint homogeneous, bint precise, double* gradient,
                      Misfit* misfit, int threads) except -1 nogil:
        """The value, `square` and half of the gradient; with y taken as 0 if `homogeneous`.

        If `precise`, an explicit M gives the residual in twice the working precision.
        """
        cdef Space rows = serial(self.M.rows)
        cdef Py_ssize_t i
        cdef double* rho = self.by_row.at(0)
        cdef const double* y = <const double*>NULL if homogeneous else self.y_entries
        if not precise and self.W is None and is_tall(&self.M.layout):
            sweep_rows(self.M.layout, self.outer(x), y, self.factor, rho, gradient, threads)
            for i in range(self.n if self.unit_entries else 0):
                gradient[i] *= self.unit_entries[i]
            misfit.value = self.factor * dot(rows, rho, rho)
            misfit.square = fabs(misfit.value)
            return 0
        if precise and self.M.layout.kind != OPAQUE:
            multiply_precisely(&self.M.layout, self.outer(x), -1, y, rho, NULL)
        else:
            self.M.forward(self.outer(x), rho, threads)
            if y != NULL:
                combine(rows, 1, rho, -1, y, rho)
        cdef const double* weighted = self.weigh(rho, threads)
        misfit.value = self.factor * dot(rows, rho, weighted)
        misfit.square = fabs(misfit.value) if self.W is None else self.weighted_square(rho)
        return self.pull_back(weighted, gradient, threads)

    cdef int measure_data(self, const double* x, const double* shaken, bint homogeneous,
                          Misfit* misfit, int threads) except -1 nogil:
        """Set `data_square`. For an operator |M shaken| stands in for |M||x|."""
        cdef double* sizes = self.by_row.at(2)
        cdef const double* y = <const double*>NULL if homogeneous else self.y_entries
        cdef Py_ssize_t i
        if self.M.layout.kind == OPAQUE:
            self.M.forward(self.outer(shaken), sizes, threads)
        else:
            multiply_magnitudes(&self.M.layout, self.outer(x), sizes)
        for i in range(self.M.rows if y else 0):
            sizes[i] = fabs(sizes[i]) + fabs(y[i])
        misfit.data_square = self.weighted_square(sizes)
        return 0

    def residual(self, x):
        """M D x - y; for an explicit M, rounded only once."""
        cdef Gram twin = with_scratch(self)
        rho = new_array(self.M.rows)
        cdef const double* outer = twin.outer(vector_entries(x, self.n))
        if self.M.layout.kind != OPAQUE:
            multiply_precisely(&self.M.layout, outer, -1, self.y_entries, entries(rho), NULL)
            return rho
        self.M.forward(outer, entries(rho), 1)
        return rho if self.y is None else rho - self.y

    def at(self, x):
        """The value, and half of the gradient, at a float64 vector or at 0 for None."""
        cdef Gram twin = with_scratch(self)
        gradient = new_array(self.n)
        if x is None and self.y is None:
            memset(entries(gradient), 0, self.n * sizeof(double))
            return 0.0, gradient
        rho = np.negative(self.y) if x is None else twin.residual(x)
        cdef const double* weighted = twin.weigh(entries(rho), 1)
        twin.pull_back(weighted, entries(gradient), 1)
        return self.factor * dot(serial(self.M.rows), entries(rho), weighted), gradient
