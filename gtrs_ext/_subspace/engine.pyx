"""One run of the default engine for large problems.

It iterates until a certificate is worth trying. That either closes the gap or returns the direction
that was missing, and the iteration goes on with it. If it took the rounding allowance to close the
gap, or the origin is far away, x is then polished.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, sqrt

from gtrs_ext._core.evidence cimport EMPTY, FACTOR_FAILED, NOTHING, OBJECTIVE_SLOPES, Evidence
from gtrs_ext._core.tolerances cimport Tolerance, bound_of, rounding_level
from gtrs_ext._factor.schedule cimport DEFINITE, Schedule
from gtrs_ext._iterative.problem cimport point_in
from gtrs_ext._linalg.products cimport OPAQUE
from gtrs_ext._linalg.small cimport dot as dot_small
from gtrs_ext._linalg.vectors cimport (
    Space, array_of, combine, combine_dot, copy, dot, entries, max_norm, new_array, vector_entries,
    weighted_square,
)
from gtrs_ext._matrix.gram cimport Gram
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Pencil, Weights
from gtrs_ext._subspace.basis cimport Basis
from gtrs_ext._subspace.certificate cimport BOUNDED, CURVATURE, DESCENT, NO_VERDICT, NULL_SLOPE
from gtrs_ext._subspace.hard_case cimport Inward
from gtrs_ext._subspace.iteration cimport CONVERGED, RUNAWAY
from gtrs_ext._subspace.projection cimport Projection
from gtrs_ext._subspace.stalls cimport cause_of_stall, seems_shared_null
from gtrs_ext._subspace.unbounded cimport REPORTED, UNPROVED_SLOPE, find_fall, find_null_ray

# The share of the gap that a certificate may use. The rest covers the rounding of the bound itself.
cdef double CERTIFIED_SHARE = 0.95
# The relative residual under which a start is better than a new Krylov space.
cdef double WARM_RESIDUAL = 1e-3
# x is polished if the gap exceeds this many times what an origin at the centre would have asked.
cdef double DISTANT = 100
# A round of polishing must gain under this share of the one before, or it is following rounding.
cdef double CONTRACTION = 0.25
# A round that multiplies the allowed gap by this follows rounding too: only a longer x does that.
cdef double ALLOWANCE_GROWTH = 16
cdef double SAME = 1e-12  # a step with |step|^2 under this times |x|^2 keeps the same terms
# Relative to the norm, a curvature along x under which most of x may be a null vector.
cdef double FLAT = 1e-3
# The stored entries for each variable from which a product costs many times a sweep of the basis.
cdef double WIDE_WORK = 200

cdef enum:
    SMALLEST_WIDE = 1000  # variables: with fewer, solving the projection is much of a step's cost
    LARGEST_WIDE = 1 << 20  # the further vectors then take 192 MiB
    ATTEMPTS = 200  # the limit on attempts at a certificate
    POLISHING_ROUNDS = 6
    SHORTEST_SEARCH = 40  # steps, of a round of polishing or a search for one direction


cdef bint is_all_but_at(Problem problem, const Point* x, earlier) noexcept:
    """Whether two points are so close that their terms are the same."""
    cdef double* step = problem.scratch.at(0)
    return combine_dot(problem.space, 1, x.x, -1, entries(earlier), step, step) <= SAME * x.square


cdef int may_be_too_long(Engine engine) except -1:
    """Whether the point that closed the gap seems to lie far along a null vector.

    It does if the start did, and then its length earns it an allowance that a short one lacks.
    """
    cdef Problem problem = engine.problem
    cdef Point* x = &engine.point
    cdef Weights weights = Weights(1, engine.gamma)
    cdef Schedule schedule = engine.certifier.schedule
    if engine.certifier.proofs.floor(weights) > 0 or (  # A(gamma) is proved definite
            schedule.ready and schedule.margin == DEFINITE
            and fabs(schedule.weights.of1 - weights.of1) <= fabs(weights.of1)):
        return False
    # x'A_i x = x'(g_i - b_i)
    cdef double curving0 = dot(problem.space, x.x, x.g0) - dot(problem.space, x.x, problem.b0)
    cdef double curving1 = dot(problem.space, x.x, x.g1) - dot(problem.space, x.x, problem.b1)
    return (fabs(curving0) + fabs(weights.of1 * curving1)
            <= FLAT * problem.pencil.norm(weights) * x.square)


cdef bint is_costly(Matrix A) noexcept:
    """An operator, or a heavy sum of squares. Either is apt to have a few large eigenvalues."""
    if isinstance(A, Gram):
        return (<Gram>A).M.layout.kind == OPAQUE or A.work > WIDE_WORK * A.n
    return A.layout.kind == OPAQUE


cdef int needs_wide_basis(Engine engine) except -1:
    """A change of gamma stirs up isolated large eigenvalues, which a narrow basis has forgotten.

    A wide one would collect rounding errors along a null space, so A0 or A1 must be definite.
    Slices stay narrow, so that the sums of a sweep fit in one message.
    """
    cdef Pencil pencil = engine.problem.pencil
    cdef Schedule schedule = engine.certifier.schedule
    if not (SMALLEST_WIDE <= pencil.space.n <= LARGEST_WIDE and pencil.space.ranks == NULL
            and schedule.has_room and schedule.factor is None
            and max(pencil.A0.lowest, pencil.A1.lowest) > 0):
        return False
    return engine.preconditioning.is_callers() or any(
        [is_costly(A) for A in pencil.A0.parts() + pencil.A1.parts()])


@cython.final
cdef class Closed:
    """A point that has closed the gap."""


cdef bint is_within_ball(Problem problem, const double* x) noexcept:
    """Lanczos vectors lose their orthogonality, and a step its length with it."""
    cdef double square = weighted_square(problem.space, problem.pencil.A1.diagonal, x)
    cdef double value = square + 2 * dot(problem.space, problem.b1, x) + problem.q1.c
    cdef double error = rounding_level(square + fabs(problem.q1.c)) / 2
    return problem.lb - error <= value <= problem.ub + error


@cython.final
cdef class Engine:
    def __cinit__(self, Certifier certifier not None, Preconditioning preconditioning not None,
                  int patience):
        self.problem, self.control = certifier.problem, certifier.problem.control
        self.certifier, self.preconditioning, self.patience = certifier, preconditioning, patience
        self.vectors = Vectors(self.problem.space.n, 3)
        self.point = point_in(self.vectors, 0)

    cdef int run(self, x0, Lanczos krylov) except -1:
        """Report, or raise Halt. `krylov` is the run for a ball's Lanczos path, or None."""
        cdef list directions = [] if x0 is None else [x0]
        if self.problem.ub < self.problem.q1.least:
            self.control.evidence.show_empty(None, 1, self.problem.q1.least - self.problem.ub)
            return self.control.report(EMPTY)
        if krylov is not None and (x0 is None or krylov.steps or not self.is_nearly_stationary(x0)):
            self.open_with_ball(krylov, directions)
        if self.closed is None:
            self.open_iteration(directions, False)
            self.search()
        if self.closed is not None and x0 is not None and may_be_too_long(self):
            self.closed = self.iteration = None
            self.control.evidence.forget_point()
            return self.run(None, krylov)
        if self.closed is not None:
            self.polish()
            self.problem.present(self.closed.x, self.closed.reading, self.closed.gamma)
            self.add_mirror()
        return 0

    cdef int is_nearly_stationary(self, x0) except -1:
        cdef Space space = self.problem.space
        cdef Point* x = &self.point
        copy(space, vector_entries(x0, space.n), x.x)
        self.problem.evaluate(x)
        cdef double size = dot(space, x.g0, x.g0), gamma = 0
        if self.problem.violation(x.q1.value) > WARM_RESIDUAL * x.q1.terms:
            return False
        if self.problem.ub - x.q1.value <= WARM_RESIDUAL * x.q1.terms or isfinite(self.problem.lb):
            gamma = -dot(space, x.g0, x.g1) / dot(space, x.g1, x.g1)
        return (combine_dot(space, 1, x.g0, gamma, x.g1, x.g0, x.g0)
                <= WARM_RESIDUAL ** 2 * (size + dot(space, self.problem.b0, self.problem.b0)))

    cdef int open_with_ball(self, Lanczos krylov, list directions) except -1:
        """Unless that closes the gap, what it found is added to `directions`."""
        cdef Py_ssize_t n = self.problem.space.n
        cdef BallSearch ball = BallSearch(self.problem, krylov)
        ball.begin(&self.point)
        self.ball = ball
        with nogil:
            ball.search(&self.point, self.certifier.schedule)
            ball.write_point(self.point.x)
        self.ball, self.has_point, self.gamma = None, True, ball.gamma()
        if krylov.steps == 0:
            return 0
        if ball.converged and self.close_gap(self.gamma, ball.curvature, True):
            return 0
        directions.insert(0, array_of(self.point.x, n))
        if ball.converged and self.direction() != NULL:
            directions.append(array_of(self.direction(), n))
        krylov.ritz(False)
        krylov.expand(self.point.g0)
        directions.append(array_of(self.point.g0, n))
        return 0

    cdef int open_iteration(self, list directions, bint from_point) except -1:
        cdef Basis basis = Basis(self.problem, needs_wide_basis(self))
        basis.follow(&self.point)
        self.iteration = Iteration(basis, self.certifier, self.preconditioning)
        self.has_point = False
        self.iteration.begin(directions, from_point)
        self.has_point = True
        directions.clear()
        return 0

    cdef int search(self) except -1:
        """Iterate and certify, until the gap is closed or something else is proved."""
        cdef Iteration iteration = self.iteration
        cdef Projection projection = iteration.projection
        cdef double best = INFINITY, merit
        cdef int fruitless = 0, pause, _
        cdef bint looked = False
        for _ in range(ATTEMPTS):
            with nogil:
                pause = iteration.run()
            self.gamma = iteration.gamma
            if pause == CONVERGED:
                if self.certify(True):
                    return 0
                if self.finding == NULL_SLOPE and not looked:
                    looked = True
                    if self.look_along_null_space():
                        return 0
            elif pause == RUNAWAY:
                if self.look_along_null_space():
                    return 0
                iteration.basis.admit()
                continue
            elif find_fall(iteration.basis):
                return 0
            else:
                with nogil:
                    iteration.step_cautiously()
            merit = (projection.q[0] if projection.weights.of0
                     else self.problem.violation(projection.q[1]))
            fruitless += 1
            if pause == CONVERGED and fabs(best - merit) > iteration.gap:
                fruitless, best = 0, merit
                iteration.hard_case.forget()
            if fruitless == self.patience // 2 and not self.certifier.is_strict(projection.weights):
                self.certifier.schedule.hurry()  # a factor resolves smaller eigenvalues
            if fruitless >= self.patience or iteration.is_out_of_steps() or not isfinite(merit):
                break
        if (pause != CONVERGED or seems_shared_null(self.problem, projection)) and (
                self.look_along_null_space()):
            return 0
        self.salvage()
        if self.null_slope is not None and self.control.evidence.x is not None:
            self.drop_null_part()
        return self.control.give_up(cause_of_stall(
            self.problem, projection, iteration.is_out_of_steps(),
            self.null_slope is not None or self.finding == NULL_SLOPE,
            self.certifier.is_strict(projection.weights)))

    cdef int look_along_null_space(self) except -1:
        """True if that proves the problem unbounded."""
        direction = new_array(self.problem.space.n)
        cdef int ray = find_null_ray(self.certifier.null_space, self.point.x, self.gamma,
                                     self.preconditioning.current,
                                     SHORTEST_SEARCH + 8 * self.control.nmatvec, direction)
        self.null_slope = direction if ray == UNPROVED_SLOPE else None
        return ray == REPORTED

    cdef int drop_null_part(self) except -1:
        """Remove the best point's part along a null slope that proved nothing but cost digits."""
        cdef Space space = self.problem.space
        cdef const double* x = entries(self.control.evidence.x)
        cdef const double* d = entries(self.null_slope)
        cdef double part = dot(space, x, d) / dot(space, d, d)
        if not isfinite(part):
            return 0
        combine(space, 1, x, -part, d, self.point.x)
        if self.problem.move_to_bound(&self.point, 0):
            self.control.evidence.replace(array_of(self.point.x, space.n), self.point.q0.value,
                                          self.control.evidence.findings.multiplier)
        return 0

    cdef int name_runaway(self) except -1:
        """After a run was cut short: if x has run off along a slope, a second run would too."""
        cdef Space space = self.problem.space
        cdef Evidence found = self.control.evidence
        if (self.null_slope is None or found.x is None or found.findings.kind != NOTHING
                or found.findings.cause != FACTOR_FAILED or self.control.is_halted):
            return 0
        cdef const double* x = entries(found.x)
        cdef const double* d = entries(self.null_slope)
        if dot(space, x, d) ** 2 > (1 - FLAT) * dot(space, x, x) * dot(space, d, d):
            self.drop_null_part()
            self.control.give_up(OBJECTIVE_SLOPES)
        return 0

    cdef int certify(self, bint to_allowance) except -1:
        """Try to close the gap, or to prove infeasibility. If that fails, prepare to go on."""
        cdef Iteration iteration = self.iteration
        cdef Inward move = iteration.hard_case.move_inward(iteration.gap,
                                                           iteration.tests_to_rounding())
        if not self.certifier.schedule.ready:
            iteration.review_preconditioner()
        if iteration.projection.weights.of0:
            if self.close_gap(move.gamma, move.theta, to_allowance):
                return True
        elif self.rule_out(move.theta):
            return True
        iteration.hard_case.learn(move, self.finding == CURVATURE)
        with nogil:
            iteration.resume(self.direction())
        return False

    cdef int close_gap(self, double gamma, double theta, bint to_allowance) except -1:
        """Put the iterate on its bound, and try to prove it optimal by the multiplier gamma."""
        cdef Problem problem = self.problem
        cdef Point* x = &self.point
        cdef double gap, offset
        self.finding = NO_VERDICT
        with nogil:
            if not problem.move_to_bound(x, self.gamma):
                return False
            gap = problem.allowed_gap(x)
        if not to_allowance:
            gap = problem.asked_gap(x.q0.value)
        if not x.q0.value - self.lower_bound() <= gap:
            if to_allowance:
                problem.offer(x, self.gamma)
            offset = problem.lagrangian_offset(x, gamma)
            if self.iteration is not None:
                self.iteration.point_out_eigenvector(theta)
            self.finding = self.certifier.attempt(x, Weights(1, gamma),
                                                  CERTIFIED_SHARE * gap + offset, theta,
                                                  self.preconditioning.current)
            self.control.evidence.raise_bound(x.q0.value + (offset - self.certifier.drop))
        return self.keep_if_closed() and x.q0.value - self.lower_bound() <= gap

    cdef int keep_if_closed(self) except -1:
        cdef Point* x = &self.point
        cdef double allowed = 0 if self.closed is None else self.closed.allowed
        if self.problem.closes_gap(x, self.gamma):
            if 0 < ALLOWANCE_GROWTH * allowed < self.problem.allowed_gap(x):
                return False
            allowed = self.problem.allowed_gap(x)
        elif not (allowed and is_all_but_at(self.problem, x, self.closed.x)
                  and self.problem.is_feasible(x)
                  and fabs(x.q0.value - self.lower_bound()) <= allowed):
            return False  # an operator's allowance is a random estimate, so the earlier one stands
        self.closed = Closed()
        self.closed.x, self.closed.gamma = array_of(x.x, self.problem.space.n), self.gamma
        self.closed.reading, self.closed.allowed = self.problem.reading(x), allowed
        if allowed > self.problem.asked_gap(x.q0.value):
            self.closed.reading.allowance0 = max(self.closed.reading.allowance0, allowed)
        return True

    cdef int rule_out(self, double theta) except -1:
        """Try to prove that q1 stays on the far side of a bound."""
        cdef Problem problem = self.problem
        cdef Point* x = &self.point
        cdef Weights weights = self.iteration.projection.weights
        with nogil:
            problem.evaluate(x)
            problem.tighten_terms(x)
            problem.recompute_q1(x, 0)
        if problem.is_feasible(x):
            problem.offer(x, NAN)
            # At the apex of a cone g1 is 0, and only curvature of the other sign leads inside.
            self.finding = self.certifier.find_curvature(
                weights, SHORTEST_SEARCH + 4 * self.iteration.steps)
            return False
        cdef double excess = (weights.of1 * (x.q1.value - bound_of(weights.of1, problem.lb,
                                                                   problem.ub))
                              - rounding_level(x.q1.noise))
        self.finding = self.certifier.attempt(x, weights, CERTIFIED_SHARE * excess, theta,
                                              self.preconditioning.current)
        if self.finding == BOUNDED and excess > 0 and self.control.evidence.x is None:
            self.control.evidence.show_empty(array_of(x.x, problem.space.n), weights.of1,
                                             excess - self.certifier.drop)
            self.control.evidence.reading.violation = excess
            self.control.report(EMPTY)
            return True
        return False

    cdef double lower_bound(self) noexcept nogil:
        return self.control.evidence.findings.lower_bound

    cdef const double* direction(self) noexcept nogil:
        """What the latest certificate found the iterate to lack, or NULL."""
        if self.finding == DESCENT or self.finding == CURVATURE:
            return self.certifier.direction
        return NULL

    cdef double goal(self) except -1:
        """The gap to polish the point to; or 0 if the one that has been proved will do.

        rtol is relative to q0's value, which a distant origin inflates. The range of q0 between x
        and the centre of the feasible set does not depend on the origin.
        """
        cdef Problem problem = self.problem
        cdef Space space = problem.space
        cdef Point* x = &self.point
        cdef Tolerance tolerance = self.control.tolerance()
        cdef double gap = x.q0.value - self.lower_bound()
        cdef double goal = problem.asked_gap(x.q0.value)
        cdef double curvature0 = 0, curvature1 = problem.pencil.A1.norm, slope, radius, near = goal
        cdef double slack = min(fabs(problem.ub - x.q1.value), fabs(x.q1.value - problem.lb))
        cdef bint is_inflated = not isfinite(problem.q0.least)  # a sum of squares has no origin
        if goal and curvature1 and is_inflated and max_norm(space, problem.b1):
            slope = dot(space, x.g1, x.g1)
            for _ in range(2):  # first by the norms, which cost nothing and give too little
                radius = sqrt(slope / curvature1 + slack) / sqrt(curvature1)
                near = tolerance.atol + tolerance.rtol * radius * (
                    2 * sqrt(dot(space, x.g0, x.g0)) + radius * curvature0)
                if not DISTANT * near < goal or slope == 0 or curvature0:
                    break
                problem.pencil.pair(x.g1, problem.scratch.at(0), problem.scratch.at(1))
                curvature0 = fabs(dot(space, x.g1, problem.scratch.at(0))) / slope
                curvature1 = fabs(dot(space, x.g1, problem.scratch.at(1))) / slope
        if DISTANT * near < goal:
            goal = near
        elif gap <= goal and goal > 0:
            return 0
        return max(goal, DBL_EPSILON * DBL_EPSILON * x.q0.noise)

    cdef int polish(self) except -1:
        """Go on from the point that closed the gap, while fresh residuals lead to gains."""
        cdef double goal = self.goal(), previous_gain = INFINITY, asked
        cdef Py_ssize_t steps = SHORTEST_SEARCH + 2 * self.control.nit
        cdef bint can_close, converged
        if goal == 0:
            return 0
        if self.iteration is None:
            self.open_iteration([], True)
            self.iteration.projection.set_multiplier(self.gamma)
        cdef Iteration iteration = self.iteration
        iteration.resume(NULL)
        for _ in range(POLISHING_ROUNDS):
            iteration.aim_at(goal, steps)
            with nogil:
                if iteration.run() != CONVERGED or not iteration.projection.weights.of0:
                    break
                self.gamma = iteration.gamma
                if not self.problem.move_to_bound(&self.point, self.gamma):
                    break
            # The bound has used up most of the gap, so the rounding of the new value may open it.
            if not (self.keep_if_closed() or self.certify(True)):
                break
            asked = self.problem.asked_gap(self.point.q0.value)
            can_close = (self.point.q0.value - self.lower_bound() > asked
                         and self.problem.lagrangian_offset(&self.point, self.gamma) > -asked / 2
                         and asked > 0)
            converged = iteration.gain <= goal or not iteration.gain <= CONTRACTION * previous_gain
            if not can_close:
                iteration.resume(NULL)
            elif self.certify(False):
                break
            if converged:
                break
            previous_gain, goal = iteration.gain, self.goal() or goal
        return 0

    cdef int add_mirror(self) except -1:
        """In the hard case, the lowest Ritz vector leads from x to a second minimiser."""
        if self.iteration is None or not self.iteration.steps:
            return 0
        cdef Problem problem = self.problem
        cdef Projection projection = self.iteration.projection
        cdef Point* x = &self.point
        cdef double curvature = projection.form(1, projection.lowest)
        cdef double step = -2 * dot_small(projection.size, projection.lowest,
                                          projection.h[1]) / curvature
        if not (SAME * x.square < step * step < x.square / SAME
                and step * step * projection.theta <= self.closed.allowed):
            return 0
        self.iteration.basis.expand(projection.lowest, x.x)
        combine(problem.space, step, x.x, 1, entries(self.closed.x), x.x)
        if problem.move_to_bound(x, self.closed.gamma) and problem.closes_gap(x, self.closed.gamma):
            self.control.evidence.add_other(array_of(x.x, problem.space.n))
            self.control.evidence.other_reading = problem.reading(x)
        return 0

    cdef int salvage(self) except -1:
        """After a halt or a stall, hand over the iterate if it can be made feasible."""
        cdef Problem problem = self.problem
        if self.closed is not None:
            return problem.present(self.closed.x, self.closed.reading, self.closed.gamma)
        if self.ball is not None:
            self.ball.write_point(self.point.x)
            self.has_point, self.gamma = True, self.ball.gamma()
            if (self.ball.solved and self.ball.residual < self.control.sufficient_residual
                    and is_within_ball(problem, self.point.x)):
                # Who asks only for a residual judges x itself, so a product would be wasted.
                self.control.evidence.offer(array_of(self.point.x, problem.space.n), self.ball.fun,
                                            self.gamma)
                return 0
        elif self.iteration is not None and self.iteration.steps:
            self.gamma = self.iteration.gamma
        seen, multiplier = self.control.evidence.x, self.control.evidence.findings.multiplier
        if self.control.is_watched():  # what the observer saw was judged by recurred products
            self.control.evidence.forget_point()
        if self.has_point and problem.move_to_bound(&self.point, 0):
            problem.offer(&self.point, self.gamma)
        if self.control.is_watched() and seen is not None:
            copy(problem.space, entries(seen), self.point.x)
            if problem.move_to_bound(&self.point, 0):
                problem.offer(&self.point, multiplier)
        return 0
