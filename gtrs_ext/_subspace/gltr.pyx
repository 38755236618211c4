"""The subspace engine's opening for a ball or an axis-parallel ellipsoid.

There the Krylov space does not depend on gamma, so a step costs one product with A0 and two short
passes, and the projected problem is tridiagonal (Gould, Lucidi, Roma and Toint, SIAM J. Optim. 9,
1999). It runs while its vectors fit a fixed store and the problem is not nearly hard; the general
iteration takes over whatever is left.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memcpy, memset

from gtrs_ext._core.tolerances cimport rounding_level
from gtrs_ext._core.control cimport Record
from gtrs_ext._krylov.preconditioners cimport jacobi_entry
from gtrs_ext._matrix.matrix cimport Matrix, diagonal_matrix
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._linalg.products cimport DIAGONAL
from gtrs_ext._linalg.vectors cimport array_of, combine, copy, largest
from gtrs_ext._subspace.certificate cimport is_good_floor


cdef enum:
    STORE_ENTRIES = 1 << 25  # the store has this many entries, within these numbers of vectors
    FEWEST_VECTORS = 16  # what the general iteration would take anyway
    MOST_VECTORS = 1024
    NEWTON_STEPS = 50
    STEPS_BEFORE_DIAGONAL = 13  # steps between checks of the diagonal; by then gamma is known
    RATE_STEPS = 4  # over which the rate of convergence is measured
    NEAR_STEPS = 16  # cost less than a change of method

# Newton's method stops at this |y|^2 / radius^2 - 1; `Problem.move_to_bound` removes the rest.
cdef double ON_THE_SPHERE = 8 * DBL_EPSILON
cdef double NEARLY_ON_THE_SPHERE = 1e-9
# The estimated loss, as a share of the allowed gap, at which a certificate is tried: by Gershgorin,
# which is free; and by Lanczos, which needs room between its mu and the least eigenvalue.
cdef double FREE_SHARE = 0.5
cdef double LANCZOS_SHARE = 0.1
# The spread of A1's entries up to which the squares of a Lanczos vector stay in range.
cdef double WIDEST_AXES = 1e30
# The spread of the diagonal from which the general iteration, which scales by it, is faster.
cdef double UNEVEN = 256


cdef bint is_ball(Problem problem) noexcept:
    return (problem.pencil.A1.layout.kind == DIAGONAL and problem.pencil.A1.lowest > 0
            and isfinite(problem.ub)
            and problem.pencil.A1.highest < WIDEST_AXES * problem.pencil.A1.lowest)


cdef Lanczos new_krylov_basis(Pencil pencil, bint has_room):
    """It depends on neither the bounds nor gamma, so that a later run can go on with it."""
    cdef Py_ssize_t n = pencil.space.n
    cdef Matrix A1 = pencil.A1, P = None
    if A1.lowest < A1.highest:
        P = diagonal_matrix(A1.lowest / array_of(A1.diagonal, n))
    cdef Py_ssize_t kept = max(STORE_ENTRIES // n if has_room else 0, FEWEST_VECTORS)
    return Lanczos(pencil, P, min(kept, MOST_VECTORS, 2 * n + 2))


cdef bint has_uneven_diagonal(Pencil pencil, double gamma) noexcept nogil:
    """Whether scaling by the diagonal of A(gamma) would be far better than by that of A1."""
    cdef double least = INFINITY, most = 0, ratio
    cdef Py_ssize_t i
    for i in range(pencil.space.n if pencil.A0.diagonal else 0):
        ratio = jacobi_entry(pencil.A0.diagonal[i] / pencil.A1.diagonal[i], gamma)
        least, most = min(least, ratio if ratio else INFINITY), max(most, ratio)
    return most > UNEVEN * least


@cython.final
cdef class BallSearch:
    """In the step y from the centre: min y'Ty + 2 beta y_0, with q1 = level1 + weight |y|^2."""

    def __cinit__(self, Problem problem not None, Lanczos run not None):
        self.problem, self.weight = problem, problem.pencil.A1.lowest
        self.run, self.table = run, Vectors(run.kept, 3)

    cdef int begin(self, Point* point) except -1:
        """Start Lanczos from q0's gradient at the centre. `point` is scratch."""
        cdef Problem problem = self.problem
        cdef const double* gradient = problem.b0
        cdef Py_ssize_t i
        self.level0, self.level1 = problem.q0.c, problem.q1.c
        if largest(problem.b1, problem.space.n) > 0:
            self.centre = Vectors(problem.space.n, 1)
            for i in range(problem.space.n):
                point.x[i] = self.centre.at(0)[i] = -problem.b1[i] / problem.pencil.A1.diagonal[i]
            problem.evaluate(point)
            problem.recompute_q1(point, INFINITY)
            self.level0, self.level1, gradient = point.q0.value, point.q1.value, point.g0
        if self.run.steps:
            return 0
        copy(problem.space, gradient, self.run.start_vector())
        return self.run.start(Weights(1, 0))

    cdef double gamma(self) noexcept nogil:
        return self.shift / self.weight

    cdef bint stationary(self, double shift, double* square, double* slope) noexcept nogil:
        """Solve (T + shift I) y = -beta e_0 into the table's row 0, by LDL'. False if indefinite.

        Gives |y|^2 and y'(T + shift I)^-1 y.
        """
        cdef const double* alpha = self.run.alpha
        cdef const double* beta = self.run.length
        cdef double* y = self.table.at(0)
        cdef double* inverse = self.table.at(1)  # of the pivots
        cdef Py_ssize_t k = self.run.steps, j
        cdef double pivot = alpha[0] + shift, value = -beta[0], ratio
        for j in range(k):
            if not pivot > 0:
                return False
            inverse[j] = 1 / pivot
            y[j], ratio = value * inverse[j], beta[j + 1] * inverse[j]
            if j + 1 < k:
                pivot, value = alpha[j + 1] + shift - ratio * beta[j + 1], -ratio * value
        for j in range(k - 2, -1, -1):
            y[j] -= beta[j + 1] * inverse[j] * y[j + 1]
        square[0] = slope[0] = value = 0
        for j in range(k):
            value = y[j] - (beta[j] * inverse[j - 1] * value if j else 0.0)
            square[0] += y[j] * y[j]
            slope[0] += value * value * inverse[j]
        return 0 < slope[0] < INFINITY

    cdef bint solve_tridiagonal(self) noexcept nogil:
        """Newton's method on 1 / |y|, which climbs monotonically from a definite shift on the left.

        False if the root is too near the pole to resolve.
        """
        cdef double inner = (self.problem.lb - self.level1) / self.weight
        cdef double outer = (self.problem.ub - self.level1) / self.weight
        cdef double shift = self.shift, square, slope, goal = outer, change, pole
        cdef double miss = INFINITY, before = INFINITY
        cdef Py_ssize_t k = self.run.steps, j, _
        if shift <= 0:
            shift = 0
            if self.stationary(0, &square, &slope) and square <= outer:
                goal = max(inner, square)
        for _ in range(NEWTON_STEPS):
            if not self.stationary(shift, &square, &slope):
                pole = -self.run.ritz(False).value  # and |y| >= beta |u_0| / (shift - pole)
                change = pole + self.run.length[0] * fabs(self.run.coefficients[0]) / sqrt(goal)
                if not (change > shift and self.stationary(change, &square, &slope)):
                    return False
                shift = change
            miss = square / goal - 1
            change = miss / (sqrt(1 + miss) + 1) * square / slope
            if fabs(miss) <= ON_THE_SPHERE or shift + change == shift or (
                    fabs(miss) <= NEARLY_ON_THE_SPHERE and fabs(miss) >= before / 2):
                break
            shift, before = shift + change, fabs(miss)
        if not fabs(miss) <= NEARLY_ON_THE_SPHERE or (shift < 0 and inner <= 0):
            return False
        cdef double* y = self.table.at(2)
        for j in range(k):
            y[j] = self.table.at(0)[j] / sqrt(1 + miss)
        self.solved, self.shift, self.curvature = k, shift, square / slope
        self.fun = self.level0 + self.run.length[0] * y[0] - shift * goal
        self.residual = fabs(self.run.length[k] * y[k - 1])
        return True

    cdef void judge(self, Schedule schedule) noexcept nogil:
        """Set `converged` for the latest solution, and `nearly_converged` from the recent rate."""
        cdef double change = fabs(self.fun - self.level0) + fabs(self.level0), floor = 0
        cdef double gap = max(self.problem.asked_gap(self.fun),
                              rounding_level(change * self.problem.pencil.A0.coarseness))
        if self.run.preconditioner is None:
            floor = self.problem.pencil.floor(Weights(1, self.gamma()))
        if (self.residual ** 2 <= LANCZOS_SHARE * gap * self.curvature
                and not is_good_floor(floor, self.curvature)):
            self.curvature = self.run.ritz(False).value + self.shift
        cdef double goal = gap * (FREE_SHARE * floor if is_good_floor(floor, self.curvature) else
                                  LANCZOS_SHARE * self.curvature)
        self.converged = self.residual ** 2 <= goal
        schedule.observe(self.residual ** 2, goal, False, not is_good_floor(
            self.problem.pencil.floor_of_terms(Weights(1, self.gamma())), self.curvature))
        if self.solved >= self.earlier_steps + RATE_STEPS:
            self.nearly_converged = self.residual ** 2 * (
                self.residual / self.earlier_residual) ** (2.0 * NEAR_STEPS / RATE_STEPS) <= goal
            self.earlier_steps, self.earlier_residual = self.solved, self.residual

    cdef int search(self, Point* point, Schedule schedule) except -1 nogil:
        """Step until a certificate is worth trying, or another method is better."""
        cdef bint needs_step = self.run.steps == 0  # else an earlier run's basis may suffice
        cdef bint store_is_full
        while self.problem.ub > self.level1 and not self.converged:
            if needs_step:
                store_is_full = self.run.steps + 1 == self.run.kept
                if self.run.exhausted() or store_is_full:
                    break
                if not self.nearly_converged and (schedule.is_due() or (
                        self.run.steps % STEPS_BEFORE_DIAGONAL == STEPS_BEFORE_DIAGONAL - 1
                        and has_uneven_diagonal(self.problem.pencil, self.gamma()))):
                    break
                self.run.step()
            needs_step = True
            if self.run.steps > self.solved * 17 // 16 or self.run.exhausted():
                if not self.solve_tridiagonal():
                    break
                self.judge(schedule)
            if self.problem.control.is_watched():
                with gil:
                    self.show(point)
            # The run measures the residual in the metric of its preconditioner.
            self.problem.control.end_iteration(Record(
                self.fun, 0, self.gamma(),
                self.residual * sqrt(self.problem.pencil.A1.highest / self.weight)))
        return 0

    cdef int show(self, Point* point) except -1:
        self.write_point(point.x)
        self.problem.control.evidence.offer(array_of(point.x, self.problem.space.n), self.fun,
                                            self.gamma())
        return 0

    cdef int write_point(self, double* x) except -1 nogil:
        """The solution of the latest tridiagonal problem, or else the centre."""
        memset(self.run.coefficients, 0, self.run.steps * sizeof(double))
        memcpy(self.run.coefficients, self.table.at(2), self.solved * sizeof(double))
        self.run.expand(x)
        if self.centre is not None:
            combine(self.problem.space, 1, x, 1, self.centre.at(0), x)
        return 0
