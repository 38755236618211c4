from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport Candidate, Outcome, ScaledProblem
from gtrs_ext._dense.spectrum cimport Frame


# Decides any dense problem, at the price of several eigendecompositions.
cdef Outcome solve_degenerate(const ScaledProblem* p, const Frame* frame, Candidate* found,
                              Arena spare) noexcept nogil
