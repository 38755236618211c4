"""The subspace iteration. It proves nothing, and so is free to be heuristic.

Each step solves the problem exactly over the iterate, the previous step, the lowest Ritz vector,
its predecessor and the preconditioned residual A(gamma) x + b(gamma), for one pair of products. It
is to this problem what LOBPCG (Knyazev, SIAM J. Sci. Comput. 23, 2001) is to an eigenproblem. A
wide basis also holds the eight steps before.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, fabs, isfinite, sqrt
from libc.stdint cimport PTRDIFF_MAX

from gtrs_ext._core.control cimport Record
from gtrs_ext._core.evidence cimport CURVE
from gtrs_ext._core.tolerances cimport least_testable, rounding_level
from gtrs_ext._factor.schedule cimport DEFINITE, SINGULAR
from gtrs_ext._iterative.problem cimport point_in
from gtrs_ext._linalg.small cimport dot
from gtrs_ext._linalg.vectors cimport Vectors, array_of, copy, vector_entries
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._subspace.certificate cimport is_good_floor
from gtrs_ext._subspace.stalls cimport seems_shared_null
from gtrs_ext._subspace.unbounded cimport may_be_unbounded, projection_error

# The estimated loss |r|^2 / theta, as a share of the gap, at which to try a certificate.
cdef double READY_SHARE = 0.1
# The second Ritz value is far too high, so the second eigenvalue is taken to be this share of it.
# A certificate deflates a theta under that, which then takes the place of theta in the loss.
cdef double ISOLATED = 1.0 / 128
# A certificate is also tried if q0 fell by under this share of the gap in the run's last eighth.
cdef double QUIET_SHARE = 1e-3
# A residual under this times |gamma g1| is only the rounding of g0 + gamma g1.
cdef double LEAST_RESIDUAL = 4 * DBL_EPSILON
# The share of |x|^2 along a null vector from which x counts as running away.
cdef double RUNAWAY_SHARE = 0.9
# A step may be a loss once the recurred value's error exceeds this share of the step's gain.
cdef double DRIFT_SHARE = 0.25
# A factor is out of date once gamma has changed by this share.
cdef double STALE = 0.25
# gamma may lack up to about |r| / |g1|. It is raised by this share of that for a factor.
cdef double LEAD = 0.125
cdef double LEAD_GROWTH = 4  # the share is multiplied by this after each failure
cdef double LONGEST_LEAD = 2  # if this share fails too, the iterate lacks an eigenvector

cdef enum:
    SHORTEST_STRETCH = 4  # iterations over which progress is judged
    SEARCH_STEPS = 10  # for a feasible point: they find curvature far more cheaply than a proof


@cython.final
cdef class Iteration:
    def __cinit__(self, Basis basis not None, Certifier certifier not None,
                  Preconditioning preconditioning not None):
        self.problem, self.control = basis.problem, basis.problem.control
        self.basis, self.projection, self.hard_case = basis, basis.projection, HardCase(basis)
        self.certifier, self.schedule = certifier, certifier.schedule
        self.preconditioning, self.may_run_away, self.lead = preconditioning, True, LEAD
        self.last_step = PTRDIFF_MAX if self.control.limits.maxiter else certifier.step_limit

    cdef int begin(self, list directions, bint from_point) except -1:
        """Start at the basis's evaluated point or at 0; without directions, with the gradients."""
        cdef Problem problem = self.problem
        if not from_point:
            problem.evaluate_origin(self.basis.point)
        self.basis.restart()
        self.fresh_value, self.fresh_terms = self.basis.point.q0.value, self.basis.point.q0.terms
        if not (directions or from_point):
            problem.pencil.tune()  # many products lie ahead
            directions = [problem.q0.b, problem.q1.b]
        for direction in directions:
            self.basis.insert(vector_entries(direction, problem.space.n))
        if self.projection.size == 0:
            problem.pencil.random_vector(problem.scratch.at(0))
            self.basis.insert(problem.scratch.at(0))
        return 0

    cdef int resume(self, const double* direction) except -1 nogil:
        """Go on from the freshly evaluated point, with this direction or else the residual."""
        self.fresh_value, self.fresh_terms = self.basis.point.q0.value, self.basis.point.q0.terms
        self.projection.set_values(self.fresh_value, self.basis.point.q1.value)
        self.basis.refresh_residual()
        if direction != NULL and self.basis.insert(direction):
            return 0
        if direction != NULL:
            self.basis.refresh_residual()
        if self.schedule.ready:
            self.basis.precondition(self.schedule.factor)
        elif self.preconditioning.current is not None:
            self.basis.precondition(self.preconditioning.current)
        self.basis.admit()
        return 0

    cdef void aim_at(self, double gap, Py_ssize_t steps) noexcept nogil:
        """From now on aim at this gap, whatever rounding would allow, for so many more steps."""
        self.fixed_gap, self.last_step = gap, self.steps + steps

    cdef bint tests_to_rounding(self) noexcept nogil:
        return (self.schedule.factor is not None
                and not self.certifier.is_strict(self.projection.weights))

    cdef bint is_out_of_steps(self) noexcept nogil:
        return self.steps >= self.last_step

    cdef int run(self) except -1 nogil:
        """Step until there is a reason to pause. Returns a Pause."""
        cdef Py_ssize_t factored_at = self.steps, stretch_end = self.steps + SHORTEST_STRETCH
        cdef double gain_before = 0, goal
        cdef bint searching, ready, stagnant, exhausted
        self.gain = 0
        while self.solve_projection() != CURVE:
            self.step(not self.schedule.ready and self.preconditioning.current is None)
            searching = not self.projection.weights.of0 and self.steps < SEARCH_STEPS
            stagnant = False
            if self.steps >= stretch_end and not searching:
                stagnant = not self.gain - gain_before > QUIET_SHARE * self.gap
                gain_before = self.gain
                stretch_end = self.steps + max(self.steps // 8, <Py_ssize_t>SHORTEST_STRETCH)
            goal = self.goal()
            ready = not self.basis.residual_square > goal and not searching
            if ready or stagnant or self.is_out_of_steps():
                return CONVERGED
            if self.is_running_away():
                self.may_run_away = False
                return RUNAWAY

            if self.projection.weights.of0:
                self.schedule.observe(self.basis.residual_square, goal, True,
                                      self.needs_test(self.projection.theta))
            if self.schedule.is_due() and self.wants_factor(self.steps - factored_at):
                with gil:
                    if not (self.factorise_if_convex() or self.fixed_gap or self.factorise_ahead()):
                        return CONVERGED  # the certificate factorises, and knows the hard case
                factored_at = self.steps
            if self.schedule.ready:
                self.basis.precondition(self.schedule.factor)
            else:
                if self.steps >= self.preconditioning.next_review:
                    with gil:
                        self.review_preconditioner()
                if self.preconditioning.current is not None:
                    self.basis.precondition(self.preconditioning.current)
            exhausted = not self.basis.admit()
            if exhausted:
                return CONVERGED
        return UNBOUNDED_PROJECTION

    cdef int solve_projection(self) except -1 nogil:
        """Find the next step. Returns the Kind of the projected problem."""
        cdef int kind = self.projection.solve(self.problem.lb, self.problem.ub)
        cdef Weights weights = self.projection.weights
        cdef double noise = least_testable(self.problem.pencil.noise(weights))
        if (kind != CURVE and self.projection.theta <= noise
                and fabs(weights.of1 * self.projection.form(1, self.projection.lowest)) <= noise
                and not self.problem.pencil.floor_of_terms(weights) > noise / 64):
            with gil:
                self.damp()
        return kind

    cdef int damp(self) except -1:
        """Rounding must not move x. Where A(gamma) may be 0 along u, solve again with a shift."""
        cdef Projection projection = self.projection
        cdef Weights weights = projection.weights
        cdef double* u = self.problem.scratch.at(0)
        self.basis.expand(projection.lowest, u)
        cdef double terms = self.certifier.null_space.terms_along(weights, u)
        cdef double slope = 0, length = sqrt(dot(projection.size, projection.position,
                                                 projection.position))
        cdef int i
        if not max(projection.theta, fabs(weights.of1 * projection.form(1, projection.lowest))
                   ) <= least_testable(terms):
            return 0
        for i in range(2):
            slope += (weights.of1 if i else weights.of0) * dot(projection.size, projection.lowest,
                                                               projection.h[i])
        # If nothing but rounding slopes along u, x also loses its part along it.
        projection.solve_damped(self.problem.lb, self.problem.ub, rounding_level(terms),
                                fabs(slope) <= least_testable(terms * length))
        return 0

    cdef bint may_drift(self) noexcept nogil:
        """Whether rounding in the recurred value after the next step may exceed what it gains."""
        cdef const double* x = self.projection.position
        cdef const double* step = self.projection.step
        cdef double square = dot(self.projection.size, x, x) + dot(self.projection.size, step, step)
        return (self.steps > 0 and self.projection.weights.of0 and not self.fixed_gap
                and DBL_EPSILON * self.problem.pencil.noise(Weights(1, 0)) * square
                > max(self.gap, DRIFT_SHARE * self.projection.decrease))

    cdef int keep_iterate(self) except -1:
        """Offer it on fresh products, since later ones may be worse than they seem.

        Under a limit on iterations each is kept, and otherwise one whenever x doubles in length.
        """
        cdef Projection projection = self.projection
        cdef double square = dot(projection.size, projection.position, projection.position)
        cdef double step = dot(projection.size, projection.step, projection.step)
        if not (self.control.limits.maxiter or square + step > 4 * self.kept_square):
            return 0
        cdef Vectors vectors = Vectors(self.problem.space.n, 3)
        cdef Point x = point_in(vectors, 0)
        copy(self.problem.space, self.basis.point.x, x.x)
        if self.problem.move_to_bound(&x, 0):
            self.problem.offer(&x, self.gamma)
        self.kept_square = square
        return 0

    cdef int step(self, bint measure_candidate) except -1 nogil:
        """Take the projection's step, update the gap, and count an iteration."""
        cdef double fun, violation = 0
        cdef Weights weights = self.projection.weights
        cdef bint may_drift = self.may_drift()
        if may_drift:
            with gil:
                self.keep_iterate()
        self.basis.advance(measure_candidate)
        self.steps += 1
        self.gain += self.projection.decrease
        fun = self.projection.q[0]
        if weights.of0:
            self.gamma = weights.of1
            self.gap = self.fixed_gap or max(
                self.problem.asked_gap(fun),
                rounding_level(self.fresh_terms + fabs(fun - self.fresh_value)
                               * max(self.problem.pencil.A0.coarseness,
                                     self.problem.pencil.A1.coarseness)))
            if (self.control.is_watched() and not (self.fixed_gap or may_drift)
                    and fun < self.control.evidence.reading.fun):
                with gil:
                    self.control.evidence.offer(array_of(self.basis.point.x, self.problem.space.n),
                                                fun, self.gamma)
        else:
            violation = self.problem.violation(self.projection.q[1])
            self.gap = violation / 2
        return self.control.end_iteration(Record(
            fun, violation, NAN if violation else self.gamma, sqrt(self.basis.residual_square)))

    cdef double goal(self) noexcept nogil:
        """The |r|^2 at which a certificate is worth trying."""
        cdef double theta = self.hard_case.lifted_theta(self.gap, self.tests_to_rounding())
        cdef Weights weights = self.projection.weights
        if self.may_deflate(theta):
            theta = ISOLATED * self.projection.next_theta
        cdef double rounding = (LEAST_RESIDUAL * weights.of0 * weights.of1) ** 2
        return max(READY_SHARE * self.gap * theta, rounding * self.basis.g1_square)

    cdef bint needs_test(self, double theta) noexcept nogil:
        """Whether the signs of the terms bound the least eigenvalue too far under theta."""
        return not is_good_floor(self.problem.pencil.floor_of_terms(self.projection.weights), theta)

    cdef bint may_deflate(self, double theta) noexcept nogil:
        """Whether a Lanczos test lies ahead, and theta seems far under all other eigenvalues."""
        return (self.certifier.may_deflate and self.projection.weights.of0
                and self.schedule.factor is None and self.preconditioning.current is None
                and 0 < theta < ISOLATED * self.projection.next_theta and self.needs_test(theta))

    cdef void point_out_eigenvector(self, double theta) noexcept nogil:
        """To the next certificate, which expects theta as the least eigenvalue."""
        if self.may_deflate(theta):
            self.basis.expand(self.projection.lowest, self.certifier.direction)
            self.certifier.expect_gap(self.projection.next_theta)

    cdef bint is_running_away(self) noexcept nogil:
        cdef const double* x = self.projection.position
        cdef int size = self.projection.size
        return (self.may_run_away and self.projection.weights.of0
                and seems_shared_null(self.problem, self.projection)
                and dot(size, x, self.projection.lowest) ** 2 > RUNAWAY_SHARE * dot(size, x, x)
                and may_be_unbounded(self.problem))

    cdef bint wants_factor(self, Py_ssize_t age) noexcept nogil:
        """Whether to factorise now, after this many steps with the factor that there is."""
        cdef Weights old = self.schedule.weights, new = self.projection.weights
        if not self.schedule.ready:
            return True
        cdef bint stale = old.of0 != new.of0 or fabs(new.of1 - old.of1) > STALE * fabs(old.of1)
        return age >= self.schedule.steps_per_factorisation() + (1 if stale else SHORTEST_STRETCH)

    cdef int factorise_if_convex(self) except -1:
        """A matrix that is known to be semidefinite needs no search for a shift."""
        cdef Weights weights = self.projection.weights
        if self.schedule.holds(weights) or not self.problem.pencil.is_semidefinite(weights):
            return False
        cdef bint was_singular = (self.schedule.ready and self.schedule.margin == SINGULAR
                                  and self.schedule.weights.of0
                                  and not self.problem.pencil.floor(weights) > 0)
        return ((not was_singular and self.schedule.factorise(weights, DEFINITE))
                or self.schedule.factorise(weights, SINGULAR))

    cdef int factorise_ahead(self) except -1:
        """In an ellipsoid, factorise nearer to the multiplier that the iteration is heading for.

        An unconverged gamma is too low, so that A(gamma) is indefinite or a poor preconditioner.
        """
        cdef Problem problem = self.problem
        cdef Weights weights = self.projection.weights
        cdef double least = problem.pencil.A1.lowest, slack = problem.ub - self.projection.q[1]
        # |g1|^2 will be about this once x is on the bound.
        cdef double slope_square = self.basis.g1_square + max(slack, 0.0) * least
        cdef double doubt = sqrt(self.basis.residual_square / slope_square)
        if not (weights.of0 and weights.of1 >= 0 and least > 0 and isfinite(slack + doubt)):
            return False
        while True:
            weights.of1 = self.gamma + self.lead * doubt
            if self.schedule.holds(weights):
                return False
            if self.schedule.factorise(weights, self.certifier.margin(weights)):
                if weights.of1 > 2 * self.gamma and self.lead <= LEAD:
                    self.lead /= LEAD_GROWTH ** 2  # A0 may be definite, and gamma far under this
                return True
            if self.lead >= LONGEST_LEAD:
                return False
            self.lead = max(LEAD_GROWTH * self.lead, LEAD)

    cdef int review_preconditioner(self) except -1:
        cdef Projection projection = self.projection
        self.preconditioning.review(projection.weights, projection.theta,
                                    projection.form(1, projection.lowest), self.steps)
        return 0

    cdef int step_cautiously(self) except -1 nogil:
        """Step on a projection that is unbounded only within its own rounding error."""
        cdef double shift = projection_error(self.problem, Weights(1, self.gamma))
        if self.projection.solve_damped(self.problem.lb, self.problem.ub, shift,
                                        False) == CURVE:
            self.projection.seek_extreme(isfinite(self.problem.ub))
        self.step(True)
        return self.basis.admit()
