"""The problem as the iterative engines see it, and the checks that stand behind their claims."""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, copysign, fabs, isfinite, sqrt

from gtrs_ext._core.claims cimport OPTIMAL, allowed_gap, bound_of, is_feasible, rounding_level
from gtrs_ext._matrix.matrix cimport Explicit
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._linalg.products cimport DIAGONAL, OPAQUE
from gtrs_ext._linalg.roots cimport nearest_root
from gtrs_ext._linalg.vectors cimport abs_dot, combine, combine_dot, dot, entries, fill_random


cdef enum:
    SETTLING_STEPS = 4  # each is exact but for rounding, which the next one removes

# The error of a computed q(x), relative to its terms: its long sums are compensated.
cdef double EVALUATION_ERROR = 2 * DBL_EPSILON
# An error under this share of the allowed gap is not worth a product to measure.
cdef double NEGLIGIBLE_SHARE = 0.02
# How many rounding levels q1 must be able to move by: one for the violation, one for its error.
cdef double RESOLVED = 2


cdef Point point_in(Vectors vectors, Py_ssize_t first) noexcept:
    """A point whose x, g0 and g1 are three consecutive vectors, all still to be filled."""
    return Point(vectors.at(first), vectors.at(first + 1), vectors.at(first + 2),
                 NAN, NAN, 0, 0, 0, False)


@cython.final
cdef class Problem:
    """min q0(x) subject to lb <= q1(x) <= ub, in the units of the Control."""

    def __cinit__(self, Form q0 not None, Form q1 not None, double lb, double ub,
                  Control control not None):
        self.q0, self.q1, self.lb, self.ub, self.control = q0, q1, lb, ub, control
        self.pencil = Pencil(q0.A, q1.A, control)
        self.space, self.b0, self.b1 = self.pencil.space, entries(q0.b), entries(q1.b)
        self.scratch = Vectors(self.space.n, 3)

    cdef int evaluate(self, Point* point) except -1 nogil:
        """Everything about point.x, from fresh products."""
        self.pencil.pair(point.x, point.g0, point.g1)
        self.appraise(point)
        return 0

    cdef void appraise(self, Point* point) noexcept nogil:
        """Everything about point.x, given A0 x and A1 x in place of g0 and g1."""
        cdef Space space = self.space
        cdef const double* x = point.x
        point.terms0 = (abs_dot(space, x, point.g0) + 2 * abs_dot(space, x, self.b0)
                        + fabs(self.q0.c))
        point.terms1 = (abs_dot(space, x, point.g1) + 2 * abs_dot(space, x, self.b1)
                        + fabs(self.q1.c))
        point.q0 = (combine_dot(space, 1, point.g0, 1, self.b0, point.g0, x)
                    + dot(space, x, self.b0) + self.q0.c)
        point.q1 = (combine_dot(space, 1, point.g1, 1, self.b1, point.g1, x)
                    + dot(space, x, self.b1) + self.q1.c)
        point.noise1, point.sharp = point.terms1, False

    cdef int sharpen(self, Point* point) except -1 nogil:
        """Replace |x|'|Ax| in the terms by |x|'|A||x|, at about the cost of a product.

        For an operator, by |x|'|A(s x)| with random s near +-1, which is no larger. Signs alone
        would often leave a cancellation among a few large entries intact.
        """
        if point.sharp:
            return 0
        cdef Space space = self.space
        cdef const double* x = point.x
        cdef double* shaken = self.scratch.at(0)
        cdef double square0 = 0, square1 = 0
        cdef Py_ssize_t i
        if not self.pencil.explicit:
            fill_random(space, &self.control.random, shaken)
            for i in range(space.n):
                shaken[i] = x[i] * (copysign(1, shaken[i]) - shaken[i] / 4)
            self.pencil.pair(shaken, self.scratch.at(1), self.scratch.at(2))
            square0 = abs_dot(space, x, self.scratch.at(1))
            square1 = abs_dot(space, x, self.scratch.at(2))
        if self.pencil.A0.layout.kind != OPAQUE:
            square0 = (<Explicit>self.pencil.A0).magnitude(x)
        if self.pencil.A1.layout.kind != OPAQUE and self.pencil.A1.layout.kind != DIAGONAL:
            square1 = (<Explicit>self.pencil.A1).magnitude(x)
        point.terms0 = max(point.terms0, square0 + 2 * abs_dot(space, x, self.b0) + fabs(self.q0.c))
        point.terms1 = max(point.terms1, square1 + 2 * abs_dot(space, x, self.b1) + fabs(self.q1.c))
        point.noise1, point.sharp = point.terms1, True
        return 0

    cdef double crude_error(self, const Point* point, double gamma) noexcept nogil:
        """A bound on the error in q0 + gamma q1 that needs only the matrices' norms."""
        return EVALUATION_ERROR * (
            point.terms0 + fabs(gamma) * point.terms1
            + self.pencil.norm(Weights(1, gamma)) * dot(self.space, point.x, point.x))

    cdef double gap_so_far(self, const Point* point) noexcept nogil:
        """The allowed gap by the terms as they are known."""
        return allowed_gap(self.control.tolerance, point.q0, self.q0.c, point.terms0)

    cdef int refine(self, Point* point, double gamma) except -1 nogil:
        """Where gamma makes the rounding in q1 matter, measure it, and reduce it if that can be.

        It may change g1, so a residual for a bound must be formed afterwards.
        """
        cdef const double* x = point.x
        cdef double linear, square
        if self.crude_error(point, gamma) <= NEGLIGIBLE_SHARE * self.gap_so_far(point):
            return 0
        self.sharpen(point)
        if not fabs(gamma) * rounding_level(point.noise1) > self.gap_so_far(point):
            return 0
        if self.pencil.A1.layout.kind != OPAQUE:  # x itself is still rounded
            point.q1 = (<Explicit>self.pencil.A1).precise_value(x, self.b1, self.q1.c, point.g1)
            point.noise1 = abs_dot(self.space, x, point.g1) + fabs(point.q1)
        elif self.q1.least == 0:  # x'(M'(Mx)) errs by |Mx| times the error in Mx
            linear = 2 * abs_dot(self.space, x, self.b1) + fabs(self.q1.c)
            square = abs_dot(self.space, x, point.g1) + linear
            point.noise1 = min(point.noise1, square + 2 * sqrt(square * point.terms1))
        point.noise1 = max(point.noise1, DBL_EPSILON * self.space.n * point.terms1)
        return 0

    cdef double violation(self, double q1) noexcept nogil:
        return max(self.lb - q1, q1 - self.ub, 0.0)

    cdef int is_feasible(self, Point* point) except -1 nogil:  # no-cython-lint
        if not (isfinite(point.q0) and isfinite(point.q1)):
            return False
        if not is_feasible(point.q1, self.lb, self.ub, point.terms1):
            self.sharpen(point)
        return is_feasible(point.q1, self.lb, self.ub, point.terms1) and self.is_resolved(point)

    cdef int is_resolved(self, Point* point) except -1 nogil:
        """Whether a truly feasible point is near. Far along A1's null space, rounding hides all.

        Either q1 is inside its bounds by more than the rounding at x, there or at the origin; or it
        moves by more along g1.
        """
        cdef double margin = min(point.q1 - self.lb, self.ub - point.q1)
        cdef double room = max(margin, min(self.q1.c - self.lb, self.ub - self.q1.c))
        cdef double slope = dot(self.space, point.g1, point.g1), curvature = self.pencil.A1.norm
        cdef double level = rounding_level(
            point.terms1 + curvature * dot(self.space, point.x, point.x))
        if room > level or slope > RESOLVED * level * curvature:
            return True
        self.sharpen(point)
        if self.pencil.A1.layout.kind != OPAQUE:  # an operator's terms are only estimated
            level = rounding_level(point.noise1)
        if room > level or (margin >= 0 and point.terms1 == fabs(self.q1.c)):
            return True
        self.pencil.apply(Weights(0, 1), point.g1, self.scratch.at(0))
        curvature = fabs(dot(self.space, point.g1, self.scratch.at(0))) / slope
        return slope > RESOLVED * level * max(curvature, DBL_EPSILON * self.pencil.A1.norm)

    cdef int settle(self, Point* point, double gamma) except -1 nogil:
        """Evaluate afresh, and move along g1 onto gamma's bound, or into the feasible set for 0.

        Returns whether the point ends feasible.
        """
        cdef double miss, target, t
        cdef double* curved = self.scratch.at(0)
        cdef int attempt
        for attempt in range(SETTLING_STEPS):
            self.evaluate(point)
            self.refine(point, gamma)
            target = bound_of(gamma, self.lb, self.ub)
            if gamma == 0:
                target = min(max(point.q1, self.lb), self.ub)
            miss = point.q1 - target
            if not fabs(miss) > rounding_level(point.noise1) / 4 or attempt == SETTLING_STEPS - 1:
                break
            if attempt > 0:  # what is left may be the rounding of terms that cancel
                self.sharpen(point)
                if fabs(miss) <= rounding_level(point.noise1) / 4:
                    break
            self.pencil.apply(Weights(0, 1), point.g1, curved)
            t = nearest_root(dot(self.space, point.g1, curved),
                             dot(self.space, point.g1, point.g1), miss)
            if not isfinite(t):
                break
            combine(self.space, 1, point.x, t, point.g1, point.x)
        return self.is_feasible(point)

    cdef double allowed_gap(self, Point* point) except -1 nogil:  # no-cython-lint
        """The gap that counts as closed at an evaluated point."""
        cdef double gap = self.gap_so_far(point)
        if not point.sharp and gap < 2 * rounding_level(
                point.terms0 + self.pencil.A0.norm * dot(self.space, point.x, point.x)):
            self.sharpen(point)
            gap = self.gap_so_far(point)
        return gap if gap >= 0 else 0

    cdef double lagrangian(self, Point* point, double gamma) except? -1 nogil:
        """q0 + gamma (q1 - bound), less its rounding error: a bound may serve at another point."""
        cdef double bound = bound_of(gamma, self.lb, self.ub)
        if not isfinite(bound):
            return -INFINITY
        cdef double error = self.crude_error(point, gamma)
        if not error <= NEGLIGIBLE_SHARE * self.gap_so_far(point):
            self.refine(point, gamma)
            error = EVALUATION_ERROR * (point.terms0 + fabs(gamma) * point.noise1)
        return point.q0 + gamma * (point.q1 - bound) - error

    cdef int offer(self, const Point* point, double gamma) except -1:
        return self.control.offer(point.x, self.space.n, point.q0, gamma)

    cdef int claim_optimal(self, Point* point, double gamma) except -1:
        """Conclude if this freshly evaluated point is feasible and closes the gap. Else 0.

        A point that undercuts the bound owes its value to the violation that rounding allows.
        """
        if not (self.is_feasible(point)
                and fabs(point.q0 - self.control.lower_bound) <= self.allowed_gap(point)):
            return False
        self.control.fun = INFINITY
        self.offer(point, gamma)
        self.control.conclude(
            OPTIMAL, "The gap between a feasible point and a proved lower bound is closed.")
        return True
