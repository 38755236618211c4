from gtrs_ext._dense.problem cimport Finding, Outcome, Problem


# Solves the problem, given that no multiplier but `gamma` can bound the Lagrangian.
cdef Outcome solve_at(const Problem* p, double gamma, Finding* found, double* spare) noexcept nogil
# That multiplier to working precision, from one with half its digits.
cdef double correct(const Problem* p, double gamma, double* spare) noexcept nogil
