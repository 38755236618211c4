"""Proofs for a combination that is singular, so that no positive mu exists.

If A is semidefinite, a point with A z + b = 0 is a minimiser. A point at which that residual is as
small as rounding is therefore the exact minimiser for data within rounding of the caller's. For
sums of squares |Sz - y|^2 the test is Stewart's, |S'rho| <= 64 eps |S||rho|, whose backward error
is relative to S and not to S'S. Each row is judged by its own size.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memset

from gtrs_ext._core.tolerances cimport least_testable, rounding_level
from gtrs_ext._core.origin cimport faintest_curvature
from gtrs_ext._core.randomness cimport spend_probability
from gtrs_ext._factor.schedule cimport SEMIDEFINITE, SINGULAR
from gtrs_ext._krylov.conjugate cimport ConjugateResiduals
from gtrs_ext._krylov.lanczos cimport PROVED, Lanczos
from gtrs_ext._linalg.vectors cimport (
    Space, Vectors, combine, combine_dot, copy, dot, entries, max_norm, new_array, on_any_rank,
    sum_over_ranks, weighted_square,
)
from gtrs_ext._matrix.matrix cimport diagonal_matrix
from gtrs_ext._matrix.pencil cimport Pencil

from gtrs_ext._matrix.projected import Projected

# An operator's row is taken to be no larger than this times what probes or its diagonal show.
cdef double PROBE_MARGIN = 64
cdef double UNEVEN = 2.0 ** -14  # a probed row under this share of the norm is not so by chance
# The slope that expanded data may leave on the null space, in rounding levels of its terms. A b
# that was computed as M'y carries the rounding of terms that we cannot see.
cdef double EXPANDED_SLOPE = 8
# And, however long x is, at most this share of b in double precision, and this in any.
cdef double UNSEEN_SLOPE = 2.0 ** -33
cdef double LARGEST_UNSEEN_SLOPE = 2.0 ** -13
# The iteration aims at this share of the residual that is needed, since fresh products differ.
cdef double OVERSHOOT = 0.25
# Only a part that was given expanded, with this share of the norm, may absorb an error of eps |A|.
cdef double EXPANDED_SHARE = 1.0 / 16
# The largest ratios of variable scales for these proofs: with a sum of terms, and on a plane.
cdef double SUMMED_SPREAD = 2.0 ** 32, PROJECTED_SPREAD = 2.0 ** 22
# A vector that projection shortens to this share had no part in the null space.
cdef double VANISHED = 2.0 ** -30

cdef enum:
    PROBES = 2
    RESTARTS = 4  # how often the iteration may start from fresh products
    STEPS_BETWEEN_LOOKS = 8  # the function's fall is checked this often


cdef double linear_square(Problem problem, Weights weights, const double* metric) noexcept:
    """b' metric b for the terms of the combination's b that were given expanded."""
    cdef const double* b0 = problem.function0.b
    cdef const double* b1 = problem.function1.b
    cdef double square = 0, entry
    cdef Py_ssize_t i
    for i in range(problem.space.n):
        entry = ((fabs(weights.of0 * b0[i]) if b0 else 0.0)
                 + (fabs(weights.of1 * b1[i]) if b1 else 0.0))
        square += metric[i] * entry * entry
    sum_over_ranks(problem.space, &square, 1)
    return square


cdef double slope_limit(double square, double terms, double misfit, double coarseness) noexcept:
    """The most r' metric r that is small beside b alone; -1 if rounding at x would hide that much.

    `square` and `terms` are those of b and of |A||x| + |b|, in the metric. Far along a null vector
    any slope is within the rounding of |A||x|, so x must earn nothing by being long. Sums of
    squares alone are bounded below, and have no slope to hide.
    """
    if square == 0:
        return INFINITY
    cdef double share = min(UNSEEN_SLOPE * max(1.0, coarseness), LARGEST_UNSEEN_SLOPE)
    cdef double limit = share * share * (square + misfit)
    return limit if DBL_EPSILON ** 2 * terms <= 4 * limit else -1


cdef double null_curvature(Problem problem, Weights weights, bint has_squares) noexcept:
    """In the metric: a residual r counts as a loss of r'r over this.

    For a gap, an error within rounding of the data is forgiven. For infeasibility it is not: any
    singular value over the rounding level might lead to a feasible point.
    """
    cdef double posed = problem.q1.A.coarseness, level = rounding_level(1)
    if weights.of0:
        return INFINITY if has_squares else level
    return ((level * posed) ** 2 if has_squares else faintest_curvature(posed)) / (
        problem.pencil.A1.coarseness)


cdef int may_hide_a_term(Problem problem) except -1:
    """Whether a variable has so small a unit that a heavy term may drown the others in it.

    Their slope along the heavy term's null vector would then pass for rounding in its column.
    """
    units = problem.control.units.x
    if units is None or not problem.has_squares:
        return False
    cdef double spread = units.max() / units.min()
    if isinstance(problem.q0.A, Projected) or isinstance(problem.q1.A, Projected):
        return spread > PROJECTED_SPREAD
    return spread > SUMMED_SPREAD and any(
        [len(q.squares) + (q.rest is not None and q.rest.A.norm > 0) > 1
         for q in (problem.q0, problem.q1)])


cdef int probe_columns(Pencil pencil, Weights weights, seen) except -1:
    """Lower the probed rows of a matrix like M'M to about the squares of M's columns.

    A row shows its column's length times the longest one's, which would let Stewart's test pass
    far more than rounding in a short column. So probe again, in units that even the columns out.
    """
    lengths = np.maximum(seen / pencil.norm(weights), DBL_EPSILON)
    squares, v = np.zeros(len(seen)), new_array(len(seen))
    for _ in range(PROBES):
        pencil.random_vector(entries(v))
        image = pencil.times(weights.of0, weights.of1, v / lengths)
        np.maximum(squares, lengths * np.abs(image), out=squares)
    np.minimum(seen, squares, out=seen)
    return 0


@cython.final
cdef class NullSpace:
    """`metric` is the inverse of the rows' sizes, and `other` any preconditioner at hand."""

    def __cinit__(self, Problem problem not None, Schedule schedule not None,
                  Py_ssize_t step_limit):
        self.problem, self.schedule, self.step_limit = problem, schedule, step_limit

    cdef object row_sizes(self, Weights weights):
        """The terms of each row of the combination, times their coarseness. Empty rows have 0."""
        cdef Pencil pencil = self.problem.pencil
        cdef Py_ssize_t n = pencil.space.n, i
        sizes = new_array(n)
        cdef double* size = entries(sizes)
        cdef Matrix A
        cdef Weights coarse = Weights(weights.of0 * pencil.A0.coarseness,
                                      weights.of1 * pencil.A1.coarseness)
        if pencil.explicit:
            for i in range(n):
                size[i] = pencil.diagonal_terms(coarse, i) + pencil.radius(coarse, i)
            for weight, A in (weights.of0, pencil.A0), (weights.of1, pencil.A1):
                if A.coarseness > 1:  # a row may have cancelled altogether
                    sizes[A.diagonal_entries() == 0] += fabs(weight) * A.coarseness * A.norm
            return sizes
        if self.probed is None:
            probed = [np.zeros(n), np.zeros(n)]
            for _ in range(PROBES):
                pencil.random_vector(size)
                for seen, image in zip(probed, pencil.both_times(sizes)):
                    np.maximum(seen, np.abs(image), out=seen)
            for i, A in enumerate((pencil.A0, pencil.A1)):
                if A.diagonal != NULL and not A.lowest < 0 < A.highest:
                    probed[i] = np.abs(A.diagonal_entries())
                elif A.coarseness > (self.problem.q1 if i else self.problem.q0).A.coarseness:
                    probed[i][:] = A.norm  # its terms cancel, so probes do not show them
                elif A.norm > 0 and (
                        (self.problem.q1 if i else self.problem.q0).squares or on_any_rank(
                            pencil.space, ((0 < probed[i]) & (probed[i] < UNEVEN * A.norm)).any())):
                    probe_columns(pencil, Weights(1 - i, i), probed[i])
            self.probed = probed
        sizes[:] = 0
        for weight, A, seen in zip((weights.of0, weights.of1), (pencil.A0, pencil.A1), self.probed):
            sizes += fabs(weight) * A.coarseness * np.minimum(PROBE_MARGIN * seen, A.norm)
        return sizes

    cdef double terms_along(self, Weights weights, const double* u) except -1:
        """About |u|'|A||u|, and no less."""
        sizes = self.row_sizes(weights)
        return weighted_square(self.problem.space, entries(sizes), u)

    cdef Matrix preconditioner(self, Weights weights, Matrix other, Matrix metric):
        if self.schedule.is_due() and (
                (self.schedule.ready and self.schedule.margin == SINGULAR
                 and self.schedule.weights.of0 == weights.of0
                 and fabs(self.schedule.weights.of1 - weights.of1) <= fabs(weights.of1) / 4)
                or self.schedule.factorise(weights, SINGULAR)):
            return self.schedule.factor
        return metric if other is None else other

    cdef int is_mostly_expanded(self, Weights weights) except -1:
        """Whether the terms that were given expanded may absorb an error of eps in their rows."""
        cdef Pencil pencil = self.problem.pencil
        cdef Matrix A
        cdef double norm = 0
        cdef Py_ssize_t i
        if not self.problem.has_squares:
            return True
        rows = np.zeros(pencil.space.n)
        cdef double* row = entries(rows)
        cdef double weight
        for weight, A in ((weights.of0, self.problem.function0.A),
                          (weights.of1, self.problem.function1.A)):
            norm += 0 if A is None else fabs(weight) * A.norm
            for i in range(0 if A is None else A.n):
                row[i] += fabs(weight) * (A.norm if A.diagonal == NULL else
                                          fabs(A.diagonal[i]) + (A.radius[i] if A.radius else 0))
        if not norm >= EXPANDED_SHARE * pencil.norm(weights):
            return False
        sizes = self.row_sizes(weights) * (pencil.norm(weights) / pencil.noise(weights))
        return not ((0 < rows) & (rows < EXPANDED_SHARE / PROBE_MARGIN * sizes)).any()

    cdef int is_semidefinite(self, Weights weights, Matrix metric) except -1:
        """Test that, to within a rounding level of each row."""
        if not self.is_mostly_expanded(weights):
            return False
        if self.schedule.is_due():
            return self.schedule.factorise(weights, SEMIDEFINITE)
        cdef Lanczos run = Lanczos(self.problem.pencil, metric)
        cdef double p = spend_probability(&self.problem.control.randomness)
        with nogil:
            run.start_random(weights)
            return run.test(-rounding_level(1), p, self.step_limit) == PROVED

    cdef int find_stationary(self, Point* x, Weights weights, double budget, Matrix other,
                             double* d) except -1:
        """Look for a minimiser x + d of the combination. Returns a Stationarity.

        If STATIONARY, the combination is proved never to fall more than `drop` under its value at
        the freshly evaluated x, and that is within the budget.
        """
        cdef Problem problem = self.problem
        cdef Space space = problem.space
        cdef Py_ssize_t n = space.n, step, i
        cdef Vectors vectors = Vectors(n, 2)
        cdef double* r0 = vectors.at(0)
        cdef double* terms = vectors.at(1)
        cdef bint has_squares = ((weights.of0 and problem.q0.squares)
                                 or (weights.of1 and problem.q1.squares))
        # The discs forgive the rounding of M'M, which a sum of squares does not have.
        cdef bint known = problem.pencil.floor(weights) >= 0 or (
            problem.pencil.is_semidefinite(weights) and self.is_mostly_expanded(weights))
        cdef bint stuck = False
        if may_hide_a_term(problem) or not (known or self.is_mostly_expanded(weights)):
            return UNCONVERGED
        combine(space, weights.of0, x.g0, weights.of1, x.g1, r0)
        memset(terms, 0, n * sizeof(double))
        problem.function0.add_slope_terms(weights.of0, x.x, terms, d)
        problem.function1.add_slope_terms(weights.of1, x.x, terms, d)
        sizes = self.row_sizes(weights)
        cdef double* size = entries(sizes)
        cdef Pencil pencil = problem.pencil
        cdef Weights coarse = Weights(weights.of0 * pencil.A0.coarseness,
                                      weights.of1 * pencil.A1.coarseness)
        # A row of S'S shows its column's length times the longest one's. Stewart's test needs the
        # column's own, or the slope that a raw timestamp leaves beside group effects would pass.
        for i in range(n if has_squares and known and pencil.explicit else 0):
            size[i] = min(size[i], PROBE_MARGIN * pencil.diagonal_terms(coarse, i) or size[i])
        cdef double largest = max_norm(space, size) or 1.0
        cdef bint sloped = False
        for i in range(n):
            if size[i] == 0:  # the function is linear in this variable
                sloped |= fabs(r0[i]) > rounding_level(terms[i])
                size[i], r0[i], terms[i] = largest, 0, 0
        if on_any_rank(space, sloped):
            return SLOPED
        cdef Matrix metric = diagonal_matrix(1 / sizes)

        # The goal for r' metric r.
        cdef double level = rounding_level(1), charge = 0, goal, rho = INFINITY, fall = 0
        # Only the precision of the posed data may loosen it, so that in the metric is taken out.
        cdef double misfit = (
            fabs(weights.of0) * x.q0.misfit * problem.q0.A.coarseness ** 2
            / problem.pencil.A0.coarseness
            + fabs(weights.of1) * x.q1.misfit * problem.q1.A.coarseness ** 2
            / problem.pencil.A1.coarseness)
        cdef double coarseness = problem.pencil.noise(weights) / problem.pencil.norm(weights)
        cdef double of_b = linear_square(problem, weights, metric.diagonal)
        cdef double of_x = weighted_square(space, size, x.x)
        # An operator's norm overstates its small rows. The second bound is Cauchy and Schwarz's.
        cdef double of_terms = min(weighted_square(space, metric.diagonal, terms),
                                   2 * (of_x + coarseness * coarseness * of_b))
        goal = min(level * level * (misfit + EXPANDED_SLOPE ** 2 * of_terms),
                   slope_limit(of_b, of_terms, misfit, coarseness))
        if not goal >= 0:
            return SLOPED
        if not known:  # curvature that the test lets through
            charge = least_testable(of_x)
        cdef double curvature = null_curvature(problem, weights, has_squares)
        if curvature < INFINITY:
            goal = min(goal, curvature * (budget - charge))
        if not charge <= budget:
            return UNCONVERGED

        cdef ConjugateResiduals iteration = ConjugateResiduals(
            problem.pencil, weights.of0, weights.of1, self.preconditioner(weights, other, metric))
        cdef double* r = iteration.r
        memset(d, 0, n * sizeof(double))
        copy(space, r0, r)
        for _ in range(RESTARTS):
            rho = weighted_square(space, metric.diagonal, r)
            if rho <= goal or stuck or fall > budget:
                break
            with nogil:
                iteration.restart()
                for step in range(1, self.step_limit + 1):
                    stuck = not iteration.step(d)
                    if stuck or weighted_square(space, metric.diagonal, r) <= OVERSHOOT ** 2 * goal:
                        break
                    if (step % STEPS_BETWEEN_LOOKS == 0
                            and -dot(space, r0, d) - dot(space, r, d) > 2 * budget):
                        break
                else:
                    stuck = True
                problem.pencil.apply(weights, d, r)
                fall = -combine_dot(space, 1, r0, 1, r, r, d) - dot(space, r0, d)
        rho = weighted_square(space, metric.diagonal, r)
        cdef double length = weighted_square(space, size, d)  # A d errs by eps times its root
        self.drop = fall + charge + 2 * DBL_EPSILON * length + rho / curvature
        if fall > budget:
            return FALLS
        if not (sqrt(rho) + DBL_EPSILON * sqrt(length) <= sqrt(goal) and self.drop <= budget):
            return SLOPED if stuck and rho > goal else UNCONVERGED
        return STATIONARY if known or self.is_semidefinite(weights, metric) else UNCONVERGED

    cdef int project(self, Weights weights, Matrix other, double* v, Py_ssize_t limit) except -1:
        """Turn a slope v into a null vector that it has a part along. False if none is found."""
        cdef Problem problem = self.problem
        cdef Space space = problem.space
        cdef Py_ssize_t n = space.n, step = 0
        sizes = self.row_sizes(weights)
        sizes[sizes == 0] = max_norm(space, entries(sizes)) or 1.0
        cdef const double* size = entries(sizes)
        cdef Matrix metric = diagonal_matrix(1 / sizes)
        cdef Matrix P = self.preconditioner(weights, other, metric)
        cdef ConjugateResiduals iteration = ConjugateResiduals(problem.pencil, weights.of0,
                                                               weights.of1, P)
        cdef double* r = iteration.r
        images, scratch = new_array(n), new_array(2 * n)
        cdef double* image = entries(images)
        cdef double curvature, error, length, rho
        copy(space, v, r)
        P.apply(r, v, problem.pencil.threads)
        cdef double shortest = VANISHED ** 2 * weighted_square(space, size, v)
        for _ in range(RESTARTS):  # each solves A e = -A v, from the posed forms' products
            problem.pencil.count()
            problem.function0.curve(v, r, &curvature, &error, entries(scratch))
            problem.function1.curve(v, image, &curvature, &error, entries(scratch))
            combine(space, weights.of0, r, weights.of1, image, r)
            with nogil:
                iteration.restart()
                while step < limit and iteration.step(v):
                    step += 1
                    length = weighted_square(space, size, v)
                    if not length > shortest:
                        return False
                    rho = weighted_square(space, metric.diagonal, r)
                    if rho <= (DBL_EPSILON / 4) ** 2 * length:
                        break
        problem.pencil.apply(weights, v, r)
        length, rho = weighted_square(space, size, v), weighted_square(space, metric.diagonal, r)
        return length > shortest and rho <= rounding_level(1) ** 2 * length
