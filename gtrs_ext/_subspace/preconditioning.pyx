"""The preconditioner of a run without a factor: the caller's, or else the diagonal of A(gamma)."""

cimport cython
from libc.math cimport NAN, fabs

from gtrs_ext._krylov.preconditioners cimport jacobi, vetted
from gtrs_ext._linalg.vectors cimport entries, least_entry


cdef enum:
    FIRST_REVIEW = 8  # the iteration at which the diagonal is first looked at

# A new preconditioner is made once gamma, or with it the least eigenvalue, changes by this share.
cdef double MATTERS = 0.5


@cython.final
cdef class Preconditioning:
    def __cinit__(self, Problem problem not None, Matrix preconditioner, make):
        self.problem, self.make, self.made_at = problem, make, NAN
        self.next_review = FIRST_REVIEW if make is None else 1
        if preconditioner is not None:
            self.current, self.is_fixed = self.in_engine_units(preconditioner), True
            if self.current is None:
                raise ValueError("preconditioner must be positive definite, but it has an "
                                 "eigenvalue that is not positive")

    cdef Matrix in_engine_units(self, Matrix P):
        """None if it is not positive definite."""
        units = self.problem.control.units.x
        if units is not None:
            inverse = least_entry(self.problem.space, entries(units)) / units
            P = P.rescaled(1, entries(inverse))
        return vetted(P, self.problem.pencil)

    cdef bint is_callers(self) noexcept nogil:
        return self.is_fixed or self.make is not None

    cdef int review(self, Weights weights, double theta, double slope, Py_ssize_t steps) except -1:
        """Adapt to these weights. `theta` is the lowest Ritz value, and `slope` its u'A1u."""
        cdef double gamma = weights.of1, change = fabs(gamma - self.made_at)
        cdef Matrix made
        self.next_review = 2 * steps
        if not self.is_callers():
            self.current = jacobi(self.problem.pencil, weights)
        elif self.make is not None and weights.of0 and not (
                change <= MATTERS * min(fabs(gamma), fabs(self.made_at))
                and change * fabs(slope) <= MATTERS * fabs(theta) or change == 0):
            units = self.problem.control.units
            made = self.in_engine_units(self.make(gamma * units.q0 / units.q1))
            self.made_at = gamma
            if made is not None:  # an early gamma may leave A(gamma) indefinite
                self.current = made
        return 0
