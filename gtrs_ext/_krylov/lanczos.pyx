"""The Lanczos recurrence without reorthogonalisation, and the eigenvalue certificate on it.

It runs on A = weights.of0 A0 + weights.of1 A1, or with a preconditioner P on P^1/2 A P^1/2. The
vectors are stored without being normalised, which saves a pass: `vector(j) / length[j]` is the
j-th. With P, `dual_vector(j)` is the same times P^-1. Only the latest `kept` vectors are held.
"""

import numpy as np

cimport cython
cimport numpy as cnp
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy, memset
from scipy.linalg.cython_lapack cimport dstevx

from gtrs_ext._linalg.blas cimport blas_int
from gtrs_ext._linalg.products cimport DIAGONAL
from gtrs_ext._linalg.vectors cimport (
    Space, array_of, combine, combine_dot, copy, dot, entries, new_array, vector_entries,
)

cnp.import_array()

cdef enum:
    # The table's columns: alpha, length, coefficients, then 14 for dstevx.
    TABLE_COLUMNS = 17

cdef double HEAVY = 1e200  # a sum of squares that one more step could make overflow


@cython.final
cdef class Lanczos:
    """A preconditioner must be positive definite, and its `lowest` positive for `test`."""

    def __cinit__(self, Pencil pencil not None, Matrix preconditioner=None, Py_ssize_t kept=3):
        self.pencil, self.preconditioner, self.kept = pencil, preconditioner, max(kept, 3)
        self.chunks = [np.empty(self.kept + 1, np.intp)]
        self.slots = <double**>cnp.PyArray_DATA(self.chunks[0])
        self.add_slots()
        if preconditioner is not None:
            self.dual = Vectors(pencil.space.n, 3)
        self.grow()

    cdef int add_slots(self) except -1:
        """Fresh memory costs more than a product, so a short run must not ask for much."""
        cdef Py_ssize_t count = min(max(self.allocated, 4), self.kept + 1 - self.allocated), j
        cdef Vectors chunk = Vectors(self.pencil.space.n, count)
        self.chunks.append(chunk)
        for j in range(count):
            self.slots[self.allocated + j] = chunk.at(j)
        self.allocated += count
        return 0

    cdef int grow(self) except -1:
        cdef Py_ssize_t capacity = max(64, 2 * self.capacity)
        table = new_array(TABLE_COLUMNS * capacity)
        cdef double* alpha = entries(table)
        if self.capacity:
            memcpy(alpha, self.alpha, self.capacity * sizeof(double))
            memcpy(alpha + capacity, self.length, self.capacity * sizeof(double))
        self.table, self.capacity = table, capacity
        self.alpha, self.length, self.coefficients = alpha, alpha + capacity, alpha + 2 * capacity
        return 0

    cdef double* start_vector(self) noexcept nogil:
        """Where the caller writes the (dual) vector to `start` from."""
        return self.slots[0]

    cdef double* vector(self, Py_ssize_t j) noexcept nogil:
        if j == 0 and self.preconditioner is None:
            return self.start_vector()
        return self.slots[1 + j % self.kept]

    cdef double* dual_vector(self, Py_ssize_t j) noexcept nogil:
        if self.preconditioner is None:
            return self.vector(j)
        return self.dual.at(j % 3) if j else self.start_vector()

    cdef int normalise(self, Py_ssize_t j, double square) except -1 nogil:
        """Complete vector j, given the square of the Euclidean norm of its dual."""
        cdef Space space = self.pencil.space
        if self.preconditioner is not None:
            self.preconditioner.apply(self.dual_vector(j), self.vector(j), self.pencil.threads)
            square = dot(space, self.vector(j), self.dual_vector(j))
            if square < 0:
                raise ValueError("preconditioner is not positive definite: r'Pr < 0 for some r")
        self.length[j] = sqrt(square)
        return 0

    cdef int start(self, Weights weights) except -1 nogil:
        self.weights, self.steps, self.norm, self.spread = weights, 0, 0, 0
        self.early_steps, self.aside = 0, NULL
        return self.normalise(0, dot(self.pencil.space, self.start_vector(), self.start_vector()))

    cdef int start_random(self, Weights weights) except -1 nogil:
        cdef double* omega = self.start_vector()
        cdef Py_ssize_t i
        cdef double stretch = 1  # at most the least eigenvalue of the map from omega to the start
        self.pencil.random_vector(omega)
        if self.preconditioner is not None:
            if self.preconditioner.layout.kind == DIAGONAL:
                for i in range(self.pencil.space.n):
                    omega[i] /= sqrt(self.preconditioner.diagonal[i])
            else:
                stretch = sqrt(max(self.preconditioner.lowest, 0.0))
        self.start(weights)
        self.spread = self.length[0] / stretch
        return 0

    cdef int start_beside(self, Weights weights, const double* u) except -1 nogil:
        """A random run on the complement of the unit vector u, without a preconditioner.

        For a unit e in that complement, projecting omega leaves e'omega as it is. So `test` holds.
        """
        cdef Space space = self.pencil.space
        cdef double* omega = self.start_vector()
        self.pencil.random_vector(omega)
        for _ in range(2):  # twice is enough
            combine(space, 1, omega, -dot(space, u, omega), u, omega)
        self.start(weights)
        self.spread, self.aside = self.length[0], u
        return 0

    cdef int recur(self, Py_ssize_t j, Storage storage) except -1 nogil:
        cdef Space space = self.pencil.space
        cdef double* w = self.dual_vector(j + 1)
        cdef double size = self.length[j], back = size / self.length[j - 1] if j else 0
        storage.apply(self.weights, self.vector(j), w, space, self.pencil.threads)
        # w = A v_j - beta_{j-1} v_{j-1};  alpha_j = w'v_j
        self.alpha[j] = combine_dot(space, 1 / size, w, -back, self.dual_vector(max(j - 1, 0)), w,
                                    self.vector(j)) / size
        # w = w - alpha_j v_j;  beta_j = |w|
        cdef double square = combine_dot(space, 1, w, -self.alpha[j] / size, self.dual_vector(j), w,
                                         self.aside if self.aside else w)
        if self.aside:  # that was u'w
            square = combine_dot(space, 1, w, -square, self.aside, w, w)
        return self.normalise(j + 1, square)

    cdef bint exhausted(self) noexcept nogil:
        """The Krylov space is invariant, so that no step can follow."""
        return not self.length[self.steps] > 0

    cdef int step(self) except -1 nogil:
        """One product. Only if not `exhausted`."""
        if self.steps + 2 > self.capacity:
            with gil:
                self.grow()
        if self.allocated <= min(self.steps + 2, self.kept):
            with gil:
                self.add_slots()
        self.pencil.count()
        if self.pencil.storage is self.pencil.first_storage:
            self.early_steps = self.steps + 1
        self.recur(self.steps, self.pencil.storage)
        self.norm = max(self.norm, fabs(self.alpha[self.steps]) + self.length[self.steps + 1])
        self.steps += 1
        return 0

    cdef int test(self, double mu, double p, Py_ssize_t limit) except -1 nogil:
        """The verdict on lambda_min >= mu, taking steps until there are `limit` in all.

        s_j is the j-th orthonormal polynomial at mu, up to sign. While all are positive no Ritz
        value is under mu, and the start's weight there is at most 1 / sum s_j^2 (Christoffel).
        For a unit e and omega uniform in the cube, P(|e'omega| < t) <= sqrt(2) t (K. Ball, Proc.
        AMS 97, 1986). So the weight is under (p / spread)^2 / 2 with probability at most p. That
        event does not involve mu: one run serves every mu, and stored steps are replayed.
        """
        cdef double enough = 2 * (self.spread / p) ** 2 if self.spread > 0 else INFINITY
        cdef double s = 1, before = 0, weight = 1, following
        cdef Py_ssize_t j = 0
        while j < self.steps or not weight > enough:
            if j == self.steps:
                if j >= limit or self.exhausted():
                    return UNDECIDED
                self.step()
            following = (self.alpha[j] - mu) * s - self.length[j] * before
            if not following > 0:
                return EXPOSED
            before, s = s, following / self.length[j + 1]
            weight += s * s
            if weight > HEAVY:  # rescale, since the stored steps are read to their end
                if self.length[j + 1] == 0:
                    return PROVED if self.spread > 0 else UNDECIDED
                before, enough, weight, s = before / s, enough / s / s, 1, 1
            j += 1
        return PROVED

    cdef Ritz ritz(self, bint highest) noexcept nogil:
        """The lowest or highest Ritz pair, after a step at least. Sets `coefficients`."""
        cdef blas_int k = self.steps, which = k if highest else 1, found, info
        cdef double unused = 0, tolerance = 0
        cdef double* d = self.alpha + 3 * self.capacity
        cdef double* e = d + k
        cdef double* value = e + k
        cdef double* work = value + k
        cdef blas_int* integers = <blas_int*>(work + 5 * k)
        memcpy(d, self.alpha, k * sizeof(double))
        memcpy(e, self.length + 1, k * sizeof(double))
        dstevx("V", "I", &k, d, e, &unused, &unused, &which, &which, &tolerance, &found, value,
               self.coefficients, &k, work, integers, integers + 5 * k, &info)
        return Ritz(value[0], fabs(self.length[k] * self.coefficients[k - 1]))

    cdef int expand(self, double* out) except -1 nogil:
        """out = sum of coefficients[j] v_j. Repeats the products if the vectors are not all kept.

        They must repeat to the bit, or the vectors would drift from those of the coefficients. The
        pencil may have changed its storage during the run, so each step uses the one that it did.
        After that the run can go on from where it was.
        """
        cdef Space space = self.pencil.space
        cdef bint replay = self.steps >= self.kept
        cdef Py_ssize_t j
        memset(out, 0, space.n * sizeof(double))
        if replay and self.preconditioner is not None:
            self.normalise(0, 0)
        for j in range(self.steps):
            if not self.length[j] > 0:  # only if a caller's product does not repeat itself
                break
            combine(space, 1, out, self.coefficients[j] / self.length[j], self.vector(j), out)
            if replay:
                self.pencil.count()
                if j < self.early_steps:
                    self.recur(j, self.pencil.first_storage)
                else:
                    self.recur(j, self.pencil.storage)
        return 0

    def begin(self, double weight0, double weight1, start=None):
        """Start a run on weight0 A0 + weight1 A1, from a random vector unless one is given."""
        if start is None:
            self.start_random(Weights(weight0, weight1))
        else:
            copy(self.pencil.space, vector_entries(start, self.pencil.space.n), self.start_vector())
            self.start(Weights(weight0, weight1))

    def advance(self, Py_ssize_t count):
        """Take `count` more steps, or fewer if the space is exhausted. True unless it is."""
        with nogil:
            while count > 0 and not self.exhausted():
                self.step()
                count -= 1
        return not self.exhausted()

    def proves(self, double mu, double p, Py_ssize_t limit):
        """`test` as True (proved), False (exposed) or None (undecided)."""
        cdef int verdict
        with nogil:
            verdict = self.test(mu, p, limit)
        return None if verdict == UNDECIDED else verdict == PROVED

    def ritz_value(self, bint highest=False):
        """(value, residual) of the lowest or highest Ritz pair."""
        if self.steps == 0:
            raise RuntimeError("no step has been taken")
        cdef Ritz pair = self.ritz(highest)
        return pair.value, pair.residual

    def ritz_vector(self, bint highest=False):
        """The lowest or highest Ritz vector, with unit length."""
        self.ritz_value(highest)
        out = new_array(self.pencil.space.n)
        cdef double* target = entries(out)
        with nogil:
            self.expand(target)
        return out / np.sqrt(dot(self.pencil.space, target, target))

    def tridiagonal(self):
        """(alpha, beta), each with an entry for every step."""
        return array_of(self.alpha, self.steps), array_of(self.length + 1, self.steps)
