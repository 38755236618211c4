"""Proves a lower bound on L = q0 + gamma (q1 - bound), or on +-(q1 - bound), over all of space.

If P^1/2 A P^1/2 has no eigenvalue under mu > 0, then for any z, with r = A z + b,

    min L >= L(z) - r'Pr / mu.

Only this inequality is trusted, and only on fresh products. mu comes from Gershgorin's discs, from
a Cholesky factorisation or from Lanczos, whichever is cheapest; conjugate gradients move z from
the iterate until the loss is small enough. A failure yields the direction that the iterate lacks.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite

from gtrs_ext._core.claims cimport bound_of, least_testable, rounding_level
from gtrs_ext._krylov.lanczos cimport EXPOSED, PROVED, UNDECIDED
from gtrs_ext._krylov.preconditioners cimport noise_scale
from gtrs_ext._iterative.problem cimport point_in
from gtrs_ext._linalg.vectors cimport combine, combine_dot, copy, dot

# With the factor as P the eigenvalues are all 1, but for the rounding of the solves.
cdef double FACTORED_MU = 0.5
# Of the distance from L(z) down to the target, the share that the loss may take.
cdef double USABLE = 0.99
# Conjugate gradients aim this far under the loss that is needed, since fresh products differ.
cdef double OVERSHOOT = 0.5
# mu as a share of an estimate of the least eigenvalue: lower costs conjugate gradient steps, and
# higher costs Lanczos steps.
cdef double MU_SHARE = 0.1

cdef enum:
    REFINEMENTS = 3  # restarts of conjugate gradients from fresh products
    INVERSE_STEPS = 40  # of Lanczos with a factor; after these a better shift gains more
    STRETCH = 8  # the least number of Lanczos steps between two looks at the run


@cython.final
cdef class Certifier:
    def __cinit__(self, Problem problem not None, Py_ssize_t step_limit):
        self.problem, self.factor, self.step_limit = problem, Factor(problem), step_limit
        self.vectors = Vectors(problem.space.n, 5)
        self.residual, self.direction = self.vectors.at(0), self.vectors.at(1)
        self.z = point_in(self.vectors, 2)
        self.sharpness = 0.05

    cdef int attempt(self, Point* x, Weights weights, double target, double estimate) except -1:
        """Try to prove min L >= target from a freshly evaluated x. Returns a Finding.

        `estimate` is the expected least eigenvalue. Whatever the finding, `bound` is proved.
        """
        self.x, self.weights, self.target = x, weights, target
        self.moved, self.bound = False, -INFINITY
        cdef double floor = self.problem.pencil.floor(weights)
        cdef int finding = FACTORISE
        if floor == 0:  # semidefinite, which suffices at a stationary point
            self.measure(None)
            if self.rho == 0 and self.value >= target:
                self.bound = self.value
                return BOUNDED
        if floor > MU_SHARE ** 4 * estimate and floor > 0:
            finding = self.with_known(self.preconditioner, floor, True)
        elif not self.factor.is_due():
            finding = self.with_lanczos(estimate)
        return self.with_factor() if finding == FACTORISE else finding

    cdef int measure(self, Matrix P) except -1 nogil:
        """Set the residual, value and rho at z, from its fresh products."""
        cdef Point* z = &self.z if self.moved else self.x
        cdef double sign = self.weights.of1
        if self.weights.of0:
            self.value = self.problem.lagrangian(z, self.weights.of1)
        else:
            self.problem.sharpen(z)
            self.value = (sign * (z.q1 - bound_of(sign, self.problem.lb, self.problem.ub))
                          - rounding_level(z.terms1))
        self.rho = combine_dot(self.problem.space, self.weights.of0, z.g0, self.weights.of1, z.g1,
                               self.residual, self.residual)
        if P is not None:
            P.apply(self.residual, self.direction, self.problem.pencil.threads)
            self.rho = fabs(dot(self.problem.space, self.residual, self.direction))
        return 0

    cdef int refine(self, Matrix P, double mu, bint euclidean) except -1 nogil:
        """Conjugate gradients on L, until the loss with this mu is small, or L is under the target.

        The loss is r'r / mu if `euclidean`, else r'Pr / mu. BOUNDED means only that z has moved.
        """
        cdef double* r = self.residual
        cdef double* p = self.direction
        cdef double* Ap = self.z.g0
        cdef double* Pr = r if P is None else self.z.g1
        cdef double rho = 0, before, square, curvature, length
        cdef Py_ssize_t step
        if not self.moved:
            copy(self.problem.space, self.x.x, self.z.x)
        square = dot(self.problem.space, r, r)
        for step in range(self.step_limit + 1):
            before, rho = rho, square
            if P is not None:
                P.apply(r, Pr, self.problem.pencil.threads)
                rho = dot(self.problem.space, r, Pr)
            if not self.value > self.target:
                combine(self.problem.space, 1, self.z.x, -1, self.x.x, self.direction)
                return DESCENT
            if (square if euclidean else rho) <= OVERSHOOT * mu * (self.value - self.target):
                break
            if step == self.step_limit or not 0 < rho < INFINITY:
                return NO_VERDICT
            if P is not self.factor and self.factor.is_due():
                return FACTORISE
            combine(self.problem.space, -1, Pr, rho / before if step else 0, p if step else Pr, p)
            self.problem.pencil.apply(self.weights, p, Ap)
            curvature = dot(self.problem.space, p, Ap)
            if not curvature > 0:
                return CURVATURE
            length = rho / curvature
            combine(self.problem.space, 1, self.z.x, length, p, self.z.x)
            square = combine_dot(self.problem.space, 1, r, length, Ap, r, r)
            self.value -= length * rho
        self.moved = True
        self.problem.evaluate(&self.z)
        return BOUNDED

    cdef int with_known(self, Matrix P, double mu, bint euclidean) except -1:
        """Close the gap with a mu that is already proved."""
        cdef int finding = BOUNDED, attempt
        cdef Matrix metric = None if euclidean else P
        with nogil:
            for attempt in range(REFINEMENTS + 1):
                self.measure(metric)
                if isfinite(self.value - self.rho / mu):
                    self.bound = max(self.bound, self.value - self.rho / mu)
                if self.bound >= self.target:
                    break
                finding = self.refine(P, mu, euclidean) if attempt < REFINEMENTS else NO_VERDICT
                if finding != BOUNDED:
                    break
        return finding

    cdef int with_factor(self) except -1:
        """Factorise. If that fails, shift, and find the lowest eigenvector by inverse Lanczos."""
        cdef bint definite
        self.moved = False
        with nogil:
            definite = self.factor.decompose(self.weights, 0)
            if not definite:
                self.factor.decompose_shifted(self.weights)
        if definite:
            return self.with_known(self.factor, FACTORED_MU, False)
        if not self.factor.ready:
            return NO_VERDICT
        cdef Lanczos run = Lanczos(self.problem.pencil, self.factor)
        with nogil:
            run.start_random(self.weights)
            self.converge(run, DBL_EPSILON)
            run.expand(self.direction)
        return CURVATURE

    cdef int with_lanczos(self, double estimate) except -1:
        cdef Matrix P = self.preconditioner
        cdef double scale = noise_scale(self.problem.pencil, self.weights, P)
        cdef double mu, theta, p, noise, least
        cdef int finding, verdict
        self.measure(None)
        if not self.rho <= 2 * MU_SHARE * estimate * (self.value - self.target):
            with nogil:
                finding = self.refine(P, 2 * MU_SHARE * estimate, True)
            if finding != BOUNDED:
                return finding
        self.measure(P)
        if not self.value >= self.target:
            return NO_VERDICT
        mu = self.rho / (USABLE * (self.value - self.target)) if self.rho > 0 else 0
        p = self.problem.control.spend_probability()
        cdef Lanczos run = Lanczos(self.problem.pencil, P)
        with nogil:
            run.start_random(self.weights)
            while True:
                noise = least_testable(max(scale, run.norm))
                mu = max(mu, noise)
                verdict = run.test(mu, p, run.steps + max(run.steps // 8, <Py_ssize_t>STRETCH))
                if verdict == PROVED and mu >= least_testable(run.norm):
                    break
                if verdict == EXPOSED:
                    finding = self.converge(run, noise)
                    theta = run.ritz(False).value
                    if finding == FACTORISE:
                        break
                    least = max(MU_SHARE * estimate if P is None else 0.0, 2 * noise)
                    if not (theta > least and mu > noise):
                        finding = CURVATURE
                        run.expand(self.direction)
                        break
                    mu = min(theta, mu) / 2 * MU_SHARE  # the same run serves a lower mu
                elif verdict == UNDECIDED and (run.steps >= self.step_limit or run.exhausted()):
                    finding = NO_VERDICT
                    break
                if self.factor.is_due():
                    verdict, finding = UNDECIDED, FACTORISE
                    break
        return self.with_known(P, mu, False) if verdict == PROVED else finding

    cdef int find_curvature(self, Weights weights, Py_ssize_t limit) except -1:
        """CURVATURE, with a direction in which the combination is negative; else NO_VERDICT."""
        cdef Lanczos run = Lanczos(self.problem.pencil)
        cdef double noise = least_testable(self.problem.pencil.norm(weights))
        with nogil:
            run.start_random(weights)
            if run.test(-noise, 0.5, limit) != EXPOSED:
                return NO_VERDICT
            run.ritz(False)
            run.expand(self.direction)
        return CURVATURE

    cdef int converge(self, Lanczos run, double noise) except -1 nogil:
        """Step until the lowest Ritz value has settled, and leave its coefficients in the run."""
        cdef double theta = INFINITY, before
        cdef bint inverse = run.preconditioner is self.factor
        cdef Py_ssize_t limit = INVERSE_STEPS if inverse else self.step_limit, _
        while True:
            for _ in range(max(run.steps // 8, <Py_ssize_t>STRETCH // 2)):
                if not run.exhausted():
                    run.step()
            if run.steps == 0:
                return NO_VERDICT
            before, theta = theta, run.ritz(False).value
            if not before - theta > max(self.sharpness * fabs(theta), noise) or run.steps >= limit:
                return CURVATURE
            if not inverse and self.factor.is_due():
                return FACTORISE
