"""A quadratic evaluated as it was posed: each sum of squares from its residual."""

import numpy as np

cimport cython
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from gtrs_ext._core.tolerances cimport rounding_level
from gtrs_ext._core.simd cimport cloned
from gtrs_ext._core.sums cimport accumulate, accumulate_product
from gtrs_ext._linalg.products cimport (
    DENSE, DIAGONAL, OPAQUE, Layout, column_of, multiply, row_start, useful_threads,
)
from gtrs_ext._linalg.rows cimport multiply_magnitudes, multiply_precisely, square_columns
from gtrs_ext._linalg.small cimport fill, max_abs
from gtrs_ext._linalg.vectors cimport array_of, entries, new_array, vector_entries
from gtrs_ext._matrix.gram cimport Gram
from gtrs_ext._matrix.matrix cimport Matrix, point_layout

cdef int BALANCING_PASSES = 8  # each halves the error in the exponents of a bounding diagonal

cdef enum:
    CHAINS = 4  # independent sums, which the compiler can make one vector of


cdef extern from "Python.h":
    Py_ssize_t PyList_GET_SIZE(PyObject* items) nogil  # unlike len, it needs no GIL


cdef inline bint has_columns(Gram gram) noexcept nogil:
    """Whether the lengths of the columns of M can be known."""
    return gram.M.layout.kind != OPAQUE or PyList_GET_SIZE(<PyObject*>gram.squared_columns) > 0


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
    cdef double[CHAINS] high, low
    cdef Sum running = total[0]
    cdef Py_ssize_t i, k
    if n >= 2 * CHAINS:
        for k in range(CHAINS):
            high[k] = low[k] = 0
        while n >= CHAINS:
            for k in range(CHAINS):
                add_product(high + k, low + k, u[k], v[k])
            u, v, n = u + CHAINS, v + CHAINS, n - CHAINS
        for k in range(CHAINS):
            accumulate(&running, high[k])
            running.low += low[k]
    for i in range(n):
        accumulate_product(&running, u[i], v[i])
    total[0] = running


cdef double weighted_square(Py_ssize_t n, const double* weights, const double* v) noexcept nogil:
    """v' diag(weights) v. NULL stands for weights of 1, or for a v of zeros."""
    cdef double[CHAINS] sums
    cdef double total = 0
    cdef Py_ssize_t i, k, whole = n - n % CHAINS
    if v == NULL:
        return 0
    for k in range(CHAINS):
        sums[k] = 0
    for i in range(whole // CHAINS):
        for k in range(CHAINS):
            sums[k] += ((weights[i * CHAINS + k] if weights else 1.0) * v[i * CHAINS + k]
                        * v[i * CHAINS + k])
    for i in range(whole, n):
        total += (weights[i] if weights else 1.0) * v[i] * v[i]
    for k in range(CHAINS):
        total += sums[k]
    return total


cdef void balance(const Layout* A, double* guess, double* s) noexcept nogil:
    cdef double* inverse = guess
    cdef Py_ssize_t n = A.rows, i
    cdef int _
    cdef bint is_balanced
    for i in range(n):
        inverse[i] = 1 / sqrt(guess[i]) if guess[i] else 0.0
    for _ in range(BALANCING_PASSES):
        multiply_magnitudes(A, inverse, s)
        is_balanced = True
        for i in range(n):
            if inverse[i]:
                is_balanced &= s[i] * inverse[i] <= 2 * n
                s[i] /= inverse[i]
                inverse[i] = 1 / sqrt(s[i]) if s[i] else 0.0
        if is_balanced:
            break


cpdef object bounding_diagonal(Matrix A):
    """An s with |v|'|A||v| <= v' diag(s) v, which follows any scaling of A's rows and columns.

    For each positive p, s = p * (|A| (1 / p)) is such a bound. Sinkhorn's iteration seeks the p
    for which s = p^2.
    """
    cdef Py_ssize_t n = A.n, i
    sizes = new_array(n)
    cdef double* s = entries(sizes)
    if A.layout.kind == OPAQUE or A.layout.kind == DIAGONAL:
        for i in range(n):
            s[i] = A.norm if A.layout.kind == OPAQUE else fabs(A.diagonal[i])
        return sizes
    guesses = new_array(n)
    cdef double* guess = entries(guesses)
    for i in range(n):
        guess[i] = fabs(A.diagonal[i]) if A.diagonal[i] else A.radius[i]
    balance(&A.layout, guess, s)
    return sizes


cdef bint meets_rows(const Layout* E, const double* e, const double* x, double* residuals,
                     double* room) noexcept nogil:
    """A redundant row may gather the rounding of all others, and a zero that of any entry."""
    cdef double* sizes = room + E.rows
    cdef double largest = max_abs(E.columns, x)
    cdef Py_ssize_t i
    multiply_precisely(E, x, -1, e, residuals, NULL)
    for i in range(E.columns):
        sizes[i] = fabs(x[i]) + largest
    multiply_magnitudes(E, sizes, room)
    for i in range(E.rows):
        room[i] += fabs(e[i]) if e else 0.0
        if not fabs(residuals[i]) <= rounding_level(E.rows) * room[i]:
            return False
    return True


cdef int apply_operator(PyObject* A, const double* v, double* out, int workers) except -1 with gil:
    return (<Matrix>A).private().apply(v, out, useful_threads((<Matrix>A).work, workers))


cdef double operator_terms(const Function* q, const double* x, const double* image,
                           int workers) except -1 with gil:
    """What stands in for |x|'|A||x|, where `image` is A x."""
    cdef Matrix A = <Matrix>q.operator
    point = array_of(x, q.n)
    sizes = np.maximum(abs(array_of(image, q.n)), abs(A.times(shaken(point), workers)))
    return A.coarseness * (abs(point) @ sizes)


cdef int shaken_image(PyObject* gram, const double* x, double* out, int threads) except -1 with gil:
    stand_in = shaken(array_of(x, (<Gram>gram).n))
    return (<Gram>gram).M.forward(entries(stand_in), out, threads)


cdef int add_rest(const Function* q, const double* x, bint precise, bint homogeneous, int workers,
                  Value* out, double* room) except -1 nogil:
    """x'(Ax + b) + b'x + c. It comes first, and so writes the gradient."""
    cdef Py_ssize_t n = q.n, i
    cdef const double* b = <const double*>NULL if homogeneous else q.b
    cdef double* high = out.gradient
    cdef double c = 0 if homogeneous else q.c, terms = fabs(c)
    cdef bint has_entries = q.A != NULL and q.A.kind != OPAQUE
    if has_entries and precise:
        multiply_precisely(q.A, x, 1, b, high, out.low)
        add_dot_precisely(n, x, out.low, &out.total)
    else:
        if has_entries:
            multiply(1, q.A, x, high, useful_threads(row_start(q.A, n), workers))
        elif q.A != NULL:
            apply_operator(q.operator, x, high, workers)
            terms += operator_terms(q, x, high, workers)
        for i in range(n if b else 0):
            high[i] += b[i]
    add_dot_precisely(n, x, high, &out.total)
    accumulate(&out.total, c)
    if b:
        add_dot_precisely(n, x, b, &out.total)
        for i in range(n):
            terms += 2 * fabs(b[i] * x[i])
    if has_entries:
        multiply_magnitudes(q.A, x, room)
        for i in range(n):
            terms += room[i] * fabs(x[i])
    out.allowance += rounding_level(terms)
    return 0


cdef int add_squares(Gram gram, const Squares* squares, const double* y, const double* x,
                     bint precise, int workers, Value* out, double* rho) except -1 nogil:
    cdef Py_ssize_t m = gram.M.rows, n = gram.n, i
    cdef const double* weights = squares.weights
    cdef int threads = useful_threads(gram.M.work, workers)
    cdef Sum value = Sum(0, 0)
    cdef double* low = rho + m
    cdef double* u = low + m  # W rho, and then times the factor
    cdef double* left = u + m
    cdef double* product = left + m
    cdef bint is_operator = gram.M.layout.kind == OPAQUE
    precise &= not is_operator
    if precise:
        multiply_precisely(&gram.M.layout, x, -1, y, rho, low)
    else:
        gram.M.forward(x, rho, threads)
        for i in range(m if y else 0):
            rho[i] -= y[i]

    # (rho + low)'W(rho + low) = rho'u + 2 low'u + rho'(W rho - u)
    if weights == NULL:
        u = rho
    elif gram.W.layout.kind == OPAQUE:
        apply_operator(<PyObject*>gram.W, rho, u, 1)
    else:
        multiply_precisely(&gram.W.layout, rho, 0, NULL, u, left)
        add_dot_precisely(m, rho, left, &value)
    add_dot_precisely(m, rho, u, &value)
    for i in range(m if precise else 0):
        value.low += 2 * low[i] * u[i]
    accumulate_product(&out.total, gram.factor, value.high)
    out.total.low += gram.factor * value.low

    # The allowance is e (|rho| + e), where e is the rounding level of | |M||x| + |y| |.
    cdef double square = fabs(gram.factor) * weighted_square(m, weights, rho), data
    if precise or not has_columns(gram):
        if is_operator:
            shaken_image(squares.gram, x, low, threads)
        else:
            multiply_magnitudes(&gram.M.layout, x, low)
        for i in range(m if y else 0):
            low[i] = fabs(low[i]) + fabs(y[i])
        data = fabs(gram.factor) * weighted_square(m, weights, low)
    else:  # a lower bound on its square, which saves a pass over M
        data = (weighted_square(n, squares.columns, x)
                + fabs(gram.factor) * weighted_square(m, weights, y))
    cdef double error = rounding_level(sqrt(max(data, square)))
    if is_operator:
        error *= gram.coarseness
    out.misfit += square
    out.allowance += error * (sqrt(square) + error)

    for i in range(m if gram.factor != 1 else 0):
        u[i] *= gram.factor
    if precise:
        scatter_precisely(&gram.M.layout, u, out.gradient, out.low)
    else:
        gram.M.backward(u, product, threads)
        for i in range(n):
            out.gradient[i] += product[i]
    return 0


cdef int evaluate(const Function* q, const double* x, bint precise, bint homogeneous, int workers,
                  Value* out, double* room) except -1 nogil:
    cdef Py_ssize_t i
    cdef double error
    cdef const double* y
    cdef Sum entry
    out[0] = Value(Sum(0, 0), out.gradient, out.low, 0, 0, 0)
    fill(q.n, 0, out.gradient)
    fill(q.n, 0, out.low)
    if q.A != NULL or q.b != NULL or q.c:
        add_rest(q, x, precise, homogeneous, workers, out, room)
    for i in range(q.count):
        y = q.y if i == q.target else (<Gram>q.squares[i].gram).y_entries
        add_squares(<Gram>q.squares[i].gram, q.squares + i,
                    <const double*>NULL if homogeneous else y, x, precise, workers, out, room)
    out.misfit = sqrt(out.misfit)
    for i in range(q.n if precise else 0):
        entry = Sum(out.gradient[i], 0)
        accumulate(&entry, out.low[i])
        out.gradient[i], out.low[i] = entry.high, entry.low
    if q.matrix_noise != NULL:
        out.noise += weighted_square(q.n, q.matrix_noise, x)
    if q.column_noise != NULL:
        error = sqrt(weighted_square(q.n, q.column_noise, x))
        out.noise += error * (2 * out.misfit + error)
    out.allowance += 2 * out.noise  # once in the value, and once in a bound
    return 0


@cython.final
cdef class PosedValue:
    """A `Value` that owns its arrays, with its point."""

    @property
    def value(self):
        return self.excess(0)

    @property
    def misfit(self):
        return self.numbers.misfit

    @property
    def allowance(self):
        return self.numbers.allowance

    @property
    def noise(self):
        return self.numbers.noise

    cpdef double excess(self, double bound) noexcept:
        return excess_of(&self.numbers, bound)

    cpdef bint is_within(self, double lb, double ub) noexcept:
        return lies_within(&self.numbers, lb, ub)

    def above(self, PosedValue other not None):
        """This value less the other, rounded once."""
        return self.excess(other.numbers.total.high) - other.numbers.total.low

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

    def __init__(self, Form form not None, matrix_noise=None, column_noise=None):
        cdef Gram gram
        cdef Py_ssize_t n = form.A.n, j
        cdef double* column
        self.n, self.weights, self.columns = n, [], []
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
            if gram.squared_columns and gram.W is None:
                memcpy(column, entries(gram.squared_columns[0]), n * sizeof(double))
            elif gram.M.layout.kind != OPAQUE:
                square_columns(&gram.M.layout, NULL if weights is None else entries(weights),
                               column)
            for j in range(n):
                column[j] = fabs(gram.factor) * column[j] if has_columns(gram) else gram.norm
                sizes[j] += column[j]
            self.work += gram.M.work
        self.describe(form)

    def like(self, Form form not None):
        """The Posed of a form that has the same matrices, and other vectors."""
        cdef Posed twin = Posed.__new__(Posed)
        twin.n, twin.weights, twin.columns = self.n, self.weights, self.columns
        twin.rest_sizes, twin.sizes, twin.work = self.rest_sizes, self.sizes, self.work
        twin.matrix_noise, twin.column_noise = self.matrix_noise, self.column_noise
        twin.describe(form)
        return twin

    cdef int describe(self, Form form) except -1:
        """Take the form, and fill in `function`."""
        cdef Function* q = &self.function
        cdef Py_ssize_t i
        self.form, self.rest = form, form.rest if form.squares else form
        q.n, q.count, q.target, q.work = self.n, len(self.weights), -1, self.work
        q.sizes = entries(self.sizes)
        if self.rest is not None:
            q.A, q.operator = &self.rest.A.layout, <PyObject*>self.rest.A
            q.b, q.c = vector_entries(self.rest.b, q.n), self.rest.c
        if self.matrix_noise is not None:
            q.matrix_noise = vector_entries(self.matrix_noise, q.n)
        if self.column_noise is not None:
            q.column_noise = vector_entries(self.column_noise, q.n)
        if not q.count:
            return 0
        self.table = new_array(q.count * (sizeof(Squares) // sizeof(double) + 1))
        cdef Squares* squares = <Squares*>entries(self.table)
        for i in range(q.count):
            gram, weights = form.squares[i], self.weights[i]
            squares[i] = Squares(<PyObject*>gram, NULL, entries(self.columns[i]))
            if weights is not None:
                squares[i].weights = entries(weights)
            q.rows += (<Gram>gram).M.rows
        q.squares = squares
        return 0

    cpdef PosedValue at(self, x, bint precise=True, bint homogeneous=False, int workers=1):
        """If `homogeneous`, of the second-order part alone. It keeps x, which must not change.

        Unless `precise`, products are in working precision, and err by a small share of the
        allowance.
        """
        cdef PosedValue out = PosedValue.__new__(PosedValue)
        out.x, out.gradient, out.low = x, new_array(self.n), new_array(self.n)
        out.numbers.gradient, out.numbers.low = entries(out.gradient), entries(out.low)
        room = new_array(evaluation_room(&self.function))
        evaluate(&self.function, vector_entries(x, self.n), precise, homogeneous, workers,
                 &out.numbers, entries(room))
        return out

    cpdef object margins(self, double growth):
        """A bounding diagonal of the errors in the expanded A, and in an elimination on it.

        `growth` is the order of that elimination.
        """
        margins = new_array(self.n)
        cdef double* margin = entries(margins)
        cdef double level = margin_level(&self.function, growth)
        cdef Py_ssize_t i
        for i in range(self.n):
            margin[i] = margin_at(&self.function, level, growth, i)
        return margins
