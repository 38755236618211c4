from gtrs_ext._dense.problem cimport Finding, Outcome, Problem
from gtrs_ext._dense.spectrum cimport Frame


# Decides any dense problem, at the price of several eigendecompositions.
cdef Outcome solve_degenerate(const Problem* p, const Frame* frame, Finding* found,
                              double* spare) noexcept nogil
