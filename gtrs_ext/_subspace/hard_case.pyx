"""In the hard case A(gamma) is singular at the optimal multiplier, so the certificate moves gamma.

With u the lowest Ritz vector and s = u'A1u, moving gamma by d lifts the eigenvalue by d s. It loses
about d (u'g1)^2 / s of the bound, plus d times the distance to the bound if x is interior.
"""

cimport cython
from libc.math cimport fabs, isfinite

from gtrs_ext._core.tolerances cimport bound_of, least_testable
from gtrs_ext._linalg.small cimport dot
from gtrs_ext._linalg.vectors cimport dimension
from gtrs_ext._matrix.pencil cimport Weights

# The share of the allowed gap that the move may lose.
cdef double INWARD_SHARE = 0.125
# The most that the move may raise the least eigenvalue, relative to the matrix's terms.
cdef double LARGEST_LIFT = 1e-4
# A lift that is needed for a test, but seems to lose this many shares, is not tried.
cdef double HOPELESS = 64


@cython.final
cdef class HardCase:
    """`tests_to_rounding` says that a certificate can resolve any positive eigenvalue."""

    def __cinit__(self, Basis basis not None):
        self.problem, self.basis, self.projection = basis.problem, basis, basis.projection
        self.forget()

    cdef void forget(self) noexcept nogil:
        self.caution = 1

    cdef double trusted_theta(self) noexcept nogil:
        """The Ritz value, or 0 if it could be rounding error."""
        cdef double noise = least_testable(self.problem.pencil.noise(self.projection.weights)) / 4
        return self.projection.theta if self.projection.theta > noise else 0

    cdef double lifted_theta(self, double gap, bint tests_to_rounding) noexcept nogil:
        """The least eigenvalue at which to certify: the Ritz value, or more in the hard case."""
        cdef Weights weights = self.projection.weights
        cdef double s = self.projection.form(1, self.projection.lowest), slack = 0
        if not weights.of0 or s == 0:
            return self.trusted_theta()
        if weights.of1 == 0:
            slack = fabs(self.projection.q[1] - bound_of(s, self.problem.lb, self.problem.ub))
        cdef double along = dot(self.projection.size, self.projection.lowest, self.projection.h[1])
        cdef double loss = (max(along * along, self.basis.g1_square / dimension(self.problem.space))
                            + slack * fabs(s))  # times the lift, over s^2
        cdef double lift = LARGEST_LIFT * self.problem.pencil.norm(weights)
        cdef double testable = 4 * least_testable(self.problem.pencil.noise(weights))
        if INWARD_SHARE * gap * s * s < lift * loss:
            lift = INWARD_SHARE * gap * s * s / loss
        if fabs(s) <= least_testable(self.problem.pencil.noise(Weights(0, 1))) / 4 and (
                not tests_to_rounding):
            lift = 0  # A1 vanishes along u too
        elif tests_to_rounding:
            lift *= self.caution
        else:
            lift = max(lift * self.caution, testable) if HOPELESS * lift >= testable else 0
        return max(self.trusted_theta(), lift)

    cdef double free_lift(self, double gap) noexcept nogil:
        """One that loses little whatever the eigenvector. A small Ritz value may be all error."""
        cdef double s = self.projection.form(1, self.projection.lowest)
        return min(self.caution * INWARD_SHARE * gap * s * self.problem.pencil.A1.lowest
                   / self.basis.g1_square,
                   LARGEST_LIFT * self.problem.pencil.norm(self.projection.weights))

    cdef Inward move_inward(self, double gap, bint tests_to_rounding) noexcept nogil:
        """To that eigenvalue, or less far if that would overshoot a narrow interval."""
        cdef Weights weights = self.projection.weights
        cdef Inward move = Inward(weights.of1, self.trusted_theta(), 0)
        cdef double lift = self.lifted_theta(gap, tests_to_rounding) - move.theta
        cdef double noise = least_testable(self.problem.pencil.noise(weights))
        if (self.problem.pencil.A1.lowest > 0 and weights.of0 and weights.of1 > 0
                and move.theta < LARGEST_LIFT * self.problem.pencil.norm(weights)):
            lift = max(lift, self.free_lift(gap))
        if not lift > 0 or self.stays:
            return move
        move.slope = self.projection.form(1, self.projection.lowest)
        while lift > noise and self.projection.least_eigenvalue(
                Weights(1, weights.of1 + lift / move.slope), NULL) < (
                    self.projection.theta + lift / 2 - noise):
            lift /= 4
        move.gamma += lift / move.slope
        move.theta += lift
        if not isfinite(move.gamma * bound_of(move.gamma, self.problem.lb, self.problem.ub)):
            move.gamma = weights.of1 / 2  # no multiplier has the other sign
        return move

    cdef void learn(self, Inward move, bint found_curvature) noexcept nogil:
        """Learn from a failure: a short move leaves A(gamma) singular, and a long one loses much.

        If moves to both sides meet negative curvature, there may be a single multiplier.
        """
        self.stays = found_curvature and move.slope * self.last_slope < 0
        if move.slope != 0:
            if found_curvature and move.slope * self.last_slope >= 0:
                self.caution = min(2 * self.caution, 4.0)
            else:
                self.caution /= 4
            self.last_slope = move.slope
