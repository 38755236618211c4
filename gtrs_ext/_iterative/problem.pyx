"""The problem as the iterative engines see it, and the readings that they take for the gate.

A point is looked into in up to three steps. Each costs about a product, and is taken only if the
rounding that the one before leaves open could matter:

1. `evaluate` gives the values and gradients, with rough sizes of their terms;
2. `tighten_terms` measures those sizes;
3. `recompute_q0` and `recompute_q1` evaluate again in twice the precision.

`move_to_bound` and the checks take these steps themselves. The third changes a gradient, so a
residual for a bound must be formed after `lagrangian_offset`.
"""

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, fmin, isfinite, sqrt
from libc.string cimport memset

from gtrs_ext._core.evidence cimport MINIMUM, Findings
from gtrs_ext._core.origin cimport is_unearned
from gtrs_ext._core.status cimport STALLED
from gtrs_ext._core.tolerances cimport allowed_gap, bound_of, rounding_level
from gtrs_ext._gate.gate cimport standard_of
from gtrs_ext._gate.rule cimport Standard, Verdict, judge
from gtrs_ext._gate.scale cimport measure_scale
from gtrs_ext._iterative.function cimport PRECISE, ROUGH
from gtrs_ext._linalg.roots cimport nearest_root
from gtrs_ext._linalg.vectors cimport array_of, combine, dot, entries
from gtrs_ext._matrix.pencil cimport Weights


cdef enum:
    STEPS_TO_BOUND = 4  # each is exact but for rounding, which the next one removes

# The error of a computed q(x), relative to its terms: its long sums are compensated.
cdef double EVALUATION_ERROR = 2 * DBL_EPSILON
# An error under this share of the gap that was asked for is not worth a product to remove.
cdef double NEGLIGIBLE_SHARE = 0.02
# How many rounding levels q1 must be able to move by: one for the violation, one for its error.
cdef double RESOLVED = 2
# Rounding in q1 blurs the edge of the feasible set if it exceeds this share of the set's depth.
cdef double BLURRED = 1e-10


cdef Point point_in(Vectors vectors, Py_ssize_t first) noexcept:
    """A point whose x, g0 and g1 are three consecutive vectors, all still to be filled."""
    cdef Point point
    memset(&point, 0, sizeof(point))
    point.x, point.g0, point.g1 = vectors.at(first), vectors.at(first + 1), vectors.at(first + 2)
    return point


@cython.final
cdef class Problem:
    """min q0(x) subject to lb <= q1(x) <= ub, for one run and in the units of its Control."""

    def __cinit__(self, Form q0 not None, Form q1 not None, double lb, double ub,
                  Control control not None, Pencil pencil=None):
        """`pencil` is that of an earlier run on the same forms."""
        self.q0, self.q1, self.lb, self.ub, self.control = q0, q1, lb, ub, control
        self.pencil = Pencil(q0.A, q1.A, control) if pencil is None else pencil
        self.pencil.attach(control)
        self.function0 = Function(self.pencil, q0, self.pencil.A0)
        self.function1 = Function(self.pencil, q1, self.pencil.A1)
        self.has_squares = bool(q0.squares or q1.squares)
        self.space, self.b0, self.b1 = self.pencil.space, entries(q0.b), entries(q1.b)
        self.scratch, self.scale0, self.scale1 = Vectors(self.space.n, 2), NAN, NAN

    cdef int evaluate(self, Point* point) except -1 nogil:
        """Everything about point.x, from fresh products."""
        if self.has_squares:
            self.pencil.count()
            self.function0.multiply(point.x, point.g0)
            self.function1.multiply(point.x, point.g1)
        else:
            self.pencil.pair(point.x, point.g0, point.g1)
        point.square = dot(self.space, point.x, point.x)
        point.q0 = self.function0.expanded_part(point.x, point.square, point.g0)
        point.q1 = self.function1.expanded_part(point.x, point.square, point.g1)
        if self.has_squares:
            with gil:
                self.function0.add_squares(point.x, point.square, False, point.g0, &point.q0,
                                           self.scratch.at(0))
                self.function1.add_squares(point.x, point.square, False, point.g1, &point.q1,
                                           self.scratch.at(0))
        return 0

    cdef int evaluate_origin(self, Point* point) except -1 nogil:
        """x = 0 as a start for an iteration, without a product. No claim may rest on it."""
        cdef double c0 = self.q0.c, c1 = self.q1.c
        memset(point.x, 0, self.space.n * sizeof(double))
        combine(self.space, 1, self.b0, 0, self.b0, point.g0)
        combine(self.space, 1, self.b1, 0, self.b1, point.g1)
        point.square = 0
        point.q0 = Evaluation(c0, fabs(c0), fabs(c0), fabs(c0), 0, fabs(c0), ROUGH)
        point.q1 = Evaluation(c1, fabs(c1), fabs(c1), fabs(c1), 0, fabs(c1), ROUGH)
        return 0

    cdef int tighten_terms(self, Point* point) except -1 nogil:
        cdef double* shaken = self.scratch.at(1)
        if point.q0.scrutiny != ROUGH:
            return 0
        if not (self.function0.explicit and self.function1.explicit):
            self.pencil.count()
            self.pencil.shake(point.x, shaken)
        with gil:
            self.function0.tighten(point.x, shaken, &point.q0, self.scratch.at(0))
            self.function1.tighten(point.x, shaken, &point.q1, self.scratch.at(0))
        return 0

    cdef bint matters(self, const Point* point, double terms) noexcept nogil:
        """Whether the error of a value with these terms does, for the gap that was asked for."""
        return not EVALUATION_ERROR * terms <= NEGLIGIBLE_SHARE * self.asked_gap(point.q0.value)

    cdef int recompute_q0(self, Point* point) except -1 nogil:
        if self.matters(point, point.q0.ceiling):
            self.tighten_terms(point)
            if self.matters(point, point.q0.noise):
                with gil:
                    self.function0.recompute(point.x, point.g0, &point.q0, self.scratch.at(0))
        return 0

    cdef int recompute_q1(self, Point* point, double gamma) except -1 nogil:
        """Evaluate q1 again if gamma magnifies its rounding, or that blurs the feasible set."""
        cdef double margin = min(fabs(point.q1.value - self.lb), fabs(self.ub - point.q1.value))
        cdef double depth = INFINITY  # about how far q1 can move into the set
        if margin <= rounding_level(point.q1.ceiling) and self.pencil.A1.norm > 0:
            depth = dot(self.space, point.g1, point.g1) / self.pencil.A1.norm
        if (self.matters(point, fabs(gamma) * point.q1.ceiling if gamma else 0.0)
                or DBL_EPSILON * point.q1.ceiling > BLURRED * depth):
            self.tighten_terms(point)
            if (self.matters(point, fabs(gamma) * point.q1.noise)
                    or DBL_EPSILON * point.q1.noise > BLURRED * depth):
                with gil:
                    self.function1.recompute(point.x, point.g1, &point.q1, self.scratch.at(0))
        return 0

    cdef double asked_gap(self, double fun) noexcept nogil:
        """The gap that rtol and atol allow."""
        return allowed_gap(self.control.tolerance(), fun, self.q0.c, 0)

    cdef double allowance(self, Point* point) except -1 nogil:
        """The rounding level of q0; and on the bound of a coarser q1, what its rounding costs.

        That is at most the level of q0 in q1's precision.
        """
        self.tighten_terms(point)
        cdef double ratio = self.q1.A.coarseness / self.q0.A.coarseness, gamma
        if ratio <= 1 or min(point.q1.value - self.lb, self.ub - point.q1.value) > rounding_level(
                point.q1.ceiling):
            return rounding_level(point.q0.terms)
        gamma = sqrt(dot(self.space, point.g0, point.g0) / dot(self.space, point.g1, point.g1))
        return rounding_level(fmin(ratio * point.q0.terms, point.q0.terms + gamma * point.q1.terms))

    cdef double allowed_gap(self, Point* point) except -1 nogil:  # no-cython-lint
        """The gap that counts as closed at an evaluated point."""
        self.recompute_q0(point)
        cdef double gap = self.asked_gap(point.q0.value), allowance
        if not gap >= 2 * rounding_level(point.q0.ceiling) * self.pencil.A1.coarseness:
            allowance = self.allowance(point)
            # Stacked squares have a larger allowance than their terms have apart. Half of it holds
            # an exact fit's residual to its rounding level, which both allow.
            if 0 < point.q0.value <= min(allowance, 2 * point.q0.misfit):
                allowance /= 2
            gap = max(gap, allowance)
        return gap if gap >= 0 else 0

    cdef double violation(self, double q1) noexcept nogil:
        return max(self.lb - q1, q1 - self.ub, 0.0)

    cdef int is_feasible(self, Point* point) except -1 nogil:
        if not (isfinite(point.q0.value) and isfinite(point.q1.value)):
            return False
        if not self.violation(point.q1.value) <= rounding_level(point.q1.noise):
            self.tighten_terms(point)
        return (self.violation(point.q1.value) <= rounding_level(point.q1.noise) < INFINITY
                and self.is_resolved(point))

    cdef int is_resolved(self, Point* point) except -1 nogil:
        """Whether a truly feasible point is near.

        Far along a null vector of A1, the rounding level of q1 exceeds any violation. So q1 must be
        inside its bounds by more than that level, at x or at the origin; or move by more along g1.
        Twice the precision does not lower a level that the length of x has caused: that would
        follow the rounding errors of A1.
        """
        cdef double margin = min(point.q1.value - self.lb, self.ub - point.q1.value)
        cdef double room = max(margin, min(self.q1.c - self.lb, self.ub - self.q1.c))
        cdef double slope = dot(self.space, point.g1, point.g1), curvature = self.pencil.A1.norm
        cdef double level = rounding_level(point.q1.ceiling)
        cdef double bound = self.lb if margin == point.q1.value - self.lb else self.ub
        if room > level or slope > RESOLVED * level * curvature:
            return True
        self.tighten_terms(point)
        if self.function1.explicit or self.function1.A is None:  # else the terms may be far too low
            level = rounding_level(point.q1.noise)
        elif level == INFINITY:  # weights of both signs leave the squares without a ceiling
            level = rounding_level(point.q1.noise + self.function1.A.coarseness
                                   * self.function1.A.norm * point.square)
        if is_unearned(rounding_level(point.q1.terms), fabs(self.q1.c) + fabs(bound)):
            level = max(level, rounding_level(point.q1.terms))
        if room > level or (margin >= 0 and point.q1.terms == fabs(self.q1.c)):
            return True
        self.pencil.apply(Weights(0, 1), point.g1, self.scratch.at(0))
        curvature = fabs(dot(self.space, point.g1, self.scratch.at(0))) / slope
        return slope > RESOLVED * level * max(curvature,
                                              DBL_EPSILON * self.pencil.noise(Weights(0, 1)))

    cdef int move_to_bound(self, Point* point, double gamma) except -1 nogil:
        """Evaluate afresh, and move along g1 onto gamma's bound, or into the feasible set for 0.

        Returns whether the point ends feasible.
        """
        cdef double miss, target, t, closeness
        cdef double* curved = self.scratch.at(0)
        cdef int attempt
        for attempt in range(STEPS_TO_BOUND):
            self.evaluate(point)
            self.recompute_q1(point, gamma)
            target = bound_of(gamma, self.lb, self.ub)
            if gamma == 0:
                target = min(max(point.q1.value, self.lb), self.ub)
            miss, closeness = point.q1.value - target, rounding_level(1) / 4
            if attempt == 0 and self.matters(point, fabs(gamma * miss) / EVALUATION_ERROR):
                closeness = EVALUATION_ERROR
            if attempt > 0 and fabs(miss) > closeness * point.q1.noise:
                self.tighten_terms(point)  # what is left may be the rounding of terms that cancel
            if not fabs(miss) > closeness * point.q1.noise or attempt == STEPS_TO_BOUND - 1:
                break
            self.pencil.apply(Weights(0, 1), point.g1, curved)
            t = nearest_root(dot(self.space, point.g1, curved),
                             dot(self.space, point.g1, point.g1), miss)
            if not isfinite(t):
                break
            combine(self.space, 1, point.x, t, point.g1, point.x)
        return self.is_feasible(point)

    cdef double lagrangian_offset(self, Point* point, double gamma) except? -1 nogil:
        """gamma (q1 - bound), less the rounding error of the Lagrangian.

        Add point.q0.value, read afterwards, for a value that the Lagrangian is proved to exceed.
        """
        cdef double bound = bound_of(gamma, self.lb, self.ub)
        if not isfinite(bound):
            return -INFINITY
        self.recompute_q0(point)
        self.recompute_q1(point, gamma)
        cdef double terms = point.q0.noise + fabs(gamma) * point.q1.noise
        cdef double ceiling = point.q0.ceiling + (fabs(gamma) * point.q1.ceiling if gamma else 0.0)
        if point.q0.scrutiny == ROUGH or not self.matters(point, ceiling):
            terms = ceiling
        return gamma * (point.q1.value - bound) - EVALUATION_ERROR * terms

    cdef int offer(self, const Point* point, double gamma) except -1:
        """Keep a feasible point if it is the best so far, even with its rounding against it.

        Of two points that are equally good, that prefers the shorter.
        """
        cdef double allowance = rounding_level(
            point.q0.noise if point.q0.scrutiny == PRECISE else point.q0.ceiling)
        if not isfinite(allowance):
            allowance = rounding_level(point.q0.noise)
        if point.q0.value + allowance < self.control.evidence.reading.fun + self.offered_allowance:
            self.control.evidence.replace(array_of(point.x, self.space.n), point.q0.value, gamma)
            self.offered_allowance = allowance
        return 0

    cdef Reading reading(self, const Point* point) noexcept nogil:
        """The point's reading. Its allowances may be too low if the terms are still rough."""
        return Reading(point.q0.value, self.violation(point.q1.value),
                       rounding_level(point.q0.terms), rounding_level(point.q1.terms), self.scale0,
                       self.scale1)

    cdef int closes_gap(self, Point* point, double gamma) except -1 nogil:
        """Whether this freshly evaluated point meets the engine's aim, and will pass the gate."""
        cdef Findings findings = self.control.evidence.findings
        if not self.is_feasible(point):
            return False
        cdef double gap = self.allowed_gap(point)  # first, since it may refine the value
        if not fabs(point.q0.value - findings.lower_bound) <= gap:
            return False
        findings.kind, findings.multiplier = MINIMUM, gamma
        cdef Standard standard = standard_of(self.q0, self.q1, self.lb, self.ub, self.control)
        cdef Reading reading = self.reading(point)
        cdef Verdict verdict = judge(&findings, &reading, &standard)
        if verdict.needs_scale:
            with gil:
                measure_scale(self.q0, self.q1, self.lb, self.ub, None, None, &reading)
            self.scale0, self.scale1 = reading.scale0, reading.scale1
            verdict = judge(&findings, &reading, &standard)
        return verdict.status != STALLED

    cdef int present(self, x, Reading reading, double gamma) except -1:
        """Report a point that `closes_gap`."""
        self.control.evidence.replace(x, reading.fun, gamma)
        self.control.evidence.reading = reading
        return self.control.report(MINIMUM)
