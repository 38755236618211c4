"""Nesterov's constant step scheme for min_x max_gamma q(gamma, x): the paper's Algorithm 3.

Nesterov, Lectures on Convex Optimization, scheme 2.3.12, with the adaptive restart of O'Donoghue
and Candes. A step is one pair product and two passes over the vectors.
"""

cimport cython
from libc.math cimport sqrt
from libc.string cimport memset

from gtrs_ext._core.control cimport Record
from gtrs_ext._minimax.gradient_mapping cimport Interval, Slopes, best_gamma
from gtrs_ext._iterative.problem cimport Problem
from gtrs_ext._core.simd cimport cloned
from gtrs_ext._core.threads cimport MAX_THREADS, Task, share
from gtrs_ext._linalg.vectors cimport (
    BLOCK, Vectors, add_dot, array_of, combine, copy, part_start, vector_entries,
)


cdef enum:  # the sums of a pass
    Q0, Q1, G0_G1, G1_G1, R_R, R_STEP, SUMS


cdef struct Update:
    Py_ssize_t n
    const double* b0
    const double* b1
    double* x
    double* y
    double* g0
    double* g1
    double gamma
    double L
    double beta
    double sums[MAX_THREADS][SUMS]


cdef cloned slopes_part(void* context, int part, int parts) noexcept nogil:
    """g_i = A_i y + b_i, given the products; q_i(y) - c_i = y'(g_i + b_i); g0'g1 and |g1|^2."""
    cdef Update* job = <Update*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t i, count
    cdef double sums[SUMS]
    cdef double both0[BLOCK]
    cdef double both1[BLOCK]
    cdef const double* b0
    cdef const double* b1
    cdef double* g0
    cdef double* g1
    memset(sums, 0, sizeof(sums))
    while start < end:
        count = min(end - start, <Py_ssize_t>BLOCK)
        b0, b1, g0, g1 = job.b0 + start, job.b1 + start, job.g0 + start, job.g1 + start
        for i in range(count):
            g0[i] += b0[i]
            both0[i] = g0[i] + b0[i]
        for i in range(count):
            g1[i] += b1[i]
            both1[i] = g1[i] + b1[i]
        add_dot(job.y + start, both0, count, &sums[Q0])
        add_dot(job.y + start, both1, count, &sums[Q1])
        add_dot(g0, g1, count, &sums[G0_G1])
        add_dot(g1, g1, count, &sums[G1_G1])
        start += count
    job.sums[part] = sums


cdef cloned move_part(void* context, int part, int parts) noexcept nogil:
    """r = g0 + gamma g1;  step = y - r / L - x;  x += step;  y = x + beta step;  |r|^2, r'step."""
    cdef Update* job = <Update*>context
    cdef Py_ssize_t start = part_start(job.n, part, parts), end = part_start(job.n, part + 1, parts)
    cdef Py_ssize_t i, count
    cdef double gamma = job.gamma, rate = 1 / job.L, beta = job.beta, moved
    cdef double sums[SUMS]
    cdef double r[BLOCK]
    cdef double step[BLOCK]
    cdef const double* g0
    cdef const double* g1
    cdef double* x
    cdef double* y
    memset(sums, 0, sizeof(sums))
    while start < end:
        count = min(end - start, <Py_ssize_t>BLOCK)
        x, y, g0, g1 = job.x + start, job.y + start, job.g0 + start, job.g1 + start
        for i in range(count):
            r[i] = g0[i] + gamma * g1[i]
        for i in range(count):
            moved = y[i] - rate * r[i]
            step[i] = moved - x[i]
            x[i] = moved
            y[i] = moved + beta * step[i]
        add_dot(r, r, count, &sums[R_R])
        add_dot(r, step, count, &sums[R_STEP])
        start += count
    job.sums[part] = sums


@cython.final
cdef class Nesterov:
    """The scheme's state, from x = y = `start`. The interval and L may change between runs."""

    cdef Problem problem
    cdef Vectors vectors
    cdef Update job
    cdef double alpha
    cdef readonly Py_ssize_t streak  # the latest steps that all had the same gamma: an end, or 0

    def __cinit__(self, Problem problem not None, start):
        cdef Py_ssize_t n = problem.space.n
        self.problem, self.vectors, self.alpha = problem, Vectors(n, 4), 1
        self.job.n, self.job.b0, self.job.b1 = n, problem.b0, problem.b1
        self.job.x, self.job.y = self.vectors.at(0), self.vectors.at(1)
        self.job.g0, self.job.g1 = self.vectors.at(2), self.vectors.at(3)
        copy(problem.space, vector_entries(start, n), self.job.x)
        copy(problem.space, self.job.x, self.job.y)

    cdef const double* sweep(self, Task task) noexcept nogil:
        """Run a pass, and add up its parts' sums."""
        cdef int part, which
        share(task, &self.job, self.problem.space.threads)
        for part in range(1, self.problem.space.threads):
            for which in range(<int>SUMS):
                self.job.sums[0][which] += self.job.sums[part][which]
        return self.job.sums[0]

    cdef double step(self, Interval hull) except -1 nogil:
        """Returns |r|^2 at the y that it started from."""
        cdef Update* job = &self.job
        self.problem.pencil.pair(job.y, job.g0, job.g1)
        cdef const double* sums = self.sweep(slopes_part)
        cdef double q0 = sums[Q0] + self.problem.q0.c, q1 = sums[Q1] + self.problem.q1.c
        cdef double gamma = best_gamma(Slopes(q1, sums[G0_G1], sums[G1_G1]), job.L, hull,
                                       Interval(self.problem.lb, self.problem.ub))
        self.streak = self.streak + 1 if gamma == job.gamma else 0
        cdef double square = self.alpha * self.alpha
        cdef double following = (sqrt(square * square + 4 * square) - square) / 2
        job.gamma, job.beta = gamma, self.alpha * (1 - self.alpha) / (square + following)
        self.alpha = following
        sums = self.sweep(move_part)
        if sums[R_STEP] > 0:  # the momentum has carried x uphill
            self.alpha = 1
            copy(self.problem.space, job.x, job.y)
        self.problem.control.end_iteration(
            Record(q0, self.problem.violation(q1), gamma, sqrt(sums[R_R])))
        return sums[R_R]

    def run(self, double lower, double upper, double L, Py_ssize_t count, double target):
        """Take `count` steps with gamma in [lower, upper], or fewer once |r|^2 <= target."""
        self.job.L = L
        with nogil:
            while count > 0 and self.step(Interval(lower, upper)) > target:
                count -= 1

    def shift(self, double alpha, direction):
        """Move both x and y by alpha * direction, which keeps the momentum."""
        cdef const double* d = vector_entries(direction, self.job.n)
        combine(self.problem.space, 1, self.job.x, alpha, d, self.job.x)
        combine(self.problem.space, 1, self.job.y, alpha, d, self.job.y)

    @property
    def x(self):
        return array_of(self.job.x, self.job.n)
