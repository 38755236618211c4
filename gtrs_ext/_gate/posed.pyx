"""A quadratic evaluated as it was posed: each sum of squares from its residual."""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, isfinite, isinf, sqrt
from libc.string cimport memcpy, memset

from gtrs_ext._core.tolerances cimport rounding_level
from gtrs_ext._core.simd cimport cloned
from gtrs_ext._core.sums cimport accumulate, accumulate_product
from gtrs_ext._linalg.products cimport (
    DENSE, DIAGONAL, OPAQUE, Layout, column_of, row_start, useful_threads,
)
from gtrs_ext._linalg.rows cimport multiply_magnitudes, multiply_precisely, square_columns
from gtrs_ext._linalg.vectors cimport entries, new_array, vector_entries
from gtrs_ext._matrix.gram cimport Gram
from gtrs_ext._matrix.matrix cimport Matrix, point_layout

cdef int BALANCING_PASSES = 8  # each halves the error in the exponents of a bounding diagonal


cdef object zeros(Py_ssize_t n):
    array = new_array(n)
    memset(entries(array), 0, n * sizeof(double))
    return array


def shaken(x):
    """x with random signs and sizes. An operator's product with it stands in for |A||x|."""
    random = np.random.default_rng(0).uniform(-1, 1, len(x))
    return x * (np.copysign(1, random) - random / 4)


cdef inline void add_product(double* high, double* low, double a, double b) noexcept nogil:
    cdef Sum total = Sum(high[0], low[0])
    accumulate_product(&total, a, b)
    high[0], low[0] = total.high, total.low


cdef cloned scatter_precisely(const Layout* M, const double* u, double* high,
                              double* low) noexcept nogil:
    """high + low += M'u, in twice the working precision."""
    cdef Py_ssize_t row, k, j
    cdef const double* data
    cdef double weight
    for row in range(M.rows):
        weight = u[row]
        if M.kind == DENSE:
            data = M.data + row * M.columns
            for j in range(M.columns):
                add_product(high + j, low + j, data[j], weight)
        else:
            for k in range(row_start(M, row), row_start(M, row + 1)):
                j = column_of(M, row, k)
                add_product(high + j, low + j, M.data[k], weight)


cdef cloned add_dot_precisely(Py_ssize_t n, const double* u, const double* v,
                              Sum* total) noexcept nogil:
    cdef Sum running = total[0]
    cdef Py_ssize_t i
    for i in range(n):
        accumulate_product(&running, u[i], v[i])
    total[0] = running


cdef double weighted_square(Py_ssize_t n, const double* weights, const double* v) noexcept nogil:
    """v' diag(weights) v. NULL stands for weights of 1, or for a v of zeros."""
    cdef double total = 0
    cdef Py_ssize_t i
    for i in range(n if v else 0):
        total += (weights[i] if weights else 1.0) * v[i] * v[i]
    return total


cpdef object bounding_diagonal(Matrix A):
    """An s with |v|'|A||v| <= v' diag(s) v, which follows any scaling of A's rows and columns.

    For each positive p, s = p * (|A| (1 / p)) is such a bound. Sinkhorn's iteration seeks the p
    for which s = p^2.
    """
    cdef Py_ssize_t n = A.n, i
    cdef int _
    cdef double size
    cdef bint is_balanced
    sizes = new_array(n)
    cdef double* s = entries(sizes)
    if A.layout.kind == OPAQUE or A.layout.kind == DIAGONAL:
        for i in range(n):
            s[i] = A.norm if A.layout.kind == OPAQUE else fabs(A.diagonal[i])
        return sizes
    reciprocals = new_array(n)
    cdef double* inverse = entries(reciprocals)
    for i in range(n):
        size = fabs(A.diagonal[i]) if A.diagonal[i] else A.radius[i]
        inverse[i] = 1 / sqrt(size) if size else 0.0
    for _ in range(BALANCING_PASSES):
        multiply_magnitudes(&A.layout, inverse, s)
        is_balanced = True
        for i in range(n):
            if inverse[i]:
                is_balanced &= s[i] * inverse[i] <= 2 * n
                s[i] /= inverse[i]
                inverse[i] = 1 / sqrt(s[i]) if s[i] else 0.0
        if is_balanced:
            break
    return sizes


@cython.final
cdef class PosedValue:
    """A function at a point. Its value and gradient are held in twice the working precision."""

    @property
    def value(self):
        return self.excess(0)

    cpdef double excess(self, double bound) noexcept:
        """The value less `bound`, rounded once."""
        cdef Sum difference = self.total
        if isinf(bound):
            return -bound
        accumulate(&difference, -bound)
        return difference.high + difference.low

    cpdef bint is_within(self, double lb, double ub) noexcept:
        return (isfinite(self.allowance) and self.excess(ub) <= self.allowance
                and -self.excess(lb) <= self.allowance)

    def above(self, PosedValue other not None):
        """This value less the other, rounded once."""
        return self.excess(other.total.high) - other.total.low

    def slopes(self, basis):
        """The gradient's products with the columns of a contiguous array, each rounded once."""
        cdef Layout layout
        cdef Py_ssize_t n = len(self.gradient), count = basis.shape[1]
        if basis.shape != (n, count):
            raise ValueError(f"expected a matrix of {n} rows")
        point_layout(&layout, n, count, basis, None, None)
        high, low = zeros(count), zeros(count)
        scatter_precisely(&layout, entries(self.gradient), entries(high), entries(low))
        scatter_precisely(&layout, entries(self.low), entries(high), entries(low))
        return high + low


@cython.final
cdef class Posed:
    """A Form in the caller's units. An operator is evaluated in its own precision."""

    def __cinit__(self, Form form not None, matrix_noise=None, column_noise=None):
        cdef Gram gram
        cdef Py_ssize_t n = form.A.n, j
        cdef double* column
        self.form, self.n, self.weights, self.columns = form, n, [], []
        self.rest = form.rest if form.squares else form
        self.matrix_noise, self.column_noise = matrix_noise, column_noise
        if self.rest is None:
            self.rest_sizes = zeros(n)
        else:
            self.rest_sizes, self.work = bounding_diagonal(self.rest.A), self.rest.A.work
        self.sizes = self.rest_sizes.copy() if form.squares else self.rest_sizes
        cdef double* sizes = entries(self.sizes)
        for gram in form.squares:
            if gram.units is not None:
                raise ValueError("a sum of squares must be in the caller's units")
            weights = None if gram.W is None else bounding_diagonal(gram.W)
            self.weights.append(weights)
            self.columns.append(new_array(n))
            column = entries(self.columns[len(self.columns) - 1])
            is_operator = gram.M.layout.kind == OPAQUE
            if not is_operator:
                square_columns(&gram.M.layout, NULL if weights is None else entries(weights),
                               column)
            elif gram.squared_columns:
                memcpy(column, entries(gram.squared_columns[0]), n * sizeof(double))
            is_unknown = is_operator and not gram.squared_columns
            for j in range(n):
                column[j] = gram.norm if is_unknown else fabs(gram.factor) * column[j]
                sizes[j] += column[j]
            self.work, self.rows = self.work + gram.M.work, self.rows + gram.M.rows

    cpdef PosedValue at(self, x, bint precise=True, bint homogeneous=False, int workers=1):
        """If `homogeneous`, of the second-order part alone. It keeps x, which must not change.

        Unless `precise`, products are in working precision, and err by a small share of the
        allowance.
        """
        cdef PosedValue out = PosedValue.__new__(PosedValue)
        cdef const double* point = vector_entries(x, self.n)
        cdef Py_ssize_t i
        cdef double error
        cdef Sum entry
        out.x, out.gradient, out.low = x, zeros(self.n), zeros(self.n)
        if self.rest is not None:
            self.add_rest(out, precise, homogeneous, workers)
        for i in range(len(self.weights)):
            self.add_squares(out, i, precise, homogeneous, workers)
        out.misfit = sqrt(out.misfit)
        cdef double* high = entries(out.gradient)
        cdef double* low = entries(out.low)
        for i in range(self.n if precise else 0):
            entry = Sum(high[i], 0)
            accumulate(&entry, low[i])
            high[i], low[i] = entry.high, entry.low
        if self.matrix_noise is not None:
            out.noise += weighted_square(self.n, vector_entries(self.matrix_noise, self.n), point)
        if self.column_noise is not None:
            error = sqrt(weighted_square(self.n, vector_entries(self.column_noise, self.n), point))
            out.noise += error * (2 * out.misfit + error)
        out.allowance += 2 * out.noise  # once in the value, and once in a bound
        return out

    cdef int add_rest(self, PosedValue out, bint precise, bint homogeneous, int workers) except -1:
        """x'(Ax + b) + b'x + c. It comes first, and so writes the gradient."""
        cdef Matrix A = self.rest.A
        cdef Py_ssize_t n = self.n, i
        cdef const double* x = entries(out.x)
        cdef const double* b = NULL if homogeneous else entries(self.rest.b)
        cdef double* high = entries(out.gradient)
        cdef double* low = entries(out.low)
        cdef double c = 0 if homogeneous else self.rest.c, terms = fabs(c)
        cdef const double* sizes
        if precise and A.layout.kind != OPAQUE:
            multiply_precisely(&A.layout, x, 1, b, high, low)
            add_dot_precisely(n, x, low, &out.total)
        else:
            A.private().apply(x, high, useful_threads(A.work, workers))
            for i in range(n if b else 0):
                high[i] += b[i]
        add_dot_precisely(n, x, high, &out.total)
        accumulate(&out.total, c)
        if b:
            add_dot_precisely(n, x, b, &out.total)
            for i in range(n):
                terms += 2 * fabs(b[i] * x[i])
        if A.layout.kind == DIAGONAL:
            terms += weighted_square(n, entries(self.rest_sizes), x)
        elif A.layout.kind == OPAQUE:
            image = out.gradient if homogeneous else out.gradient - self.rest.b
            image = np.maximum(abs(image), abs(A.times(shaken(out.x), workers)))
            terms += A.coarseness * (abs(out.x) @ image)
        else:
            magnitudes = new_array(n)
            multiply_magnitudes(&A.layout, x, entries(magnitudes))
            sizes = entries(magnitudes)
            for i in range(n):
                terms += sizes[i] * fabs(x[i])
        out.allowance += rounding_level(terms)
        return 0

    cdef int add_squares(self, PosedValue out, Py_ssize_t index, bint precise, bint homogeneous,
                         int workers) except -1:
        cdef Gram gram = self.form.squares[index]
        cdef Py_ssize_t m = gram.M.rows, n = self.n, i
        cdef const double* x = entries(out.x)
        cdef const double* y = gram.y_entries
        cdef const double* weights = NULL if gram.W is None else entries(self.weights[index])
        cdef int threads = useful_threads(gram.M.work, workers)
        cdef Sum value = Sum(0, 0)
        scratch = new_array(3 * m + n)
        cdef double* rho = entries(scratch)
        cdef double* low = rho + m
        cdef double* u = low + m  # W rho, and then times the factor
        cdef double* product = u + m
        cdef double* gradient = entries(out.gradient)
        if homogeneous:
            y = NULL
        cdef bint is_operator = gram.M.layout.kind == OPAQUE
        precise &= not is_operator
        if precise:
            multiply_precisely(&gram.M.layout, x, -1, y, rho, low)
        else:
            gram.M.forward(x, rho, threads)
            for i in range(m if y else 0):
                rho[i] -= y[i]

        # (rho + low)'W(rho + low) = rho'u + 2 low'u + rho'(W rho - u)
        if gram.W is None:
            u = rho
        elif gram.W.layout.kind == OPAQUE:
            gram.W.private().apply(rho, u, 1)
        else:
            left = new_array(m)
            multiply_precisely(&gram.W.layout, rho, 0, NULL, u, entries(left))
            add_dot_precisely(m, rho, entries(left), &value)
        add_dot_precisely(m, rho, u, &value)
        for i in range(m if precise else 0):
            value.low += 2 * low[i] * u[i]
        accumulate_product(&out.total, gram.factor, value.high)
        out.total.low += gram.factor * value.low

        # The allowance is e (|rho| + e), where e is the rounding level of | |M||x| + |y| |.
        cdef double square = fabs(gram.factor) * weighted_square(m, weights, rho), data
        if precise or (is_operator and not gram.squared_columns):
            if is_operator:
                stand_in = shaken(out.x)
                gram.M.forward(entries(stand_in), low, threads)
            else:
                multiply_magnitudes(&gram.M.layout, x, low)
            for i in range(m if y else 0):
                low[i] = fabs(low[i]) + fabs(y[i])
            data = fabs(gram.factor) * weighted_square(m, weights, low)
        else:  # a lower bound on its square, which saves a pass over M
            data = (weighted_square(n, entries(self.columns[index]), x)
                    + fabs(gram.factor) * weighted_square(m, weights, y))
        cdef double error = rounding_level(sqrt(max(data, square)))
        if is_operator:
            error *= gram.coarseness
        out.misfit += square
        out.allowance += error * (sqrt(square) + error)

        for i in range(m if gram.factor != 1 else 0):
            u[i] *= gram.factor
        if precise:
            scatter_precisely(&gram.M.layout, u, gradient, entries(out.low))
        else:
            gram.M.backward(u, product, threads)
            for i in range(n):
                gradient[i] += product[i]
        return 0

    cpdef object margins(self, double growth):
        """A bounding diagonal of the errors in the expanded A, and in an elimination on it.

        `growth` is the order of that elimination. Sums over many rows err like a random walk.
        """
        margins = new_array(self.n)
        cdef double* margin = entries(margins)
        cdef const double* sizes = entries(self.sizes)
        cdef double level = DBL_EPSILON * growth * (8 + sqrt(self.rows / growth) / 2)
        cdef Py_ssize_t i
        for i in range(self.n):
            margin[i] = level * sizes[i]
        if self.matrix_noise is not None:
            margins += self.matrix_noise
        if self.column_noise is not None:
            margins += self.column_noise + 2 * (growth * self.column_noise)**0.5 * self.sizes**0.5
        return margins
