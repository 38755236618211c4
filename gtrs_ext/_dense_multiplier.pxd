from gtrs_ext._dense_problem cimport Finding, Outcome, Problem


# Solves the problem, given that no multiplier but `gamma` can bound the Lagrangian. Unless gamma
# is `exact`, it may be corrected by what its rounding errors allow.
cdef Outcome solve_at(const Problem* p, double gamma, bint exact, Finding* found,
                      double* spare) noexcept nogil
