"""The subspace engine's long vectors: an orthonormal V, with A0 V and A1 V, and the iterate.

Each of the three arrays has `width` lasting columns, which are zero until they are used, and one
more for the candidate w, which is not normalised. An iteration goes through three stages:

1. `admit` orthogonalises w against V, multiplies it, and adds it to the projection;
2. the projection finds a step, and the one direction that is to be dropped;
3. `advance` takes the step, reflects that direction out of the arrays, and writes the new residual
   in the place of w.

Memory traffic is what these cost, so each is a single `sweep` over all the vectors, a block at a
time. The sweep of stage 3 also collects the inner products that the next stage 1 needs.
"""

cimport cython
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from gtrs_ext._linalg.small cimport dot as short_dot
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._subspace.projection cimport NARROW, ROOM, Reflection
from gtrs_ext._core.simd cimport LANES, cloned, inlined, lanes, load, splat, store, total
from gtrs_ext._core.threads cimport MAX_THREADS, share
from gtrs_ext._linalg.vectors cimport (
    BLOCK, Space, add_dot, combine, copy, dot, max_norm, own_slice, part_start, sum_over_ranks,
)

# |V'w| / |w| that counts as orthogonal. V'V enters nothing but estimates of eigenvalues.
cdef double ORTHOGONAL = 1e-6
# The share of a candidate's length under which orthogonalisation has left only rounding error.
cdef double NEGLIGIBLE = 1e-15

# A squared length under this may have lost digits to underflow.
cdef double LEAST_SQUARE = DBL_MIN / DBL_EPSILON ** 2

cdef enum:
    ORTHOGONALISATIONS = 3
    SCALARS = 4  # in Products, before `with_columns`

cdef enum Action:
    NOTHING
    ADVANCE  # the step, the reflection and the residual
    SUBTRACT  # w -= V step


cdef struct Sweep:  # an action on every block, and then its inner products
    Action action
    bint measure_candidate  # collect the products of w with the columns and the gradients
    Reflection reflection
    double step[ROOM]
    Weights weights
    int width
    Py_ssize_t length
    Py_ssize_t stride
    double* columns[3]  # the first of V, A0 V and A1 V
    double* point[3]  # x, g0, g1
    Products* parts  # each part's share of the sums


cdef inline inlined reflect_block(int width, const Sweep* job, double* V, double* target,
                                  Py_ssize_t count) noexcept nogil:
    """target += V step;  V -= (V normal) dual'."""
    cdef lanes old[ROOM]
    cdef lanes gathered, moved
    cdef Reflection reflection = job.reflection
    cdef double step[ROOM]
    cdef Py_ssize_t i = 0, stride = job.stride
    cdef int j
    memcpy(step, job.step, sizeof(step))
    while i < count:
        gathered = moved = splat(0.0)
        for j in range(width + 1):
            old[j] = load(V + j * stride + i)
            gathered += splat(reflection.normal[j]) * old[j]
            moved += splat(step[j]) * old[j]
        for j in range(width):
            store(V + j * stride + i, old[j] - splat(reflection.dual[j]) * gathered)
        store(target + i, load(target + i) + moved)
        i += LANES


cdef inline inlined add_few_dots(const double* w, const double* V, Py_ssize_t stride,
                                 Py_ssize_t count, double* sums) noexcept nogil:
    """sums += V'w over NARROW columns."""
    cdef lanes even[NARROW]
    cdef lanes odd[NARROW]
    cdef Py_ssize_t i = 0
    cdef int j
    for j in range(NARROW):
        even[j] = odd[j] = splat(0.0)
    while i < count:
        for j in range(NARROW):
            even[j] += load(w + i) * load(V + j * stride + i)
            odd[j] += load(w + i + LANES) * load(V + j * stride + i + LANES)
        i += 2 * LANES
    for j in range(NARROW):
        even[j] += odd[j]
        sums[j] += total(even[j])


cdef inline inlined add_dots(const Sweep* job, const double* w, const double* V, Py_ssize_t count,
                             double* sums) noexcept nogil:
    """The same over all the lasting columns, as many at a time as fit in registers."""
    cdef int first = 0
    while first < job.width:
        add_few_dots(w, V + first * job.stride, job.stride, count, sums + first)
        first += NARROW


cdef cloned sweep_part(void* context, int part, int parts) noexcept nogil:
    cdef const Sweep* job = <const Sweep*>context
    cdef Py_ssize_t start = part_start(job.length, part, parts), stride = job.stride, count, i
    cdef Py_ssize_t end = part_start(job.length, part + 1, parts)
    cdef Weights weights = job.weights
    cdef Products sums
    cdef double* V
    cdef double* w
    cdef double* columns
    cdef double* target
    cdef const double* g0
    cdef const double* g1
    cdef double factor
    cdef int width = job.width, array, j
    memset(&sums, 0, sizeof(sums))
    while start < end:
        count = min(end - start, <Py_ssize_t>BLOCK)
        V, g0, g1 = job.columns[0] + start, job.point[1] + start, job.point[2] + start
        w = V + width * stride
        if job.action == ADVANCE:  # x += V step, g_i += A_i V step, w = g0 + gamma g1
            for array in range(3):
                columns, target = job.columns[array] + start, job.point[array] + start
                if width == NARROW:  # as constants, the widths get unrolled loops
                    reflect_block(NARROW, job, columns, target, count)
                else:
                    reflect_block(WIDE, job, columns, target, count)
            for i in range(count):
                w[i] = weights.of0 * g0[i] + weights.of1 * g1[i]
            add_dots(job, g0, V, count, &sums.with_columns[3 * width])
            add_dots(job, g1, V, count, &sums.with_columns[4 * width])
            add_dot(g1, g1, count, &sums.g1_square)
        elif job.action == SUBTRACT:
            for j in range(width):
                factor = job.step[j]
                for i in range(count):
                    w[i] -= factor * V[j * stride + i]
        add_dot(w, w, count, &sums.candidate_square)
        if job.measure_candidate:
            for array in range(3):
                add_dots(job, w, job.columns[array] + start, count,
                         &sums.with_columns[array * width])
            add_dot(w, g0, count, &sums.candidate_with_gradient[0])
            add_dot(w, g1, count, &sums.candidate_with_gradient[1])
        start += count
    job.parts[part] = sums


@cython.final
cdef class Basis:
    def __cinit__(self, Problem problem not None, bint is_wide):
        self.problem, self.width = problem, WIDE if is_wide else NARROW
        self.projection = Projection(self.width)
        self.vectors = Vectors(problem.space.n, 3 * (self.width + 1))

    cdef double* column(self, int array, int j) noexcept nogil:
        """Column j of V, A0 V or A1 V, for `array` = 0, 1 or 2."""
        return self.vectors.at(array * (self.width + 1) + j)

    cdef double* candidate(self) noexcept nogil:
        return self.column(0, self.width)

    cdef double* with_columns(self, int row) noexcept nogil:
        """From the latest pass: V'w, V'A0w, V'A1w, V'g0 or V'g1, for `row` = 0 to 4."""
        return &self.products.with_columns[row * self.width]

    cdef void follow(self, Point* point) noexcept nogil:
        """Make this the iterate, before `restart`. Its vectors must come from a Vectors object."""
        self.point = point

    cdef int restart(self) except -1 nogil:
        """Start again from the evaluated point, with no direction but x itself."""
        cdef int j
        for j in range(3 * (self.width + 1)):
            memset(self.vectors.at(j), 0, self.problem.space.n * sizeof(double))
            self.problem.control.poll()
        self.held, self.candidate_scale, self.candidate_measured = 0, 0, False
        self.projection.clear()
        self.projection.set_values(self.point.q0.value, self.point.q1.value)
        if self.point.square > 0 and self.insert(self.point.x):
            self.projection.place_iterate(sqrt(self.point.square))
        return 0

    cdef void sweep(self, void* context) noexcept nogil:
        cdef Sweep* job = <Sweep*>context
        cdef Products parts[MAX_THREADS]
        cdef double* sums = <double*>&parts[0]
        cdef int count = SCALARS + 5 * self.width, part, i
        job.length, job.stride = (self.vectors.n + 7) // 8 * 8, self.vectors.stride
        job.width, job.parts = self.width, parts
        job.point[0], job.point[1], job.point[2] = self.point.x, self.point.g0, self.point.g1
        for i in range(3):
            job.columns[i] = self.column(i, 0)
        share(sweep_part, job, self.problem.space.threads)
        for part in range(1, self.problem.space.threads):
            for i in range(count):
                sums[i] += (<double*>&parts[part])[i]
        sum_over_ranks(self.problem.space, sums, count)
        self.products, self.candidate_measured = parts[0], job.measure_candidate

    cdef void advance(self, bint measure_candidate) noexcept nogil:
        """Take the projection's step, and make the residual at its weights the next candidate.

        `measure_candidate` saves `admit` a sweep, but is wasted if the residual is preconditioned.
        """
        cdef Sweep job
        memset(&job, 0, sizeof(job))
        job.action, job.weights = ADVANCE, self.projection.weights
        job.measure_candidate = measure_candidate
        # The projection numbers a normalised candidate `held`. Here it comes last, unscaled.
        memcpy(job.step, self.projection.step, self.held * sizeof(double))
        job.step[self.width] = self.candidate_scale * self.projection.step[self.held]
        self.projection.take_step()
        if self.projection.size > self.width:
            job.reflection = self.projection.compress()
        elif self.projection.size > self.held:  # the same update moves w into a column of zeros
            job.reflection.normal[self.width], job.reflection.dual[self.held] = 1, -1
        job.reflection.normal[self.width] *= self.candidate_scale
        self.held, self.candidate_scale = self.projection.size, 0
        self.sweep(&job)
        self.projection.set_slopes(self.with_columns(3), self.with_columns(4))
        self.residual_square = self.products.candidate_square
        self.g1_square = self.products.g1_square

    cdef void refresh_residual(self) noexcept nogil:
        """`advance` by no step."""
        self.projection.clear_step()
        self.advance(False)

    cdef int precondition(self, Matrix P) except -1 nogil:
        P.apply(self.candidate(), self.column(1, self.width), self.problem.pencil.threads)
        copy(self.problem.space, self.column(1, self.width), self.candidate())
        self.candidate_measured = False
        return 0

    cdef int admit(self) except -1 nogil:
        """Orthogonalise and multiply the candidate, and project on it. False if it adds nothing."""
        cdef Sweep job
        cdef double* w = self.candidate()
        cdef const double* overlap = self.with_columns(0)
        cdef int k = self.held, attempt, i, j
        memset(&job, 0, sizeof(job))
        job.action, job.measure_candidate = NOTHING, True
        if not self.candidate_measured:
            self.sweep(&job)
        cdef double square
        cdef double least = max(NEGLIGIBLE ** 2 * self.products.candidate_square, LEAST_SQUARE)
        for attempt in range(ORTHOGONALISATIONS + 1):
            square = self.products.candidate_square
            if attempt == ORTHOGONALISATIONS or not least < square < INFINITY:
                memset(w, 0, self.vectors.n * sizeof(double))
                return False
            if short_dot(self.width, overlap, overlap) <= ORTHOGONAL ** 2 * square:
                break
            job.action = SUBTRACT
            memcpy(job.step, overlap, self.width * sizeof(double))
            self.sweep(&job)

        self.problem.pencil.pair(w, self.column(1, self.width), self.column(2, self.width))
        cdef double scale = 1 / sqrt(self.products.candidate_square)
        cdef double row[ROOM]
        cdef double curvatures[2]
        for i in range(2):
            curvatures[i] = dot(own_slice(self.problem.space), w, self.column(1 + i, self.width))
        sum_over_ranks(self.problem.space, curvatures, 2)
        for i in range(2):
            for j in range(k):
                row[j] = scale * self.with_columns(1 + i)[j]
            row[k] = scale * curvatures[i] * scale
            self.projection.set_row(i, k, row, scale * self.products.candidate_with_gradient[i])
        self.candidate_scale = scale
        return True

    cdef int insert(self, const double* direction) except -1 nogil:
        """`admit` a direction in place of the residual."""
        cdef double size = max_norm(self.problem.space, direction)
        if not DBL_MIN < size < INFINITY:
            return False
        if self.candidate_scale:
            self.refresh_residual()
        combine(self.problem.space, 1 / size, direction, 0, direction, self.candidate())
        self.candidate_measured = False
        return self.admit()

    cdef void expand(self, const double* coefficients, double* out) noexcept nogil:
        """out = V coefficients."""
        cdef double* w = self.candidate()
        cdef int j
        combine(self.problem.space, self.candidate_scale * coefficients[self.held], w, 0, w, out)
        for j in range(self.held):
            combine(self.problem.space, 1, out, coefficients[j], self.column(0, j), out)

    cdef int remultiply(self) except -1 nogil:
        """Replace the recurred products and the projection with fresh ones."""
        cdef double* columns[3][ROOM]
        cdef double scales[ROOM]
        cdef double row[ROOM]
        cdef Space space = self.problem.space
        cdef int i, j, k
        self.problem.evaluate(self.point)
        self.projection.set_values(self.point.q0.value, self.point.q1.value)
        for j in range(self.projection.size):
            scales[j] = 1 if j < self.held else self.candidate_scale
            for i in range(3):
                columns[i][j] = self.column(i, j if j < self.held else self.width)
            self.problem.pencil.pair(columns[0][j], columns[1][j], columns[2][j])
            for i in range(2):
                for k in range(j + 1):
                    row[k] = scales[j] * dot(space, columns[0][k], columns[1 + i][j]) * scales[k]
                self.projection.set_row(i, j, row, scales[j] * dot(
                    space, columns[0][j], self.point.g1 if i else self.point.g0))
        return 0
