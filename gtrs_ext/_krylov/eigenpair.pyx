"""A whole Lanczos run on A(gamma), for api.pxd: to a converged Ritz pair, or to a verdict on mu.

A run that meets a limit ends in Halt, after which `read` gives the pair that it had reached.
"""

cimport cython
from libc.math cimport INFINITY, NAN, frexp, isfinite, ldexp, sqrt

from gtrs_ext._core.tolerances cimport Tolerance, least_testable, rounding_level
from gtrs_ext._core.limits cimport step_limit
from gtrs_ext._krylov.lanczos cimport EXPOSED, PROVED, UNDECIDED, Ritz
from gtrs_ext._krylov.ritz cimport RitzGoal, converge
from gtrs_ext._matrix.pencil cimport Pencil, Weights
from gtrs_ext._linalg.vectors cimport combine, dot


cdef enum:
    LEAST_EXPONENT = -1000  # the least exponent of a unit, so that its inverse is finite

cdef double STRIDE = 1.0 / 16  # the Ritz pair is checked whenever the steps grow by this share


@cython.final
cdef class Eigenpair:
    def __cinit__(self, Pencil pencil not None, double gamma):
        cdef double norm = pencil.norm(Weights(1, gamma))
        cdef int exponent
        if not isfinite(norm):
            raise ValueError("gamma A1 overflows")
        frexp(norm, &exponent)
        self.unit = ldexp(1, max(exponent - 1, <int>LEAST_EXPONENT))
        self.run, self.control = Lanczos(pencil), pencil.control
        self.limit = self.control.limits.maxiter or step_limit(pencil.space.n)
        self.value, self.residual = NAN, INFINITY
        self.run.start_random(Weights(1 / self.unit, gamma / self.unit))

    cdef double norm(self) noexcept nogil:
        """An operator's own estimate may be far too low, and the run improves on it."""
        return max(self.run.pencil.norm(self.run.weights), self.run.norm)

    cdef double coarseness(self) noexcept nogil:
        return max(self.run.pencil.A0.coarseness, self.run.pencil.A1.coarseness)

    cdef int read(self, bint highest, double* vector) except -1:
        """Set the value and residual, and write the unit Ritz vector unless that is NULL."""
        if self.run.steps == 0:
            return 0
        cdef Ritz pair = self.run.ritz(highest)
        cdef double length = 1
        if vector:
            with nogil:
                self.run.expand(vector)
                length = sqrt(dot(self.run.pencil.space, vector, vector))
                combine(self.run.pencil.space, 1 / length, vector, 0, vector, vector)
        self.value, self.residual = pair.value * self.unit, pair.residual / length * self.unit
        return 0

    cdef int find(self, bint highest, double* vector) except -1:
        """Step until the residual is under atol + rtol |A|, or at rounding level."""
        cdef Tolerance tolerance = self.control.tolerance()
        cdef double of_norm = max(tolerance.rtol, rounding_level(self.coarseness()))
        cdef RitzGoal goal = RitzGoal(tolerance.atol / self.unit, of_norm, 0, 0, 0, STRIDE)
        cdef bint converged = True
        while converged:
            with nogil:
                converged = converge(self.run, highest, goal, self.limit)
            if converged:  # then see whether lost orthogonality has shortened the vector
                self.read(highest, vector)
                if (self.residual <= tolerance.atol + of_norm * self.norm() * self.unit
                        or self.run.exhausted()):
                    return 0
                converged = self.run.steps < self.limit
        return self.control.halt_at_iteration_limit()

    cdef int decide(self, double mu) except -1:
        cdef int verdict
        with nogil:
            verdict = self.run.test(mu, self.control.options.failure_probability, self.limit)
        if verdict == UNDECIDED:
            self.control.halt_at_iteration_limit()
        return verdict

    cdef int compare(self, double mu) except -1:
        """PROVED or EXPOSED with room for rounding; UNDECIDED if lambda_min is mu to rounding."""
        cdef double margin = -1
        cdef int verdict = UNDECIDED
        with nogil:
            self.run.step()
        while margin < least_testable(self.norm() * self.coarseness()):
            margin = 2 * least_testable(self.norm() * self.coarseness())
            # Stored steps are replayed without products.
            if self.norm() == 0:
                return PROVED if mu <= 0 else EXPOSED
            if self.decide(mu / self.unit + margin) == PROVED:
                verdict = PROVED
            else:
                verdict = EXPOSED if self.decide(mu / self.unit - margin) == EXPOSED else UNDECIDED
        return verdict
