"""The problem restricted to x + span V, for an orthonormal V of a few columns.

It is posed in the step from x, so that the dense engine's errors shrink with the step. Only
coefficients appear here; `basis` holds the long vectors.
"""

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, NAN, copysign, isfinite, sqrt
from libc.string cimport memcpy, memmove, memset

from gtrs_ext._core.evidence cimport CURVE, EMPTY, MINIMUM, NOTHING
from gtrs_ext._core.tolerances cimport default_tolerance
from gtrs_ext._dense.engine cimport (
    DenseOptions, DenseProblem, Coefficients, free_workspace, new_workspace, solve_dense,
)
from gtrs_ext._linalg.small cimport add_multiple, dot, eigh, max_abs, rescale

# What is left of a unit vector after orthogonalisation is rounding error if it is under this.
cdef double DEPENDENT = 1e-14


cdef bint extend(int n, double[ROOM]* kept, int count, const double* candidate,
                 double least) noexcept nogil:
    """Make kept[count] the candidate's part orthogonal to the others, if that exceeds `least`."""
    cdef double* v = kept[count]
    cdef double size = max_abs(n, candidate)
    cdef int j
    if not DBL_MIN < size < INFINITY:
        return False
    rescale(n, 1 / size, candidate, v)
    for j in range(2 * count):  # twice is enough
        add_multiple(n, -dot(n, kept[j % count], v), kept[j % count], v)
    size = sqrt(dot(n, v, v))
    rescale(n, 1 / size, v, v)
    return size > least


cdef inline void reflect(int n, const Reflection* reflection, double* v) noexcept nogil:
    add_multiple(n, -dot(n, reflection.normal, v), reflection.dual, v)


@cython.final
cdef class Projection:
    def __cinit__(self, int width):
        self.width, self.workspace = width, new_workspace(width + 1, False)
        if self.workspace == NULL:
            raise MemoryError()
        self.weights = Weights(1, 0)

    def __dealloc__(self):
        if self.workspace != NULL:
            free_workspace(self.workspace)

    cdef void clear(self) noexcept nogil:
        """No directions. Coefficients beyond `size` are always 0, other than those of H and h."""
        cdef int j
        self.size = 0
        memset(self.steps, 0, sizeof(self.steps))
        for j in range(ROOM):
            self.position[j] = self.step[j] = self.lowest[j] = self.previous[j] = 0

    cdef void clear_step(self) noexcept nogil:
        memset(self.step, 0, sizeof(self.step))

    cdef void set_values(self, double q0, double q1) noexcept nogil:
        self.q[0], self.q[1] = q0, q1

    cdef void set_slopes(self, const double* h0, const double* h1) noexcept nogil:
        """Set both functions' slopes along the lasting directions."""
        memcpy(self.h[0], h0, self.width * sizeof(double))
        memcpy(self.h[1], h1, self.width * sizeof(double))

    cdef void set_row(self, int i, int k, const double* row, double slope) noexcept nogil:
        """Direction k's entries of H_i, up to the diagonal, and of h_i. It may be a new one."""
        cdef int j
        for j in range(k + 1):
            self.H[i][j][k] = self.H[i][k][j] = row[j]
        self.h[i][k], self.size = slope, max(self.size, k + 1)

    cdef void place_iterate(self, double length) noexcept nogil:
        """x is this multiple of the first direction."""
        self.position[0] = length

    cdef void set_multiplier(self, double gamma) noexcept nogil:
        self.weights = Weights(1, gamma)

    cdef void seek_extreme(self, bint lowest) noexcept nogil:
        """Minimise or maximise q1, in search of a feasible point."""
        self.weights = Weights(0, 1 if lowest else -1)

    cdef double form(self, int i, const double* y) noexcept nogil:
        """y'H_i y."""
        cdef double result = 0
        cdef int j
        for j in range(self.size):
            result += y[j] * dot(self.size, self.H[i][j], y)
        return result

    cdef DenseAnswer minimise(self, Weights weights, double shift0, double shift1, double lb,
                              double ub) noexcept nogil:
        """Minimise a combination of q0 and q1, with shift_i I added to H_i. Sets step and ray."""
        cdef int k = self.size, i, j
        cdef double A0[ROOM * ROOM]
        cdef double A1[ROOM * ROOM]
        cdef double b0[ROOM]
        cdef DenseAnswer answer
        cdef DenseOptions options
        cdef DenseProblem problem
        for i in range(k):
            for j in range(k):
                A0[i * k + j] = weights.of0 * self.H[0][i][j] + weights.of1 * self.H[1][i][j]
                A1[i * k + j] = self.H[1][i][j]
            A0[i * k + i] += shift0
            A1[i * k + i] += shift1
            b0[i] = weights.of0 * self.h[0][i] + weights.of1 * self.h[1][i] + self.pull[i]
        answer.findings.kind, answer.has_point, answer.has_direction = NOTHING, False, False
        memset(self.step, 0, sizeof(self.step))
        memset(self.ray, 0, sizeof(self.ray))
        if k > 0 and isfinite(dot(k * k, A0, A1) + dot(k, b0, self.h[1]) + self.q[1]):
            problem.n, problem.diagonal = k, False
            problem.lb, problem.ub = lb - self.q[1], ub - self.q[1]
            problem.q0 = Coefficients(&A0[0], &b0[0], 0)
            problem.q1 = Coefficients(&A1[0], &self.h[1][0], 0)
            options.tolerance, options.certify = default_tolerance(), False
            options.interrupted, options.context = NULL, NULL
            solve_dense(self.workspace, &problem, &options, self.step, self.ray, &answer)
        if not (answer.has_point and isfinite(dot(k, self.step, self.step))):
            memset(self.step, 0, sizeof(self.step))
            answer.has_point = False
        self.has_ray = answer.has_direction
        return answer

    cdef Kind solve(self, double lb, double ub) noexcept nogil:
        """Set the step and the weights: towards the optimum, or else towards feasibility."""
        memcpy(self.previous, self.lowest, sizeof(self.lowest))
        return self.solve_damped(lb, ub, 0, False)

    cdef Kind solve_damped(self, double lb, double ub, double shift, bint shorten) noexcept nogil:
        """`solve` again, with shift |step|^2 added; if `shorten`, with x's part along u in it."""
        cdef double trace = 0
        cdef int j
        if shorten:
            rescale(ROOM, shift * dot(ROOM, self.lowest, self.position), self.lowest, self.pull)
        cdef DenseAnswer answer = self.minimise(Weights(1, 0), shift, 0, lb, ub)
        if answer.findings.kind == EMPTY:
            self.seek_extreme(self.q[1] > ub)
            self.minimise(self.weights, shift, 0, -INFINITY, INFINITY)
        memset(self.pull, 0, sizeof(self.pull))
        if answer.findings.kind == CURVE:
            return CURVE
        if answer.has_point and isfinite(answer.findings.multiplier):
            self.weights = Weights(1, answer.findings.multiplier)
        elif answer.findings.kind != EMPTY:  # the subspace only touches the feasible set
            for j in range(self.size):
                trace += self.H[1][j][j]
            self.seek_extreme(trace >= 0 and isfinite(ub))
        self.decrease = (self.weights.of0 * self.form(0, self.step)
                         + self.weights.of1 * self.form(1, self.step))
        self.theta = self.least_eigenvalue(self.weights, self.lowest)
        return MINIMUM if self.weights.of0 else EMPTY

    cdef bint stays_unbounded(self, double lb, double ub, double shift0,
                              double shift1) noexcept nogil:
        """Whether no error of these sizes in H0 and H1 admits a multiplier of either sign.

        If so, `step` leads to a feasible point, and `ray` from it if `has_ray`.
        """
        cdef Weights objective = Weights(1, 0)
        if isfinite(ub) and self.minimise(objective, shift0, shift1, -INFINITY,
                                          ub).findings.kind != CURVE:
            return False
        if isfinite(lb) and self.minimise(objective, shift0, -shift1, lb,
                                          INFINITY).findings.kind != CURVE:
            return False
        return self.minimise(objective, shift0, 0, lb, ub).findings.kind == CURVE

    cdef double least_eigenvalue(self, Weights weights, double* vector) noexcept nogil:
        """The projected combination's least eigenvalue, or NaN.

        Unless `vector` is NULL, it fills that and sets `next_theta`.
        """
        cdef int k = self.size, i, j
        cdef double M[ROOM * ROOM]
        cdef double values[ROOM]
        cdef double work[2 * ROOM]
        for i in range(k):
            for j in range(k):
                M[i * k + j] = weights.of0 * self.H[0][i][j] + weights.of1 * self.H[1][i][j]
        if not (k > 0 and isfinite(dot(k * k, M, M)) and eigh(k, M, values, work)):
            return NAN
        if vector != NULL:
            memcpy(vector, M, k * sizeof(double))
            self.next_theta = values[1] if k > 1 else 0
        return values[0]

    cdef void take_step(self) noexcept nogil:
        cdef int i
        for i in range(2):
            self.q[i] += 2 * dot(self.size, self.h[i], self.step) + self.form(i, self.step)
        add_multiple(ROOM, 1, self.step, self.position)
        memmove(self.steps[1], self.steps[0], (self.width - NARROW) * sizeof(self.step))
        memcpy(self.steps[0], self.step, sizeof(self.step))

    cdef Reflection compress(self) noexcept nogil:
        """Drop the direction that is orthogonal to x, u, the u before it and the latest steps.

        A Householder reflection makes it the last column. For size == width + 1 only.
        """
        cdef double kept[ROOM][ROOM]
        cdef double unit[ROOM]
        cdef double column[ROOM]
        cdef int n = self.size, last = self.width, count = 0, i, j, k
        cdef Reflection reflection
        count += extend(n, kept, count, self.position, DEPENDENT)
        count += extend(n, kept, count, self.lowest, DEPENDENT)
        count += extend(n, kept, count, self.step, DEPENDENT)
        count += extend(n, kept, count, self.previous, DEPENDENT)
        for j in range(1, last - NARROW + 1):
            count += extend(n, kept, count, self.steps[j], DEPENDENT)
        for j in range(n - 1, -1, -1):  # some axis has a part over 1 / sqrt(n) left
            if count < n:
                memset(unit, 0, sizeof(unit))
                unit[j] = 1
                count += extend(n, kept, count, unit, 0.25)
        memset(&reflection, 0, sizeof(reflection))
        memcpy(reflection.normal, kept[last], n * sizeof(double))
        reflection.normal[last] += copysign(1, reflection.normal[last])
        rescale(n, 2 / dot(n, reflection.normal, reflection.normal), reflection.normal,
                reflection.dual)

        for i in range(2):
            for j in range(n):
                reflect(n, &reflection, self.H[i][j])
            for j in range(last):
                for k in range(n):
                    column[k] = self.H[i][k][j]
                reflect(n, &reflection, column)
                for k in range(j, last):
                    self.H[i][k][j] = column[k]
            for j in range(last):
                for k in range(j):
                    self.H[i][k][j] = self.H[i][j][k]
        reflect(n, &reflection, self.position)
        reflect(n, &reflection, self.lowest)
        for j in range(last - NARROW):
            reflect(n, &reflection, self.steps[j])
            self.steps[j][last] = 0
        self.position[last] = self.lowest[last] = 0
        self.size = last
        return reflection
