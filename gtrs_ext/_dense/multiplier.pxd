from gtrs_ext._dense.problem cimport Evidence, Outcome, ScaledProblem


# Solves the problem, given that no multiplier but `gamma` can bound the Lagrangian.
cdef Outcome solve_at(const ScaledProblem* p, double gamma, Evidence* found,
                      double* spare) noexcept nogil
# That multiplier to working precision, from one with half its digits.
cdef double correct(const ScaledProblem* p, double gamma, double* spare) noexcept nogil
