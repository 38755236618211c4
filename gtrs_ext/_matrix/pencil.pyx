"""A0 and A1 as one solver sees them: products that are counted, threaded and interruptible."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt

from gtrs_ext._core.evidence cimport FACTOR_FAILED
from gtrs_ext._core.randomness cimport next_seed, scramble
from gtrs_ext._linalg.products cimport (
    DIAGONAL, OPAQUE, Slices, multiply, multiply_merged, useful_threads,
)
from gtrs_ext._linalg.vectors cimport (
    combine, dot, entries, fill_random, new_array, own_slice, sum_over_ranks, vector_entries,
)
from gtrs_ext._matrix.matrix cimport Explicit

from gtrs_ext._core.control import Halt


cdef enum:
    PRODUCTS_BEFORE_TUNING = 20  # slicing costs about what it saves on this many
    ENTRIES_PER_THREAD = 2048  # with fewer in a vector pass, the barrier costs more than the pass

# The rounding error of an end of a Gershgorin disc, relative to its terms.
cdef double DISC_ERROR = 4 * DBL_EPSILON


@cython.final
cdef class Storage:
    """The two matrices in one choice of layouts. Each choice rounds a product differently."""

    def __cinit__(self, Matrix A0 not None, Matrix A1 not None, Sliced merged):
        self.A0, self.A1, self.merged = A0, A1, merged
        self.explicit = A0.layout.kind != OPAQUE and A1.layout.kind != OPAQUE
        if not self.explicit:
            self.scratch = Vectors(A0.n, 1)

    cdef int sum_values(self, Weights weights, int threads) except -1:
        if self.summed is None:
            self.summed = Vectors(self.merged.size, 1)
        self.summed_at = weights
        combine(Space(self.merged.size, threads, NULL), weights.of0, self.merged.slices.values,
                weights.of1, self.merged.slices.other_values, self.summed.at(0))
        return 0

    cdef int pair(self, const double* v, double* out0, double* out1, int threads) except -1 nogil:
        if self.explicit:
            multiply_merged(NULL if self.merged is None else &self.merged.slices,
                            1, &self.A0.layout, 1, &self.A1.layout, v, out0, out1, threads)
        else:
            self.A0.apply(v, out0, useful_threads(self.A0.work, threads))
            self.A1.apply(v, out1, useful_threads(self.A1.work, threads))
        return 0

    cdef int apply(self, Weights weights, const double* v, double* out, Space space,
                   int threads) except -1 nogil:
        cdef Slices slices
        cdef double* second
        if self.merged is not None:
            if (self.summed is None or weights.of0 != self.summed_at.of0
                    or weights.of1 != self.summed_at.of1):
                with gil:
                    self.sum_values(weights, threads)
            slices = self.merged.slices
            slices.values = self.summed.at(0)
            multiply_merged(&slices, weights.of0, &self.A0.layout, weights.of1, &self.A1.layout, v,
                            out, out, threads)
        elif self.explicit and weights.of0 and weights.of1:
            multiply_merged(NULL, weights.of0, &self.A0.layout, weights.of1, &self.A1.layout, v,
                            out, out, threads)
        elif self.explicit:
            multiply(weights.of0 + weights.of1, &self.A0.layout if weights.of0 else &self.A1.layout,
                     v, out, threads)
        else:  # an operator of weight 0 is not called
            second = self.scratch.at(0) if weights.of0 and weights.of1 else out
            if weights.of0 or not weights.of1:
                self.A0.apply(v, out, useful_threads(self.A0.work, threads))
            if weights.of1:
                self.A1.apply(v, second, useful_threads(self.A1.work, threads))
            if second != out or weights.of0 + weights.of1 != 1:
                combine(space, weights.of0, out, weights.of1, second, out)
        return 0


@cython.final
cdef class Pencil:
    """It may serve one run after another: see `attach`."""

    def __cinit__(self, Matrix A0 not None, Matrix A1 not None, Control control not None):
        if A0.n != A1.n:
            raise ValueError("A0 and A1 differ in size")
        self.A0, self.A1, self.work = A0.private(), A1.private(), A0.work + A1.work
        self.storage = self.first_storage = Storage(self.A0, self.A1, None)
        self.explicit, self.tuning_product = self.storage.explicit, PRODUCTS_BEFORE_TUNING
        self.attach(control)

    cdef int attach(self, Control control) except -1:
        """From now on, count products for this run, and heed its limits."""
        cdef Py_ssize_t n = self.A0.n
        self.control, self.threads = control, useful_threads(self.work, control.options.workers)
        self.space = Space(n, max(1, min(self.threads, n // ENTRIES_PER_THREAD)), self.A0.ranks)
        return 0

    cdef int count(self) except -1 nogil:
        """Before each product."""
        self.control.poll()
        if self.products == self.last_product > 0 and self.control.running:
            with gil:
                self.control.give_up(FACTOR_FAILED)
                raise Halt()
        self.control.count_products(1)
        self.products += 1
        if self.products == self.tuning_product:
            with gil:
                self.tune()
        return 0

    cdef void expect_few_products(self) noexcept:
        """Note that tuning would seldom be repaid, as after a factorisation."""
        self.tuning_product = self.products + 2 * PRODUCTS_BEFORE_TUNING

    cdef int tune(self) except -1:
        """Change to the layouts that are fastest for many products."""
        cdef Sliced merged = None
        if self.storage is not self.first_storage:
            return 0
        if self.explicit:
            merged = (<Explicit>self.A0).merged_with(<Explicit>self.A1, self.threads)
        if merged is None:
            self.storage = Storage(self.A0.tuned(self.threads), self.A1.tuned(self.threads), None)
        else:
            self.storage = Storage(self.A0, self.A1, merged)
        return 0

    cdef int pair(self, const double* v, double* out0, double* out1) except -1 nogil:
        """out0 = A0 v and out1 = A1 v."""
        self.count()
        self.storage.pair(v, out0, out1, self.threads)
        if self.explicit:
            return 0
        # Random probes miss a few large eigenvalues, but the iteration's own vectors do not.
        cdef Space own = own_slice(self.space)
        cdef double squares[3]
        squares[0] = dot(own, out0, out0) if self.A0.layout.kind == OPAQUE else 0
        squares[1] = dot(own, out1, out1) if self.A1.layout.kind == OPAQUE else 0
        squares[2] = dot(own, v, v)
        sum_over_ranks(self.space, squares, 3)
        if self.A0.layout.kind == OPAQUE:
            self.A0.raise_norm(sqrt(squares[0] / squares[2]))
        if self.A1.layout.kind == OPAQUE:
            self.A1.raise_norm(sqrt(squares[1] / squares[2]))
        return 0

    cdef int apply(self, Weights weights, const double* v, double* out) except -1 nogil:
        """out = (weights.of0 A0 + weights.of1 A1) v."""
        self.count()
        return self.storage.apply(weights, v, out, self.space, self.threads)

    cdef int random_vector(self, double* out) except -1 nogil:
        """Independent entries, uniform on [-1, 1], that differ for any other pair of matrices."""
        if self.fingerprint == 0:
            with gil:
                self.fingerprint = scramble(self.A0.fingerprint()) + self.A1.fingerprint()
        fill_random(self.space, next_seed(&self.control.randomness, self.fingerprint), out)
        return 0

    cdef int shake(self, const double* x, double* out) except -1 nogil:
        """x times random factors near +-1. An operator's product with it shows its terms at x.

        Signs alone would often leave a cancellation among a few large entries intact.
        """
        cdef Py_ssize_t i
        self.random_vector(out)
        for i in range(self.space.n):
            out[i] = x[i] * (copysign(1, out[i]) - out[i] / 4)
        return 0

    cdef double norm(self, Weights weights) noexcept nogil:
        """The size of the combination's terms before they cancel."""
        return fabs(weights.of0) * self.A0.norm + fabs(weights.of1) * self.A1.norm

    cdef double noise(self, Weights weights) noexcept nogil:
        """The same with each matrix's coarseness: a product's error is about eps times this."""
        return self.norm(Weights(weights.of0 * self.A0.coarseness,
                                 weights.of1 * self.A1.coarseness))

    cdef double diagonal_terms(self, Weights weights, Py_ssize_t i) noexcept nogil:
        """`norm` for one entry of the diagonal, which both matrices must know."""
        return fabs(weights.of0 * self.A0.diagonal[i]) + fabs(weights.of1 * self.A1.diagonal[i])

    cdef double radius(self, Weights weights, Py_ssize_t i) noexcept nogil:
        """`norm` for the rest of that row, of explicit matrices."""
        return ((fabs(weights.of0) * self.A0.radius[i] if self.A0.radius else 0.0)
                + (fabs(weights.of1) * self.A1.radius[i] if self.A1.radius else 0.0))

    cdef double floor_of_terms(self, Weights weights) noexcept nogil:
        """A lower bound on the combination's eigenvalues from what is known of each matrix."""
        cdef double w0 = weights.of0, w1 = weights.of1
        cdef double least0 = w0 * (self.A0.lowest if w0 > 0 else self.A0.highest) if w0 else 0.0
        cdef double least1 = w1 * (self.A1.lowest if w1 > 0 else self.A1.highest) if w1 else 0.0
        return least0 + least1 - DISC_ERROR * (fabs(least0) + fabs(least1))

    cdef double floor(self, Weights weights) noexcept nogil:
        """The best proved lower bound on those eigenvalues that needs no product; or -inf."""
        cdef double least = INFINITY
        cdef Py_ssize_t i
        if not self.explicit or (self.A1.layout.kind == DIAGONAL
                                 and self.A1.lowest == self.A1.highest):
            return self.floor_of_terms(weights)
        for i in range(self.space.n):
            least = min(least, weights.of0 * self.A0.diagonal[i] + weights.of1 * self.A1.diagonal[i]
                        - self.radius(weights, i))
        return max(self.floor_of_terms(weights), least - DISC_ERROR * self.noise(weights))

    cdef bint is_semidefinite(self, Weights weights) noexcept nogil:
        """Whether that is known without a product, to within the rounding of each row."""
        cdef double radius
        cdef Py_ssize_t i
        if self.floor_of_terms(weights) >= 0:
            return True
        for i in range(self.space.n if self.explicit else 0):
            radius = self.radius(weights, i)
            if (weights.of0 * self.A0.diagonal[i] + weights.of1 * self.A1.diagonal[i] - radius
                    < -DISC_ERROR * (self.diagonal_terms(weights, i) + radius)):
                return False
        return self.explicit

    def times(self, double weight0, double weight1, v):
        """(weight0 A0 + weight1 A1) v for a contiguous float64 vector."""
        out = new_array(self.space.n)
        cdef const double* source = vector_entries(v, self.space.n)
        cdef double* target = entries(out)
        with nogil:
            self.apply(Weights(weight0, weight1), source, target)
        return out

    def draw(self):
        """`random_vector` for an engine in Python."""
        out = new_array(self.space.n)
        self.random_vector(entries(out))
        return out

    def both_times(self, v):
        """(A0 v, A1 v) for a contiguous float64 vector."""
        out0, out1 = new_array(self.space.n), new_array(self.space.n)
        cdef const double* source = vector_entries(v, self.space.n)
        cdef double* target0 = entries(out0)
        cdef double* target1 = entries(out1)
        with nogil:
            self.pair(source, target0, target1)
        return out0, out1
