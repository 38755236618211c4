from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport Candidate, Outcome, ScaledProblem


# M = A0 + gamma A1
cdef void form_pencil(const ScaledProblem* p, double gamma, double* M) noexcept nogil

# Looks for a definite A(gamma) by Cholesky factorisations and solves the problem from there.
# Returns MINIMISER or UNDECIDED. Unless the bound is known to be `inside` the range of q1, the
# least doubt of that is UNDECIDED.
cdef Outcome solve_regular(const ScaledProblem* p, bint inside, Candidate* found,
                           Arena spare) noexcept nogil
# The same from a given definite A(gamma_hat).
cdef Outcome solve_definite(const ScaledProblem* p, double gamma_hat, Candidate* found,
                            Arena spare) noexcept nogil
