"""The gate: it holds evidence against the problem as it was posed, and concludes the run.

It measures the point, the ray or the witness on that problem's own data, and rule.pxd then gives
the status. What is too costly to prove twice travels as evidence: that A(gamma) is semidefinite,
and with that the lower bound.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isfinite, isnan, sqrt

from gtrs_ext._core.evidence cimport (
    CURVE, DEPENDENT_ROWS, EMPTY, LONG_POINT, MINIMUM, NOTHING, OVERFLOW, PAPER, RAY,
)
from gtrs_ext._core.options cimport MESSAGE_BYTES
from gtrs_ext._core.origin cimport faintest_curvature
from gtrs_ext._core.status cimport OPTIMAL, STALLED
from gtrs_ext._core.tolerances cimport allowed_gap, bound_of, loose_gap_share, rounding_level
from gtrs_ext._gate.messages cimport write_message
from gtrs_ext._gate.posed cimport meets_rows, reading_of
from gtrs_ext._gate.rule cimport is_visibly_infeasible, judge, stall, stated_bound, visible_share
from gtrs_ext._gate.scale cimport measure_scale
from gtrs_ext._linalg.rows cimport multiply_precisely
from gtrs_ext._linalg.vectors cimport entries, largest, max_norm, new_array, vector_entries
from gtrs_ext._matrix.matrix cimport space_of

EPS, ROUNDING, LOOSE_GAP_SHARE = DBL_EPSILON, rounding_level(1), loose_gap_share()
# A combination of rows counts as zero if it cancels each column to this share of its terms.
CANCELLED = visible_share(1)
# The rows' multipliers may leave this share of the gradients uncancelled, whatever the gap.
cdef double UNCANCELLED = 1.0 / 16
# Another minimiser must lie this far away, relative to the length of x.
cdef double FAR = 2.0 ** -10


cpdef double tolerated_gap(Control control, Form q0, double fun) noexcept:
    """The gap that `rtol` and `atol` allow."""
    return allowed_gap(control.tolerance(), fun, q0.c, 0)


def null_curvature(double coarseness):
    return faintest_curvature(coarseness)


cpdef object present_minimum(Control control, PosedValue at0, PosedValue at1, double lb, double ub,
                             double gamma, double gap, double noise=0):
    """End a route with a point that is proved to lie no more than `gap` over the optimum.

    `noise` is what the operators' errors add to that gap through q1, and so to the allowance.
    """
    cdef Evidence evidence = control.evidence
    evidence.replace(at0.x, at0.excess(0), gamma)
    evidence.reading = reading_of(&at0.numbers, &at1.numbers, lb, ub)
    evidence.reading.allowance0 += noise
    evidence.raise_bound(at0.excess(gap))
    control.report_in_one_step(MINIMUM)


def present_fall(Control control, PosedValue at0, PosedValue at1, double lb, double ub, direction):
    """End a route with a point of a problem that has no multiplier, and any ray from there."""
    control.evidence.replace(at0.x, at0.excess(0), NAN, direction)
    control.evidence.reading = reading_of(&at0.numbers, &at1.numbers, lb, ub)
    control.report_in_one_step(CURVE)


def present_values(Control control, x, double fun, double gamma, double gap, double allowance):
    """`present_minimum` for a point that is feasible to a few roundings."""
    control.evidence.replace(x, fun, gamma)
    control.evidence.reading = Reading(fun, 0, allowance, 0, NAN, NAN)
    control.evidence.raise_bound(fun - gap)
    control.report_in_one_step(MINIMUM)


cdef double length(v) except? -1:
    cdef const double* entry = entries(v)
    cdef Py_ssize_t n = len(v), i
    cdef double size = largest(entry, n), square = 0
    if not 0 < size < INFINITY:
        return size
    for i in range(n):
        square += (entry[i] / size) ** 2
    return size * sqrt(square)


cdef double norm_of(Posed q) except? -1:
    """An upper bound on the norm of q's matrix."""
    return q.sizes.sum() if q.form.squares else q.sizes.max()


cdef int trend(Form q, PosedValue at, PosedValue along, double blur) except -2:
    """The sign of q(x + t d) - q(x) for large t; 0 if rounding could account for it.

    Each entry of x may be off by the rounding of `blur`, as where it stands for a zero.
    """
    cdef double order = max(len(at.x) / 8.0, 1.0), curvature = along.excess(0)
    if fabs(curvature) > order * along.allowance:
        return 1 if curvature > 0 else -1
    cdef double slope = at.gradient @ along.x
    cdef double terms = (abs(along.x) @ (abs(at.gradient) + abs(q.b))
                         + abs(along.gradient) @ (abs(at.x) + blur))
    if fabs(slope) > order * (rounding_level(q.A.coarseness * terms)
                              + sqrt(at.allowance * along.allowance)):
        return 1 if slope > 0 else -1
    return 0


cdef class Gate:
    """Judges evidence for q0, q1, and the equalities `rows.A @ x == rows.b` if there are any."""

    def __cinit__(self, Form q0 not None, Form q1 not None, rows=None, **of_subclass):
        self.q0, self.q1 = q0, q1
        if rows is not None:
            A = np.ascontiguousarray(rows.A) if isinstance(rows.A, np.ndarray) else rows.A
            self.E, self.e = ExplicitMap(A), np.ascontiguousarray(rows.b)

    cpdef bint decide(self, double lb, double ub, Control control) except -1:
        """Conclude a run whose route has ended. Returns whether that makes a claim.

        Evidence that is refused becomes NOTHING, and keeps what it has proved.
        """
        cdef Evidence evidence = control.evidence
        cdef Findings* found = &evidence.findings
        cdef char[MESSAGE_BYTES] message
        self.lb, self.ub, self.control = lb, ub, control
        try:
            if evidence.x is None and found.kind != EMPTY:
                found.kind = NOTHING
            if found.kind == EMPTY:
                self.read_witness(evidence)
            elif found.kind != NOTHING:
                self.read_point(evidence)
            if found.kind == RAY or found.kind == CURVE:
                self.check_ray(evidence)
            else:
                evidence.raise_bound(self.q0.least)
            verdict = self.weigh(found, &evidence.reading)
            if verdict.status == OPTIMAL:
                self.check_other(evidence)
            elif verdict.status == STALLED:
                self.withdraw(verdict)
        finally:
            self.control = None
        write_message(verdict, found, evidence.direction is not None, control.units.q0, message)
        if verdict.status == STALLED:
            control.stall(evidence.detail if verdict.cause == PAPER else message.decode())
            return False
        found.lower_bound = stated_bound(verdict.status, evidence.reading.fun, found.lower_bound)
        control.conclude(verdict.status, message.decode())
        return True

    cdef Verdict weigh(self, const Findings* found, Reading* reading) except *:
        cdef Standard standard = standard_of(self.q0, self.q1, self.lb, self.ub, self.control)
        if found.kind == MINIMUM and not isfinite(reading.fun * self.control.units.q0):
            return stall(OVERFLOW)
        cdef Verdict verdict = judge(found, reading, &standard)
        if verdict.needs_scale:
            E, e = self.plane()
            measure_scale(self.q0, self.q1, self.lb, self.ub, E, e, reading)
            verdict = judge(found, reading, &standard)
        return verdict

    cdef int withdraw(self, Verdict verdict) except -1:
        """Leave of refused evidence what it has proved, or an earlier route's better point."""
        cdef Standard standard = standard_of(self.q0, self.q1, self.lb, self.ub, self.control)
        cdef Evidence evidence = self.control.evidence, earlier = self.control.earlier
        cdef Reading* at = &evidence.reading
        cdef bint is_long = verdict.cause == LONG_POINT and not isnan(at.scale1)
        if is_long or verdict.cause == OVERFLOW or evidence.findings.lower_bound > at.fun:
            evidence.findings.lower_bound = self.q0.least
        if (evidence.x is None or not isfinite(at.fun) or at.violation > at.allowance1
                or (is_long and is_visibly_infeasible(at, &standard))):
            evidence.forget_point()
        if earlier is not None and earlier.reading.fun < at.fun:
            evidence.replace(earlier.x, earlier.reading.fun, earlier.findings.multiplier, None,
                             earlier.eq_multipliers)
        evidence.direction = evidence.other_x = None
        evidence.findings.kind, evidence.findings.cause = NOTHING, verdict.cause
        return 0

    cdef tuple values_at(self, x, bint homogeneous=False):
        if self.posed0 is None:
            self.posed0, self.posed1 = Posed(self.q0), Posed(self.q1)
        cdef int workers = self.control.options.workers
        x = np.ascontiguousarray(x)
        return (self.posed0.at(x, True, homogeneous, workers),
                self.posed1.at(x, True, homogeneous, workers))

    cdef int read_point(self, Evidence evidence) except -1:
        if isnan(evidence.reading.violation):
            self.read(evidence)
        return 0

    def read(self, Evidence evidence not None):
        """Take the reading of x, and return q0 there.

        With rows, the Lagrangian must also be stationary, or their rank was mistaken.
        """
        cdef Findings* found = &evidence.findings
        cdef PosedValue at0, at1
        at0, at1 = self.values_at(evidence.x)
        evidence.reading = reading_of(&at0.numbers, &at1.numbers, self.lb, self.ub)
        if self.E is None:
            return at0
        cdef double slack = (max(tolerated_gap(self.control, self.q0, at0.excess(0)), at0.allowance)
                             + fabs(found.multiplier) * at1.allowance)
        if not self.is_on_rows(at0.x):
            evidence.reading.violation, found.cause = INFINITY, DEPENDENT_ROWS
        elif found.kind == MINIMUM and isfinite(found.multiplier) and not self.is_stationary(
                at0, at1, 1, found.multiplier, evidence.eq_multipliers, slack):
            found.lower_bound, found.cause = -INFINITY, DEPENDENT_ROWS
        return at0

    cdef int read_witness(self, Evidence evidence) except -1:
        """Its violation is that of side (q1 - bound) + nu'(Ex - e), which must be least there."""
        cdef double side = evidence.findings.multiplier, miss = 0
        cdef PosedValue at0, at1
        nu = evidence.eq_multipliers
        if not isnan(evidence.reading.violation):
            return 0
        evidence.reading.violation = self.q1.least - self.ub if side > 0 else 0.0
        if evidence.reading.violation > 0 or evidence.witness is None:
            return 0
        if self.E is not None:
            residuals, terms = self.row_residuals(evidence.witness)
            miss = nu @ residuals
        if side:
            at0, at1 = self.values_at(evidence.witness)
            miss += side * at1.excess(bound_of(side, self.lb, self.ub))
            if self.E is None or self.is_stationary(at0, at1, 0, side, nu, miss):
                evidence.reading.violation = miss
            return 0
        pull, pull_terms = self.pull(nu)
        if (abs(pull) <= CANCELLED * pull_terms).all():
            evidence.reading.violation = fabs(miss) - rounding_level(abs(nu) @ terms) / 2
        return 0

    cdef int check_ray(self, Evidence evidence) except -1:
        """Drop a direction along which q0 does not fall, or which leaves the feasible set.

        Slices of vectors are left to the engine, which alone can multiply them.
        """
        cdef PosedValue at0, at1, along0, along1
        if evidence.direction is not None and self.q0.A.ranks == NULL:
            at0, at1 = self.values_at(evidence.x)
            along0, along1 = self.values_at(evidence.direction, True)
            way = trend(self.q1, at1, along1, abs(at1.x).max())
            if (trend(self.q0, at0, along0, 0) >= 0
                    or (way and isfinite(bound_of(way, self.lb, self.ub)))
                    or (self.E is not None and not self.is_on_rows(along0.x, True))):
                evidence.direction = None
        if evidence.direction is None and evidence.findings.kind == RAY:
            evidence.findings.kind = NOTHING
        return 0

    cdef int check_other(self, Evidence evidence) except -1:
        """Keep a second minimiser only if it passes as x has, and lies far from it."""
        cdef PosedValue at0, at1
        other, evidence.other_x = evidence.other_x, None
        cdef bint is_even = self.is_even()
        if evidence.findings.kind != MINIMUM or (other is None and not is_even):
            return 0
        if is_even:
            other, evidence.other_reading = -evidence.x, evidence.reading
        elif isnan(evidence.other_reading.violation):
            at0, at1 = self.values_at(other)
            evidence.other_reading = reading_of(&at0.numbers, &at1.numbers, self.lb, self.ub)
            if self.E is not None and not self.is_on_rows(at0.x):
                return 0
        x = np.ascontiguousarray(evidence.x)
        step = other - x
        cdef Verdict first = self.weigh(&evidence.findings, &evidence.reading)
        cdef Verdict second = self.weigh(&evidence.findings, &evidence.other_reading)
        if (second.status == OPTIMAL and (first.allowance or not second.allowance)
                and max_norm(space_of(self.q0.A), entries(step))
                > FAR * max_norm(space_of(self.q0.A), entries(x))):
            evidence.other_x = other
        return 0

    cdef bint is_even(self) except -1:
        """Whether -x is as good as x, with the same rounding."""
        for q in (self.q1, self.q0):
            if max_norm(space_of((<Form>q).A), entries((<Form>q).b)) > 0:
                return False
        return self.E is None or not self.e.any()

    def plane(self):
        """The rows whose distance from the origin enters the problem's own scale."""
        return self.E, self.e

    def pull(self, nu):
        """What the rows add to the Lagrangian's gradient, and the size of its terms."""
        return nu @ self.E.source, abs(nu) @ abs(self.E.source)

    cdef tuple row_residuals(self, x):
        """Ex - e, rounded once, and the size of its terms."""
        residuals = new_array(self.E.rows)
        x = np.ascontiguousarray(x)
        multiply_precisely(&self.E.layout, vector_entries(x, self.E.columns), -1, entries(self.e),
                           entries(residuals), NULL)
        return residuals, abs(self.E.source) @ abs(x) + abs(self.e)

    cdef bint is_on_rows(self, x, bint homogeneous=False) except -1:
        residuals, room = new_array(self.E.rows), new_array(self.E.rows + self.E.columns)
        return meets_rows(&self.E.layout, <double*>NULL if homogeneous else entries(self.e),
                          vector_entries(x, self.E.columns), entries(residuals), entries(room))

    cdef bint is_stationary(self, PosedValue at0, PosedValue at1, double weight0, double weight1,
                            nu, double slack) except -1:
        """Whether the Lagrangian's gradient is small enough for it to lie only `slack` too high."""
        cdef double norm = fabs(weight1) * norm_of(self.posed1)
        cdef double terms = fabs(weight1) * length(at1.gradient)
        pull, pull_terms = self.pull(nu)
        gradient = weight1 * at1.gradient + pull / 2
        if weight0:
            norm, terms = norm + norm_of(self.posed0), terms + length(at0.gradient)
            gradient += at0.gradient
        cdef double error = min(rounding_level(length(pull_terms)), terms)
        return length(gradient) <= UNCANCELLED * terms + error + sqrt(norm) * sqrt(slack)
