"""The subspace engine's long vectors: an orthonormal V, with A0 V and A1 V, and the iterate.

V has HELD lasting columns, zero until they are used, and a guest w, which is not normalised. An
iteration makes one pass over all of them: it takes the step, merges the guest into the others,
writes the new residual in its place, and collects every inner product that the next projection
needs but the two with A0 w and A1 w.
"""

cimport cython
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from gtrs_ext._linalg.small cimport dot as short_dot
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._subspace.projection cimport ROOM, Turn
from gtrs_ext._core.simd cimport LANES, cloned, inlined, lanes, load, splat, store, total
from gtrs_ext._core.threads cimport MAX_THREADS, share
from gtrs_ext._linalg.vectors cimport BLOCK, add_dot, combine, copy, dot, largest, part_start

# |V'w| / |w| that counts as orthogonal. V'V enters nothing but estimates of eigenvalues.
cdef double ORTHOGONAL = 1e-6
# The share of a guest's length under which orthogonalisation has left only rounding error.
cdef double NEGLIGIBLE = 1e-15

cdef enum:
    ORTHOGONALISATIONS = 3

cdef enum Action:
    NOTHING
    ADVANCE  # the step, the turn and the residual
    SUBTRACT  # w -= V step


cdef struct Sweep:
    Action action
    bint measure_guest
    Turn turn
    double step[ROOM]
    Weights weights
    Py_ssize_t length
    Py_ssize_t stride
    double* columns[3]
    double* point[3]  # x, g0, g1
    Products* parts


cdef inline inlined turn_block(const Sweep* job, double* V, double* target,
                               Py_ssize_t count) noexcept nogil:
    """target += V step;  V -= (V gather) spread'."""
    cdef lanes old[ROOM]
    cdef lanes gathered, moved
    cdef Turn turn = job.turn
    cdef double step[ROOM]
    cdef Py_ssize_t i = 0, stride = job.stride
    cdef int j
    memcpy(step, job.step, sizeof(step))
    while i < count:
        gathered = moved = splat(0.0)
        for j in range(ROOM):
            old[j] = load(V + j * stride + i)
            gathered += splat(turn.gather[j]) * old[j]
            moved += splat(step[j]) * old[j]
        for j in range(HELD):
            store(V + j * stride + i, old[j] - splat(turn.spread[j]) * gathered)
        store(target + i, load(target + i) + moved)
        i += LANES


cdef inline inlined add_dots(const double* w, const double* V, Py_ssize_t stride, Py_ssize_t count,
                             double* sums) noexcept nogil:
    """sums += V'w over the HELD columns."""
    cdef lanes even[HELD]
    cdef lanes odd[HELD]
    cdef Py_ssize_t i = 0
    cdef int j
    for j in range(HELD):
        even[j] = odd[j] = splat(0.0)
    while i < count:
        for j in range(HELD):
            even[j] += load(w + i) * load(V + j * stride + i)
            odd[j] += load(w + i + LANES) * load(V + j * stride + i + LANES)
        i += 2 * LANES
    for j in range(HELD):
        even[j] += odd[j]
        sums[j] += total(even[j])


cdef cloned sweep_part(void* context, int part, int parts) noexcept nogil:
    cdef const Sweep* job = <const Sweep*>context
    cdef Py_ssize_t start = part_start(job.length, part, parts), stride = job.stride, count, i
    cdef Py_ssize_t end = part_start(job.length, part + 1, parts)
    cdef Weights weights = job.weights
    cdef Products sums
    cdef double* V
    cdef double* w
    cdef const double* g0
    cdef const double* g1
    cdef double factor
    cdef int array, j
    memset(&sums, 0, sizeof(sums))
    while start < end:
        count = min(end - start, <Py_ssize_t>BLOCK)
        V, g0, g1 = job.columns[0] + start, job.point[1] + start, job.point[2] + start
        w = V + HELD * stride
        if job.action == ADVANCE:
            for array in range(3):
                turn_block(job, job.columns[array] + start, job.point[array] + start, count)
            for i in range(count):
                w[i] = weights.of0 * g0[i] + weights.of1 * g1[i]
            add_dots(g0, V, stride, count, sums.gradient_with[0])
            add_dots(g1, V, stride, count, sums.gradient_with[1])
            add_dot(g1, g1, count, &sums.g1_square)
        elif job.action == SUBTRACT:
            for j in range(HELD):
                factor = job.step[j]
                for i in range(count):
                    w[i] -= factor * V[j * stride + i]
        add_dot(w, w, count, &sums.guest_square)
        if job.measure_guest:
            for array in range(3):
                add_dots(w, job.columns[array] + start, stride, count, sums.guest_with[array])
            add_dot(w, g0, count, &sums.guest_with_gradient[0])
            add_dot(w, g1, count, &sums.guest_with_gradient[1])
        start += count
    job.parts[part] = sums


@cython.final
cdef class Basis:
    """The owner sets `point` before `restart`. Its vectors must come from a Vectors object."""

    def __cinit__(self, Problem problem not None):
        self.problem, self.projection = problem, Projection()
        self.vectors = Vectors(problem.space.n, 3 * ROOM)

    cdef double* column(self, int array, int j) noexcept nogil:
        """Of V, A0 V or A1 V, for `array` = 0, 1 or 2."""
        return self.vectors.at(array * ROOM + j)

    cdef double* guest(self) noexcept nogil:
        return self.column(0, HELD)

    cdef int restart(self) except -1 nogil:
        """No directions, and x = 0."""
        cdef size_t size = self.problem.space.n * sizeof(double)
        cdef int j
        for j in range(3 * ROOM):
            memset(self.vectors.at(j), 0, size)
            self.problem.control.poll()
        memset(self.point.x, 0, size)
        memset(self.point.g0, 0, size)
        memset(self.point.g1, 0, size)
        self.problem.appraise(self.point)
        self.projection.clear()
        self.projection.q[0], self.projection.q[1] = self.point.q0, self.point.q1
        self.held, self.guest_scale, self.guest_measured = 0, 0, False
        return 0

    cdef void sweep(self, void* context) noexcept nogil:
        cdef Sweep* job = <Sweep*>context
        cdef Products parts[MAX_THREADS]
        cdef double* sums = <double*>&parts[0]
        cdef int part, i
        job.length, job.stride = (self.vectors.n + 7) // 8 * 8, self.vectors.stride
        job.parts = parts
        job.point[0], job.point[1], job.point[2] = self.point.x, self.point.g0, self.point.g1
        for i in range(3):
            job.columns[i] = self.column(i, 0)
        share(sweep_part, job, self.problem.space.threads)
        for part in range(1, self.problem.space.threads):
            for i in range(<int>(sizeof(Products) // sizeof(double))):
                sums[i] += (<double*>&parts[part])[i]
        self.products, self.guest_measured = parts[0], job.measure_guest

    cdef void advance(self, bint measure_guest) noexcept nogil:
        """Take the projection's step, and make the residual at its weights the next guest."""
        cdef Sweep job
        cdef int i, j
        memset(&job, 0, sizeof(job))
        job.action, job.measure_guest, job.weights = ADVANCE, measure_guest, self.projection.weights
        memcpy(job.step, self.projection.step, self.held * sizeof(double))
        job.step[HELD] = self.guest_scale * self.projection.step[self.held]
        self.projection.take_step()
        if self.projection.size == ROOM:
            job.turn = self.projection.compress()
        elif self.projection.size > self.held:  # the guest moves into a column of zeros
            job.turn.gather[HELD], job.turn.spread[self.held] = 1, -1
        job.turn.gather[HELD] *= self.guest_scale
        self.held, self.guest_scale = self.projection.size, 0
        self.sweep(&job)
        for i in range(2):
            for j in range(HELD):
                self.projection.h[i][j] = self.products.gradient_with[i][j]
        self.residual_square, self.g1_square = self.products.guest_square, self.products.g1_square

    cdef void stand(self) noexcept nogil:
        """`advance` by no step."""
        memset(self.projection.step, 0, sizeof(self.projection.step))
        self.advance(False)

    cdef int precondition(self, Matrix P) except -1 nogil:
        P.apply(self.guest(), self.column(1, HELD), self.problem.pencil.threads)
        copy(self.problem.space, self.column(1, HELD), self.guest())
        self.guest_measured = False
        return 0

    cdef int admit(self) except -1 nogil:
        """Orthogonalise and multiply the guest, and project on it. False if it adds nothing."""
        cdef Sweep job
        cdef double* w = self.guest()
        cdef const double* overlap = self.products.guest_with[0]
        cdef int k = self.held, attempt, i, j
        memset(&job, 0, sizeof(job))
        job.action, job.measure_guest = NOTHING, True
        if not self.guest_measured:
            self.sweep(&job)
        cdef double least = max(NEGLIGIBLE ** 2 * self.products.guest_square, 1e-280)
        for attempt in range(ORTHOGONALISATIONS + 1):
            if attempt == ORTHOGONALISATIONS or not least < self.products.guest_square < INFINITY:
                memset(w, 0, self.vectors.n * sizeof(double))
                return False
            if short_dot(HELD, overlap, overlap) <= ORTHOGONAL ** 2 * self.products.guest_square:
                break
            job.action = SUBTRACT
            memcpy(job.step, overlap, HELD * sizeof(double))
            self.sweep(&job)

        self.problem.pencil.pair(w, self.column(1, HELD), self.column(2, HELD))
        cdef double scale = 1 / sqrt(self.products.guest_square)
        for i in range(2):
            for j in range(k):
                self.projection.H[i][j][k] = scale * self.products.guest_with[1 + i][j]
                self.projection.H[i][k][j] = self.projection.H[i][j][k]
            self.projection.H[i][k][k] = (
                scale * dot(self.problem.space, w, self.column(1 + i, HELD)) * scale)
            self.projection.h[i][k] = scale * self.products.guest_with_gradient[i]
        self.guest_scale, self.projection.size = scale, k + 1
        return True

    cdef int insert(self, const double* direction) except -1 nogil:
        """`admit` a direction in place of the residual."""
        cdef double size = largest(direction, self.vectors.n)
        if not 1e-300 < size < INFINITY:
            return False
        if self.guest_scale:
            self.stand()
        combine(self.problem.space, 1 / size, direction, 0, direction, self.guest())
        self.guest_measured = False
        return self.admit()

    cdef void expand(self, const double* coefficients, double* out) noexcept nogil:
        """out = V coefficients."""
        cdef double* w = self.guest()
        cdef int j
        combine(self.problem.space, self.guest_scale * coefficients[self.held], w, 0, w, out)
        for j in range(self.held):
            combine(self.problem.space, 1, out, coefficients[j], self.column(0, j), out)

    cdef int remultiply(self) except -1 nogil:
        """Replace the recurred products, and the projection, with fresh ones. The guest stays."""
        cdef int i, j, k, column, other
        cdef double scale
        self.problem.evaluate(self.point)
        self.projection.q[0], self.projection.q[1] = self.point.q0, self.point.q1
        for j in range(self.projection.size):
            column, scale = (j, 1.0) if j < self.held else (<int>HELD, self.guest_scale)
            self.problem.pencil.pair(self.column(0, column), self.column(1, column),
                                     self.column(2, column))
            for i in range(2):
                self.projection.h[i][j] = scale * dot(self.problem.space, self.column(0, column),
                                                      self.point.g1 if i else self.point.g0)
                for k in range(j + 1):
                    other = k if k < j else column
                    self.projection.H[i][j][k] = self.projection.H[i][k][j] = (
                        scale * dot(self.problem.space, self.column(0, other),
                                    self.column(1 + i, column)) * (1.0 if k < j else scale))
        return 0
