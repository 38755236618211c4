"""A0 and A1 as one solve sees them: products that are counted, threaded and interruptible."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from gtrs_ext._matrix.matrix cimport Explicit
from gtrs_ext._linalg.products cimport (
    DIAGONAL, OPAQUE, Layout, Slices, multiply, multiply_merged, useful_threads,
)
from gtrs_ext._linalg.vectors cimport combine, dot, entries, new_array, vector_entries


cdef enum:
    PRODUCTS_BEFORE_TUNING = 20  # slicing costs about what it saves on this many
    ENTRIES_PER_THREAD = 2048  # of a vector pass; with fewer, the barrier costs more than the pass


cdef inline void raise_norm(Matrix A, double stretch) noexcept nogil:
    if A.layout.kind == OPAQUE and A.norm < stretch < INFINITY:
        A.norm = stretch


@cython.final
cdef class Pencil:
    def __cinit__(self, Matrix A0 not None, Matrix A1 not None, Control control not None):
        if A0.n != A1.n:
            raise ValueError("A0 and A1 differ in size")
        self.A0, self.A1, self.control = A0.private(), A1.private(), control
        self.work = A0.work + A1.work
        self.threads = useful_threads(self.work, control.workers)
        self.space = Space(A0.n, max(1, min(self.threads, A0.n // ENTRIES_PER_THREAD)))
        self.explicit = A0.layout.kind != OPAQUE and A1.layout.kind != OPAQUE
        if not self.explicit:
            self.scratch = Vectors(A0.n, 1)

    cdef int count(self) except -1 nogil:
        self.control.poll()
        self.control.nmatvec += 1
        self.products += 1
        if self.products == PRODUCTS_BEFORE_TUNING and self.fast0 is None:
            with gil:
                self.tune()
        return 0

    cdef int tune(self) except -1:
        """Change to the layouts that are fastest for many products."""
        if self.fast0 is None:
            if self.explicit:
                self.merged = (<Explicit>self.A0).merged_with(<Explicit>self.A1, self.threads)
            self.fast0, self.fast1 = self.A0, self.A1
            if self.merged is None:
                self.fast0, self.fast1 = self.A0.tuned(self.threads), self.A1.tuned(self.threads)
        return 0

    cdef int sum_values(self, Weights weights) except -1:
        if self.summed is None:
            self.summed = Vectors(self.merged.size, 1)
        self.summed_at = weights
        combine(Space(self.merged.size, self.threads), weights.of0, self.merged.slices.values,
                weights.of1, self.merged.slices.other_values, self.summed.at(0))
        return 0

    cdef int pair(self, const double* v, double* out0, double* out1) except -1 nogil:
        """out0 = A0 v and out1 = A1 v."""
        cdef double square
        self.count()
        cdef bint tuned = self.fast0 is not None and not self.plain
        cdef void* A0 = <void*>self.fast0 if tuned else <void*>self.A0
        cdef void* A1 = <void*>self.fast1 if tuned else <void*>self.A1
        if self.explicit:
            multiply_merged(&self.merged.slices if tuned and self.merged is not None else NULL,
                            1, &(<Matrix>A0).layout, 1, &(<Matrix>A1).layout, v, out0, out1,
                            self.threads)
        else:
            (<Matrix>A0).apply(v, out0, self.threads)
            (<Matrix>A1).apply(v, out1, self.threads)
            # Random probes miss a few large eigenvalues, but the iteration's own vectors do not.
            square = dot(self.space, v, v)
            raise_norm(self.A0, sqrt(dot(self.space, out0, out0) / square))
            raise_norm(self.A1, sqrt(dot(self.space, out1, out1) / square))
        return 0

    cdef int apply(self, Weights weights, const double* v, double* out) except -1 nogil:
        """out = (weights.of0 A0 + weights.of1 A1) v. An operator of weight 0 is not called."""
        self.count()
        cdef bint tuned = self.fast0 is not None and not self.plain
        cdef void* A0 = <void*>self.fast0 if tuned else <void*>self.A0
        cdef void* A1 = <void*>self.fast1 if tuned else <void*>self.A1
        cdef const Layout* layout0 = &(<Matrix>A0).layout
        cdef const Layout* layout1 = &(<Matrix>A1).layout
        cdef Slices slices
        cdef const Slices* merged = NULL
        if tuned and self.merged is not None:
            if (self.summed is None or weights.of0 != self.summed_at.of0
                    or weights.of1 != self.summed_at.of1):
                with gil:
                    self.sum_values(weights)
            slices, merged = self.merged.slices, &slices
            slices.values = self.summed.at(0)
        if self.explicit:
            if merged or (weights.of0 and weights.of1):
                multiply_merged(merged, weights.of0, layout0, weights.of1, layout1, v, out, out,
                                self.threads)
            else:
                multiply(weights.of0 + weights.of1, layout0 if weights.of0 else layout1, v, out,
                         self.threads)
            return 0
        cdef double* first = out if weights.of0 != 0 or weights.of1 == 0 else self.scratch.at(0)
        cdef double* second = self.scratch.at(0) if weights.of1 != 0 else out
        if first == out:
            (<Matrix>A0).apply(v, first, self.threads)
        if second != out:
            (<Matrix>A1).apply(v, second, self.threads)
        combine(self.space, weights.of0, first, weights.of1, second, out)
        return 0

    cdef double norm(self, Weights weights) noexcept nogil:
        """The size of the combination's terms before they cancel."""
        return fabs(weights.of0) * self.A0.norm + fabs(weights.of1) * self.A1.norm

    cdef double diagonal_terms(self, Weights weights, Py_ssize_t i) noexcept nogil:
        """The same for one entry of the diagonal, which both matrices must know."""
        return fabs(weights.of0 * self.A0.diagonal[i]) + fabs(weights.of1 * self.A1.diagonal[i])

    cdef double floor(self, Weights weights) noexcept nogil:
        """A proved lower bound on the combination's eigenvalues, without a product; or -inf.

        Gershgorin's discs for explicit matrices, else the sum of what is known of each.
        """
        cdef double w0 = weights.of0, w1 = weights.of1, least = INFINITY, radius, terms
        cdef Py_ssize_t i
        if not self.explicit or (self.A1.layout.kind == DIAGONAL
                                 and self.A1.lowest == self.A1.highest):
            least = terms = 0
            if w0 != 0:
                least = w0 * (self.A0.lowest if w0 > 0 else self.A0.highest)
                terms = fabs(w0) * self.A0.norm if self.A0.layout.kind != OPAQUE else 0
            if w1 != 0:
                least += w1 * (self.A1.lowest if w1 > 0 else self.A1.highest)
                terms += fabs(w1) * self.A1.norm
            return least - 4 * DBL_EPSILON * terms
        for i in range(self.space.n):
            radius = 0
            if self.A0.radius != NULL:
                radius += fabs(w0) * self.A0.radius[i]
            if self.A1.radius != NULL:
                radius += fabs(w1) * self.A1.radius[i]
            least = min(least, w0 * self.A0.diagonal[i] + w1 * self.A1.diagonal[i] - radius)
        return least - 4 * DBL_EPSILON * self.norm(weights)

    def times(self, double weight0, double weight1, v):
        """(weight0 A0 + weight1 A1) v for a contiguous float64 vector."""
        out = new_array(self.space.n)
        cdef const double* source = vector_entries(v, self.space.n)
        cdef double* target = entries(out)
        with nogil:
            self.apply(Weights(weight0, weight1), source, target)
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
