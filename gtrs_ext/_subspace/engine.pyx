"""The default engine for large problems.

Each iteration solves the problem exactly over the iterate, the previous step, the lowest Ritz
vector, its predecessor and the residual A(gamma) x + b(gamma), at the cost of one pair of products.
The iteration proves nothing. When it seems to have converged, `_certificate` either closes the gap
or returns the direction that was missing, and the iteration goes on with that.
"""

cimport cython
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from gtrs_ext._subspace.gltr cimport BallSearch, is_ball
from gtrs_ext._subspace.basis cimport Basis
from gtrs_ext._subspace.certificate cimport CURVATURE, DESCENT, NO_VERDICT, Certifier
from gtrs_ext._core.claims cimport (
    INFEASIBLE, STALLED, UNBOUNDED, allowed_gap, bound_of, least_testable,
)
from gtrs_ext._core.control cimport Control, Record, step_limit
from gtrs_ext._linalg.small cimport dot as short_dot
from gtrs_ext._matrix.matrix cimport Form, Matrix
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._krylov.preconditioners cimport jacobi, vetted
from gtrs_ext._iterative.problem cimport Point, Problem, point_in
from gtrs_ext._subspace.projection cimport Projection
from gtrs_ext._iterative.scaling cimport scaled_problem
from gtrs_ext._subspace.unbounded cimport claim_unbounded, projection_error
from gtrs_ext._linalg.vectors cimport Vectors, array_of, copy, entries, fill_random, vector_entries

from gtrs_ext._core.control import Halt
from gtrs_ext._dense.run import run_dense

# The estimated loss |r|^2 / theta, as a share of the allowed gap, at which to try a certificate.
cdef double READY_SHARE = 0.1
# Or the share of it by which the objective fell over the last eighth of the run.
cdef double QUIET_SHARE = 1e-3
# The share of the allowed gap that moving gamma into the interior may lose.
cdef double INWARD_SHARE = 0.125
# And the most that it may raise the least eigenvalue, relative to the matrix's terms.
cdef double LARGEST_LIFT = 1e-4
# Relative to the matrix's terms, a Rayleigh quotient that the message of a stall takes for 0.
cdef double SEEMS_ZERO = 1e-8

cdef enum:
    FRUITLESS_ATTEMPTS = 10  # failed certificates in a row, with no gain between, before a stall
    ATTEMPTS = 200
    HAND_OVER_SIZE = 2000  # the dense engine decides any problem up to this size within seconds
    SHORTEST_STRETCH = 4  # iterations over which progress is judged
    SEARCH_STEPS = 10  # for a feasible point: they find curvature far more cheaply than a proof
    FIRST_TUNING = 8  # the iteration at which the diagonal preconditioner is first chosen

PROVED_INFEASIBLE = "No point satisfies the constraint: q1 is proved never to reach its bound."
NO_FEASIBLE_POINT = ("No feasible point was found, and none could be ruled out: A1 seems singular, "
                     "or the bound seems to be the extreme value of q1.")
SHARED_NULL = ("No certificate was found: A0 and A1 seem to share a null vector, or to have a "
               "single semidefinite combination, so that no A0 + gamma A1 is definite.")
NOT_DEFINITE = ("No certificate was found: no A0 + gamma A1 near the multiplier is clearly "
                "definite. There may be a single multiplier, or rtol and atol may be too small.")
TOO_SLOW = ("The gap is still open after many times more iterations than variables: the problem is "
            "very ill-conditioned. A preconditioner may help, and a maxiter lets it go on.")
UNRESOLVED = ("No certificate was found: the problem seems too ill-conditioned for the tolerance, "
              "or to have no finite multiplier. A larger rtol or atol, or a preconditioner, "
              "may help.")


@cython.final
cdef class Engine:
    cdef Problem problem
    cdef Control control
    cdef Certifier certifier
    cdef BallSearch ball  # while it runs
    cdef Basis basis  # after that
    cdef Projection projection
    cdef Vectors vectors
    cdef Point point
    cdef bint has_point, own_preconditioner
    cdef int finding  # of the latest certificate
    cdef double gamma
    cdef double gap  # the allowed gap, as last estimated
    cdef double terms0  # at the last fresh point
    cdef double caution  # scales the move of gamma after failures
    cdef Py_ssize_t steps, next_tuning
    cdef double slope  # u'A1u when gamma was last moved

    def __cinit__(self, Problem problem not None):
        self.problem, self.control = problem, problem.control
        self.certifier = Certifier(problem, step_limit(problem.space.n))
        self.vectors = Vectors(problem.space.n, 3)
        self.point = point_in(self.vectors, 0)
        self.caution, self.next_tuning = 1, FIRST_TUNING

    cdef int run(self, x0, Matrix preconditioner) except -1:
        cdef list directions = [] if x0 is None else [x0]
        if self.problem.ub < self.problem.q1.least:
            return self.control.conclude(INFEASIBLE, PROVED_INFEASIBLE)
        if preconditioner is not None:
            self.own_preconditioner = True
            self.certifier.preconditioner = vetted(preconditioner, self.problem.pencil)
        elif x0 is None and is_ball(self.problem) and self.open_with_ball(directions):
            return 0
        self.open_basis(directions)

        cdef double best = INFINITY, merit
        cdef int fruitless = 0, _
        cdef bint bounded
        for _ in range(ATTEMPTS):
            with nogil:
                bounded = self.iterate()
            if not bounded:
                if claim_unbounded(self.basis):
                    return 0
                with nogil:
                    self.step_cautiously()
            elif self.certify():
                return 0
            merit = (self.projection.q[0] if self.projection.weights.of0
                     else self.problem.violation(self.projection.q[1]))
            fruitless += 1
            if bounded and fabs(best - merit) > self.gap:
                fruitless, best, self.caution = 0, merit, 1
            if fruitless == FRUITLESS_ATTEMPTS // 2 and not self.certifier.factor.strict:
                self.certifier.factor.hurry()  # it resolves smaller eigenvalues than Lanczos
            if fruitless >= FRUITLESS_ATTEMPTS or self.is_spent() or not isfinite(merit):
                break
        return self.control.halt(STALLED, self.diagnosis())

    cdef int open_with_ball(self, list directions) except -1:
        """True if that solves the problem. If not, what it found is added to `directions`."""
        cdef Py_ssize_t n = self.problem.space.n
        cdef BallSearch ball = BallSearch(self.problem)
        ball.begin(&self.point)
        self.ball = ball
        with nogil:
            ball.search(&self.point, self.certifier.factor)
            ball.write_point(self.point.x)
        self.ball, self.has_point, self.gamma = None, True, ball.gamma()
        if ball.run.steps == 0:
            return False
        cdef bint converged = ball.converged
        cdef double theta = ball.curvature
        directions.append(array_of(self.point.x, n))
        if converged and self.close_gap(self.gamma, theta):
            return True
        if converged and self.has_direction():
            directions.append(array_of(self.certifier.direction, n))
        ball.run.ritz(False)
        ball.run.expand(self.point.g0)
        directions.append(array_of(self.point.g0, n))
        return False

    cdef int open_basis(self, list directions) except -1:
        """Start from x = 0, with these directions; or without any, with the two gradients."""
        if not directions:  # many products lie ahead
            self.problem.pencil.tune()
        self.basis = Basis(self.problem)
        self.basis.point, self.projection = &self.point, self.basis.projection
        self.has_point = False
        self.basis.restart()
        self.has_point = True
        for direction in directions or (self.problem.q0.b, self.problem.q1.b):
            self.basis.insert(vector_entries(direction, self.problem.space.n))
        if self.projection.size == 0:
            fill_random(self.problem.space, &self.control.random, self.certifier.direction)
            self.basis.insert(self.certifier.direction)
        directions.clear()
        return 0

    cdef int iterate(self) except -1 nogil:
        """Step until a certificate is worth trying. False if the projection is unbounded."""
        cdef Py_ssize_t first = self.steps, stretch_end = self.steps + SHORTEST_STRETCH
        cdef double gain = 0
        cdef bint factored, eager
        while self.projection.solve(self.problem.lb, self.problem.ub, self.damping()) != UNBOUNDED:
            factored = self.certifier.factor.ready
            self.step(not factored and self.certifier.preconditioner is None)
            gain += self.projection.decrease
            eager = self.projection.weights.of0 or self.steps >= SEARCH_STEPS
            if self.is_spent() or (eager and not (
                    self.basis.residual_square > READY_SHARE * self.gap * self.lifted_theta())):
                return True
            if eager and self.steps >= stretch_end:
                if not gain > QUIET_SHARE * self.gap:
                    return True
                gain, stretch_end = 0, self.steps + max(self.steps // 8, SHORTEST_STRETCH)
            if self.certifier.factor.is_due() and (not factored or (
                    self.steps - first >= SHORTEST_STRETCH + self.certifier.factor.cost
                    / (self.certifier.factor.step_work + self.certifier.factor.work))):
                return True
            if self.steps >= self.next_tuning and not factored:
                with gil:
                    self.tune()
            if factored:
                self.basis.precondition(self.certifier.factor)
            elif self.certifier.preconditioner is not None:
                self.basis.precondition(self.certifier.preconditioner)
            if not self.basis.admit():
                return True
        return False

    cdef double damping(self) noexcept nogil:
        """For |Mx - y|^2, keeps x from following rounding errors along the null space of M.

        Far out there the rounding level of q0 would close the gap to its known bound of 0.
        """
        if not isfinite(self.problem.q0.least):
            return 0
        return projection_error(self.problem, Weights(1, 0))

    cdef int step(self, bint measure_guest) except -1 nogil:
        """Take the projection's step, update the allowed gap, and count an iteration."""
        cdef double c0 = self.problem.q0.c, fun, square, violation = 0
        self.basis.advance(measure_guest)
        self.steps += 1
        fun = self.projection.q[0]
        if self.projection.weights.of0:
            self.gamma, square = self.projection.weights.of1, self.projection.form(
                0, self.projection.position)
            self.gap = allowed_gap(self.control.tolerance, fun, c0, max(
                self.terms0, fabs(square) + fabs(fun - c0 - square) + fabs(c0)))
            if self.control.watched:
                with gil:
                    self.control.offer(self.point.x, self.problem.space.n, fun, self.gamma)
        else:
            violation = self.problem.violation(self.projection.q[1])
            self.gap = violation / 2
        return self.control.end_iteration(Record(
            fun, violation, NAN if violation else self.gamma, sqrt(self.basis.residual_square)))

    cdef int step_cautiously(self) except -1 nogil:
        """Step on a projection that is unbounded only within its own rounding error."""
        cdef double shift = projection_error(self.problem, Weights(1, self.gamma))
        if self.projection.solve(self.problem.lb, self.problem.ub, shift) == UNBOUNDED:
            self.projection.weights = Weights(0, 1 if isfinite(self.problem.ub) else -1)
        self.step(True)
        return self.basis.admit()

    cdef int tune(self) except -1:
        self.next_tuning = 2 * self.steps
        if not self.own_preconditioner:
            self.certifier.preconditioner = jacobi(self.problem.pencil, self.projection.weights)
        return 0

    cdef double lifted_theta(self) noexcept nogil:
        """The least eigenvalue at which to certify: the Ritz value, or more in the hard case.

        With u the Ritz vector and s = u'A1u, moving gamma by d lifts the eigenvalue by d s, and
        loses about d (u'g1)^2 / s, plus d times the distance to the bound if x is interior.
        """
        cdef Weights weights = self.projection.weights
        cdef double scale = self.problem.pencil.norm(weights), lift = 0
        cdef double s = self.projection.form(1, self.projection.lowest), slack = 0
        cdef double along = short_dot(self.projection.size, self.projection.lowest,
                                      self.projection.h[1])
        if weights.of0 and s != 0:
            if weights.of1 == 0:
                slack = fabs(self.projection.q[1] - bound_of(s, self.problem.lb, self.problem.ub))
            along = max(along * along, self.basis.g1_square / self.problem.space.n)
            along += slack * fabs(s)
            lift = LARGEST_LIFT * scale
            if INWARD_SHARE * self.gap * s * s < lift * along:
                lift = INWARD_SHARE * self.gap * s * s / along
            lift *= self.caution
            if self.certifier.factor.strict or not self.certifier.factor.worthwhile:
                lift = max(lift, 4 * least_testable(scale))
        return max(self.trusted_theta(), lift)

    cdef double trusted_theta(self) noexcept nogil:
        """The Ritz value, or 0 if it could be rounding error."""
        cdef double noise = least_testable(self.problem.pencil.norm(self.projection.weights)) / 4
        return self.projection.theta if self.projection.theta > noise else 0

    cdef double inward_move(self, double lift, double slope) noexcept nogil:
        """The change in gamma for this lift, shortened while it overshoots a narrow Gamma."""
        cdef Weights weights = self.projection.weights
        cdef double noise = least_testable(self.problem.pencil.norm(weights))
        while self.projection.least_eigenvalue(Weights(1, weights.of1 + lift / slope), NULL) < (
                self.projection.theta + lift / 2 - noise) and lift > noise:
            lift /= 4
        return lift / slope

    cdef int certify(self) except -1:
        """Try to conclude. If that fails, prepare the basis to go on."""
        cdef Weights weights = self.projection.weights
        cdef double theta = self.lifted_theta(), gamma = weights.of1, slope = 0, move
        if theta > self.trusted_theta():
            slope = self.projection.form(1, self.projection.lowest)
            move = self.inward_move(theta - self.trusted_theta(), slope)
            gamma, theta = gamma + move, self.trusted_theta() + move * slope
        if not isfinite(gamma * bound_of(gamma, self.problem.lb, self.problem.ub)):
            gamma = weights.of1 / 2  # no multiplier has the other sign
        self.tune()
        if self.close_gap(gamma, theta) if weights.of0 else self.rule_out(weights, theta):
            return True
        if slope != 0:  # too short a move leaves A(gamma) singular, and too long a one loses much
            too_short = self.finding == CURVATURE and slope * self.slope >= 0
            self.caution = min(2 * self.caution, 4.0) if too_short else self.caution / 4
            self.slope = slope
        if self.finding == CURVATURE:
            self.certifier.sharpness = max(self.certifier.sharpness / 10, 1e-6)
        self.projection.q[0], self.projection.q[1] = self.point.q0, self.point.q1
        with nogil:
            self.basis.stand()
            if not (self.has_direction() and self.basis.insert(self.certifier.direction)):
                self.basis.stand()
                self.basis.admit()
        return False

    cdef int close_gap(self, double gamma, double theta) except -1:
        """Put the iterate on its bound, and try to prove it optimal by the multiplier gamma."""
        cdef bint feasible
        self.finding = NO_VERDICT
        with nogil:
            feasible = self.problem.settle(&self.point, self.gamma)
            self.gap = self.problem.allowed_gap(&self.point)
        self.terms0 = self.point.terms0
        if not feasible:
            return False
        if not self.point.q0 - self.control.lower_bound <= self.gap:
            self.problem.offer(&self.point, self.gamma)
            self.finding = self.certifier.attempt(&self.point, Weights(1, gamma),
                                                  self.point.q0 - 0.99 * self.gap, theta)
            self.control.raise_bound(self.certifier.bound)
        return self.problem.claim_optimal(&self.point, self.gamma)

    cdef int rule_out(self, Weights weights, double theta) except -1:
        """Try to prove that q1 stays on the far side of a bound."""
        self.finding = NO_VERDICT
        with nogil:
            self.problem.evaluate(&self.point)
        if self.problem.is_feasible(&self.point):
            self.problem.offer(&self.point, NAN)
            # At the apex of a cone g1 is 0, and only curvature of the other sign leads inside.
            self.finding = self.certifier.find_curvature(weights, 4 * (SEARCH_STEPS + self.steps))
            return False
        self.finding = self.certifier.attempt(&self.point, weights, self.gap / 16, theta)
        if self.certifier.bound > 0 and self.control.x is None:
            self.control.conclude(INFEASIBLE, PROVED_INFEASIBLE)
            return True
        return False

    cdef bint is_spent(self) noexcept nogil:
        return self.control.maxiter < 0 and self.steps >= self.certifier.step_limit

    cdef bint has_direction(self) noexcept nogil:
        return self.finding == DESCENT or self.finding == CURVATURE

    cdef str diagnosis(self):
        cdef Weights weights = self.projection.weights
        if self.is_spent():
            return TOO_SLOW
        if not weights.of0:
            return NO_FEASIBLE_POINT
        if (self.projection.theta > SEEMS_ZERO * self.problem.pencil.norm(weights)
                or not self.certifier.factor.strict):
            return UNRESOLVED
        cdef double slope = fabs(self.projection.form(1, self.projection.lowest))
        return NOT_DEFINITE if slope > SEEMS_ZERO * self.problem.pencil.A1.norm else SHARED_NULL

    cdef int salvage(self) except -1:
        """After a halt, hand over the iterate if it can be made feasible."""
        if self.ball is not None:
            self.ball.write_point(self.point.x)
            self.has_point, self.gamma = True, self.ball.gamma()
        seen, multiplier = self.control.x, self.control.multiplier
        if self.control.watched:  # what the observer saw was judged by recurred products
            self.control.x, self.control.fun, self.control.multiplier = None, INFINITY, NAN
        if self.has_point and self.problem.settle(&self.point, 0):
            self.problem.offer(&self.point, self.gamma)
        if self.control.watched and seen is not None:
            copy(self.problem.space, entries(seen), self.point.x)
            if self.problem.settle(&self.point, 0):
                self.problem.offer(&self.point, multiplier)
        return 0


def run_subspace(Form q0 not None, Form q1 not None, double lb, double ub, Control control not None,
                 x0=None, Matrix preconditioner=None, bint hand_over=True):
    """Conclude `control`, and return the name of the engine that did.

    The dense engine takes a problem that stalls and is small enough, unless a test forbids it.
    """
    cdef Problem problem = scaled_problem(q0, q1, lb, ub, control, True, preconditioner)
    if preconditioner is not None and control.x_units is not None:
        inverse_units = control.x_units.min() / control.x_units
        preconditioner = preconditioner.rescaled(1, entries(inverse_units))
    cdef Engine engine = Engine(problem)
    try:
        engine.run(control.in_engine_units(x0), preconditioner)
    except Halt:
        if control.limited:  # it came out of a caller's function
            raise
        engine.salvage()
    engine = None
    if control.status != STALLED or not hand_over or problem.space.n > HAND_OVER_SIZE:
        return "subspace"
    run_dense(problem.q0, problem.q1, problem.lb, problem.ub, control)
    return "dense"
