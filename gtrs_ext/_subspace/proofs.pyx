"""What Lanczos tests have proved about the least eigenvalue of A(gamma), for any later gamma.

It is concave in gamma, and so is known between two proofs. Beside one, Weyl's inequality applies.
"""

cimport cython

from gtrs_ext._core.randomness cimport charge_earlier_tests


cdef enum:
    KEPT = 16


@cython.final
cdef class Proofs:
    def __cinit__(self, Pencil pencil not None):
        self.pencil, self.proved = pencil, []

    cdef int begin_run(self) except -1:
        """Charge the earlier tests to the pencil's new run; or forget them, if it is stricter."""
        cdef double wanted = self.pencil.control.options.failure_probability
        if wanted < self.failure_probability or not self.proved:
            self.proved, self.tests = [], 0
        self.failure_probability = wanted
        charge_earlier_tests(&self.pencil.control.randomness, self.tests)
        return 0

    cdef void end_run(self) noexcept:
        self.tests = self.pencil.control.randomness.tests

    cdef int add(self, double gamma, double mu) except -1:
        self.proved.append((gamma, mu))
        if len(self.proved) > KEPT:
            del self.proved[0]
        return 0

    cdef double floor(self, Weights weights) except? -1:
        """The best lower bound on the combination's eigenvalues that needs no product."""
        cdef double best = self.pencil.floor(weights), gamma = weights.of1
        cdef double left, right, at_left, at_right
        for left, at_left in self.proved if weights.of0 else ():
            best = max(best, at_left + self.pencil.floor_of_terms(Weights(0, gamma - left)))
            for right, at_right in self.proved:
                if left < gamma < right:
                    best = max(best, (at_left * (right - gamma) + at_right * (gamma - left))
                               / (right - left))
        return best
