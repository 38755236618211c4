"""Proves how far L = q0 + gamma q1, or +-q1, can fall under its value at the iterate x.

If P^1/2 A P^1/2 has no eigenvalue under mu > 0, then for any z, with r = A z + b,

    L(x) - min L <= L(x) - L(z) + r'Pr / mu.

Only this inequality is trusted, and only on fresh products. mu is known beforehand, or comes from a
Cholesky factorisation or from Lanczos, whichever is cheapest. Conjugate gradients move z from x
until the loss r'Pr / mu is small enough. They work on z - x, so nothing depends on the origin. A
failure yields the direction that the iterate lacks. `null_space` takes over where A is singular.

Beside a known eigenvector the loss has a sharper bound: see `deflated_loss`.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, sqrt
from libc.string cimport memset

from gtrs_ext._core.tolerances cimport least_testable, rounding_level
from gtrs_ext._core.randomness cimport spend_probability
from gtrs_ext._factor.schedule cimport AS_IT_IS, DEFINITE, SINGULAR
from gtrs_ext._krylov.lanczos cimport EXPOSED, PROVED, UNDECIDED
from gtrs_ext._krylov.preconditioners cimport noise_scale, vetted_factor
from gtrs_ext._krylov.ritz cimport RitzGoal, converge
from gtrs_ext._linalg.vectors cimport Space, combine, combine_dot, copy, dot
from gtrs_ext._matrix.pencil cimport Pencil
from gtrs_ext._subspace.null_space cimport FALLS, SLOPED, STATIONARY

# With the factor as P the eigenvalues are all 1, but for the rounding of the solves.
cdef double FACTORED_MU = 0.5
# The loss may take this share of what is left of the budget at z.
cdef double USABLE = 0.99
# Conjugate gradients aim this far under the loss that is needed, since fresh products differ.
cdef double OVERSHOOT = 0.5
# mu as a share of an estimate of the least eigenvalue: lower costs conjugate gradient steps, and
# higher costs Lanczos steps.
cdef double MU_SHARE = 0.1
# An eigenvalue under this share of the estimate shows that the iterate lacks its eigenvector.
cdef double SURPRISE = 0.01
# The most that a deflated test may ask of the second eigenvalue, as a share of its estimate.
cdef double NEXT_SHARE = 1.0 / 16
# An error under this share of the budget is charged by a crude bound.
cdef double NEGLIGIBLE_SHARE = 0.01
# An earlier factor serves without a test while A(gamma) is at least this share of its matrix.
cdef double LEAST_FACTOR_SHARE = 0.25
# A residual under this times |A||x| is so near to rounding that a semidefinite A is proof enough.
cdef double NEARLY_STATIONARY = 2.0 ** -36
cdef double STRIDE = 1.0 / 8  # the Lanczos run is checked whenever its steps grow by this share

cdef enum:
    RESTARTS = 3  # how often conjugate gradients may restart from fresh products
    INVERSE_STEPS = 40  # Lanczos steps with one factor; after these a better shift gains more
    TEST_STEPS = 16  # that a Lanczos test takes with an earlier factor as P
    SHORTEST_STRIDE = 8


cdef struct Split:  # A and r, along a unit vector u and across it
    double theta  # u'Au
    double coupling  # |Au - theta u|
    double along  # |u'r|
    double length  # |r|


cdef Split less_rounding(Split split, double noise) noexcept:
    return Split(split.theta - noise, split.coupling + noise, split.along, split.length)


cdef double deflated_loss(Split split, double nu, double noise) noexcept:
    """A bound on r'A^-1 r, if A exceeds nu on the complement of u; infinite if none follows.

    For y orthogonal to u, and s = Au - theta u, the curvature along a u + y is at least
    theta a^2 + 2a s'y + nu |y|^2. Eliminating y leaves Temple's bound as the pivot of a.
    """
    split, nu = less_rounding(split, noise), nu - noise
    cdef double pivot = split.theta - split.coupling ** 2 / nu
    if not (nu >= noise and pivot >= noise and pivot > 0):
        return INFINITY
    return split.length ** 2 / nu + (split.along + split.length * split.coupling / nu) ** 2 / pivot


cdef double deflated_floor(Split split, double nu, double noise) noexcept:
    """A bound on the least eigenvalue from the same: the determinant over the trace."""
    split, nu = less_rounding(split, noise), nu - noise
    return (split.theta * nu - split.coupling ** 2) / (split.theta + nu)


cdef Py_ssize_t next_look(Lanczos run) noexcept nogil:
    return run.steps + max(<Py_ssize_t>(STRIDE * run.steps), <Py_ssize_t>SHORTEST_STRIDE)


@cython.final
cdef class Certifier:
    def __cinit__(self, Problem problem not None, Schedule schedule not None,
                  Proofs proofs not None, Py_ssize_t step_limit):
        self.problem, self.schedule, self.proofs = problem, schedule, proofs
        self.step_limit, self.sharpness, self.may_deflate = step_limit, 0.05, True
        self.null_space = NullSpace(problem, schedule, step_limit)
        self.solver = ConjugateGradients(problem.pencil)
        self.direction = self.solver.p

    cdef void expect_gap(self, double next_estimate) noexcept nogil:
        """`direction` holds the lowest eigenvector, roughly, and the next eigenvalue is far off."""
        self.next_estimate = next_estimate

    cdef int attempt(self, Point* x, Weights weights, double budget, double estimate,
                     Matrix preconditioner) except -1:
        """Try to prove L(x) - min L <= budget for a freshly evaluated x. Returns a Finding.

        `estimate` is the expected least eigenvalue, and 0 if A seems singular. Whatever the
        finding, L(x) - min L <= `drop` is proved.
        """
        self.x, self.weights, self.budget, self.preconditioner = x, weights, budget, preconditioner
        cdef double next_estimate = self.next_estimate
        self.moved, self.drop, self.next_estimate = False, INFINITY, 0
        if not budget >= 0:
            return NO_VERDICT
        cdef double floor = self.proofs.floor(weights)
        cdef int finding = FACTORISE
        cdef bint is_stationary
        if floor >= 0:
            self.measure(None)
            if self.rho == 0 or self.rho <= budget * floor:
                self.drop = self.rho / floor if self.rho else 0
                return BOUNDED
            is_stationary = (
                self.rho <= (NEARLY_STATIONARY * self.problem.pencil.norm(weights)) ** 2 * x.square)
            if floor == 0 < estimate and is_stationary:
                if self.with_null_space() == BOUNDED:
                    return BOUNDED
                next_estimate = 0  # `direction` was overwritten
        if estimate == 0 and not floor > DBL_EPSILON * self.problem.pencil.noise(weights):
            finding = self.with_null_space()
            if finding != NO_VERDICT:
                return finding
            finding, estimate = FACTORISE, 4 * least_testable(self.problem.pencil.noise(weights))
        if not self.schedule.is_due():
            if is_good_floor(floor, estimate):
                finding = self.with_known(preconditioner, floor, True, True)
            else:
                finding = self.with_deflation(next_estimate) if next_estimate else NO_VERDICT
                if finding == NO_VERDICT:
                    finding = self.with_lanczos(preconditioner, estimate, True)
        if finding == FACTORISE:
            finding = self.with_factor(floor, estimate)
        if finding != BOUNDED:  # only a new eigenvector is a reason to try that again
            self.may_deflate = finding == CURVATURE
        if finding == CURVATURE:
            self.sharpness = max(self.sharpness / 10, 1e-6)
        return finding

    cdef bint is_strict(self, Weights weights) noexcept nogil:
        """Whether definite must mean by more than rounding.

        Only on a bounded feasible set, with the bound active, can an error of eps in A hide little.
        """
        return not (self.problem.pencil.A1.lowest > 0 and isfinite(self.problem.ub)
                    and weights.of1 != 0 and not self.problem.has_squares)

    cdef Margin margin(self, Weights weights) noexcept nogil:
        """With which a factorisation is a proof."""
        return DEFINITE if self.is_strict(weights) else AS_IT_IS

    cdef int measure(self, Matrix P) except -1:
        """Set the residual, `fall` and `rho` at z, from a fresh product."""
        cdef Space space = self.problem.space
        cdef double* r = self.solver.r
        cdef double* d = self.solver.d
        cdef double* image = self.solver.Ap
        cdef double error = 0, length = 0, noise = self.problem.pencil.noise(self.weights)
        with nogil:
            self.rho = combine_dot(space, self.weights.of0, self.x.g0, self.weights.of1, self.x.g1,
                                   r, r)
            self.fall = 0
            if self.moved:  # L(x) - L(z) = -(r(x) + r(z))'d
                self.problem.pencil.apply(self.weights, d, image)
                length, self.fall = dot(space, d, d), -dot(space, r, d)
                self.rho = combine_dot(space, 1, r, 1, image, r, r)
                self.fall -= dot(space, r, d)
            if P is not None:
                P.apply(r, image, self.problem.pencil.threads)
                self.rho = fabs(dot(space, r, image))
        if length:
            if 2 * DBL_EPSILON * noise * length > NEGLIGIBLE_SHARE * self.budget:
                noise = min(noise, self.null_space.terms_along(self.weights, d) / length)
            self.fall += 2 * DBL_EPSILON * noise * length
            if P is None:  # mu may be far under the error of A d
                error = DBL_EPSILON * noise * sqrt(length)
                self.rho = (sqrt(self.rho) + error) ** 2
        return 0

    cdef int descend(self, Matrix P, double mu, bint euclidean, bint may_factorise) except -1 nogil:
        """Move z until the loss with this mu is small, or L has fallen by the whole budget.

        The loss is r'r / mu if `euclidean`, else r'Pr / mu. BOUNDED means only that z has moved.
        """
        cdef Py_ssize_t _
        if not self.moved:
            memset(self.solver.d, 0, self.problem.space.n * sizeof(double))
        self.moved = True
        self.solver.restart(self.weights, P)
        for _ in range(self.step_limit):
            if not self.fall < self.budget:
                copy(self.problem.space, self.solver.d, self.direction)
                return DESCENT
            if ((self.solver.square if euclidean else self.solver.rho)
                    <= OVERSHOOT * mu * (self.budget - self.fall)):
                return BOUNDED
            if not 0 < self.solver.rho < INFINITY:
                break
            if may_factorise and self.schedule.is_due():
                return FACTORISE
            if not self.solver.step():
                return CURVATURE
            self.fall += self.solver.gain
        return NO_VERDICT

    cdef int with_known(self, Matrix P, double mu, bint euclidean, bint may_factorise) except -1:
        """Meet the budget with a mu that is already proved."""
        cdef int finding = BOUNDED, attempt
        for attempt in range(RESTARTS + 1):
            self.measure(None if euclidean else P)
            if isfinite(self.fall + self.rho / mu):
                self.drop = min(self.drop, max(self.fall + self.rho / mu, 0.0))
            if self.drop <= self.budget:
                return BOUNDED
            if attempt < RESTARTS:
                with nogil:
                    finding = self.descend(P, mu, euclidean, may_factorise)
            if finding != BOUNDED:
                return finding
        return NO_VERDICT

    cdef double share_of_factor(self) noexcept:
        """An s for which A is known to exceed s times the definite matrix that was factorised."""
        cdef Weights old = self.schedule.weights, new = self.weights
        if not (self.schedule.ready and self.schedule.margin in (DEFINITE, self.margin(new))
                and old.of0 == new.of0):
            return 0
        if self.problem.pencil.is_semidefinite(Weights(0, new.of1 - old.of1)):
            return 1
        if 0 < new.of1 / old.of1 < 1 and self.problem.pencil.is_semidefinite(Weights(1, 0)):
            return new.of1 / old.of1
        return 0

    cdef int with_factor(self, double floor, double estimate) except -1:
        """Use the factor that there is, or a new one; failing that, a shifted one."""
        cdef Schedule schedule = self.schedule
        cdef Matrix P
        cdef int finding
        cdef double share = self.share_of_factor(), noise = self.problem.pencil.noise(self.weights)
        self.moved = False
        if share >= LEAST_FACTOR_SHARE and schedule.steps_per_factorisation() > 1:
            return self.with_known(schedule.factor, FACTORED_MU * share, False, False)
        if (schedule.ready and schedule.steps_per_factorisation() > TEST_STEPS
                and estimate > sqrt(DBL_EPSILON) * noise and not schedule.holds(self.weights)):
            P = vetted_factor(schedule.factor, self.problem.pencil)
            if P is not None:
                finding = self.with_lanczos(P, estimate, False)
                if finding != NO_VERDICT:
                    return finding
                self.moved = False
        cdef bint is_semidefinite = self.problem.pencil.is_semidefinite(self.weights)
        if is_semidefinite and schedule.ready and schedule.margin == SINGULAR and floor <= 0:
            finding = self.with_null_space()
            if finding != NO_VERDICT:
                return finding
        if schedule.factorise(self.weights, self.margin(self.weights)):
            return self.with_known(schedule.factor, FACTORED_MU, False, False)
        if is_semidefinite and floor > 0 and schedule.factorise(self.weights, SINGULAR):
            finding = self.with_known(schedule.factor, floor, True, False)
            if finding == BOUNDED or finding == DESCENT:
                return finding
        if is_semidefinite:
            finding = self.with_null_space()
            if finding != NO_VERDICT:
                return finding
        if not schedule.factorise_shifted(self.weights):
            return NO_VERDICT

        # Lanczos with that inverse finds the lowest eigenvector.
        cdef Lanczos run = Lanczos(self.problem.pencil, schedule.factor)
        with nogil:
            run.start_random(self.weights)
            converge(run, False, RitzGoal(DBL_EPSILON, 0, self.sharpness, 0, INFINITY, STRIDE),
                     INVERSE_STEPS)
        if run.steps == 0:
            return NO_VERDICT
        cdef double lowest = run.ritz(False).value * schedule.shift  # about A's eigenvalue
        if lowest > 4 * least_testable(noise):  # the back end failed on a definite matrix
            self.moved, P = False, vetted_factor(schedule.factor, self.problem.pencil)
            return self.with_lanczos(P, estimate, False)
        with nogil:
            run.expand(self.direction)
        return CURVATURE

    cdef int with_deflation(self, double next_estimate) except -1:
        """Test only the complement of u = `direction`. BOUNDED, FACTORISE or NO_VERDICT.

        An eigenvalue just over mu slows a test down, since the run keeps finding it again.
        """
        cdef Pencil pencil = self.problem.pencil
        cdef Space space = pencil.space
        cdef double* u = self.direction
        cdef double* s = self.solver.Ap
        cdef Split split
        cdef double nu, noise = least_testable(pencil.noise(self.weights))
        cdef int verdict = UNDECIDED
        self.measure(None)
        with nogil:
            combine(space, 1 / sqrt(dot(space, u, u)), u, 0, u, u)
            pencil.apply(self.weights, u, s)
            split.theta = dot(space, u, s)
            split.coupling = sqrt(combine_dot(space, 1, s, -split.theta, u, s, s))
            split.along, split.length = fabs(dot(space, u, self.solver.r)), sqrt(self.rho)
        nu = max(split.theta, 2 * noise)
        while not deflated_loss(split, nu, noise) <= USABLE * self.budget:
            nu *= 2
            if not 0 < nu <= NEXT_SHARE * next_estimate:
                return NO_VERDICT
        cdef double p = spend_probability(&self.problem.control.randomness)
        cdef Lanczos run = Lanczos(pencil)
        with nogil:
            run.start_beside(self.weights, u)
            while verdict == UNDECIDED and run.steps < self.step_limit and not run.exhausted():
                if self.schedule.is_due():
                    return FACTORISE
                verdict = run.test(nu, p, next_look(run))
        noise = max(noise, least_testable(run.norm))
        cdef double loss = deflated_loss(split, nu, noise)
        if verdict != PROVED or not loss <= self.budget:
            return NO_VERDICT
        self.proofs.add(self.weights.of1, deflated_floor(split, nu, noise))
        self.drop = loss
        return BOUNDED

    cdef int with_lanczos(self, Matrix P, double estimate, bint may_factorise) except -1:
        cdef double scale = noise_scale(self.problem.pencil, self.weights, P)
        cdef double mu, theta = INFINITY, p, noise, least
        cdef int finding = BOUNDED, verdict
        self.measure(None)
        if not self.rho <= 2 * MU_SHARE * estimate * (self.budget - self.fall):
            with nogil:
                finding = self.descend(P, 2 * MU_SHARE * estimate, True, may_factorise)
            if finding != BOUNDED:
                return finding
        if self.moved or P is not None:
            self.measure(P)
        if not self.fall <= self.budget:
            return NO_VERDICT
        cdef double rho = self.rho, left = USABLE * (self.budget - self.fall)
        mu = rho / left if rho > 0 else 0
        p = spend_probability(&self.problem.control.randomness)
        cdef Lanczos run = Lanczos(self.problem.pencil, P)
        with nogil:
            run.start_random(self.weights)
            while True:
                noise = least_testable(max(scale, run.norm))
                mu = max(mu, noise)
                verdict = run.test(mu, p, next_look(run))
                if verdict == PROVED and mu >= least_testable(run.norm):
                    break
                if verdict == EXPOSED:
                    finding = self.settle_ritz_value(run, noise, may_factorise)
                    if finding == FACTORISE:
                        break
                    theta = run.ritz(False).value
                    least = max(SURPRISE * estimate if P is None else 0.0, 2 * noise)
                    if not (theta > least and mu > noise):
                        break
                    mu = min(theta, mu) / 2 * MU_SHARE  # the same run serves a lower mu
                elif verdict == UNDECIDED and (run.steps >= self.step_limit or run.exhausted()):
                    return NO_VERDICT
                if may_factorise and self.schedule.is_due():
                    return FACTORISE
        if verdict == PROVED:
            if P is None and self.weights.of0:
                self.proofs.add(self.weights.of1, mu)
            if rho <= left * mu * (1 + DBL_EPSILON):
                self.drop = max(self.fall + rho / mu, 0.0)
                return BOUNDED
            return self.with_known(P, mu, False, may_factorise)
        if finding == CURVATURE and fabs(theta) <= 2 * noise:
            finding = self.with_null_space()
            if finding != NO_VERDICT:
                return finding
            finding = CURVATURE
        if finding == CURVATURE:
            with nogil:
                run.expand(self.direction)
        return finding

    cdef int with_null_space(self) except -1:
        cdef int outcome = self.null_space.find_stationary(self.x, self.weights, self.budget,
                                                           self.preconditioner, self.direction)
        if outcome == STATIONARY:
            self.drop = max(self.null_space.drop, 0.0)
            self.problem.control.evidence.findings.may_drift = True
            self.problem.control.evidence.findings.null_level = rounding_level(
                max(self.problem.pencil.A0.coarseness, self.problem.pencil.A1.coarseness))
            return BOUNDED
        return DESCENT if outcome == FALLS else NULL_SLOPE if outcome == SLOPED else NO_VERDICT

    cdef int find_curvature(self, Weights weights, Py_ssize_t limit) except -1:
        """CURVATURE, with a direction in which the combination is negative; else NO_VERDICT."""
        cdef Lanczos run = Lanczos(self.problem.pencil)
        cdef double noise = least_testable(self.problem.pencil.noise(weights))
        with nogil:
            run.start_random(weights)
            if run.test(-noise, 0.5, limit) != EXPOSED:
                return NO_VERDICT
            run.ritz(False)
            run.expand(self.direction)
        return CURVATURE

    cdef int settle_ritz_value(self, Lanczos run, double noise, bint may_factorise) except -1 nogil:
        """Step until the lowest one has settled (CURVATURE), unless a factor falls due first."""
        cdef RitzGoal goal = RitzGoal(noise, 0, self.sharpness, 0, INFINITY, STRIDE)
        while not converge(run, False, goal, min(2 * run.steps + 4 * SHORTEST_STRIDE,
                                                 self.step_limit)):
            if run.steps >= self.step_limit:
                break
            if may_factorise and self.schedule.is_due():
                return FACTORISE
        return CURVATURE
