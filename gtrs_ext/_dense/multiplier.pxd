from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport Candidate, Outcome, ScaledProblem


# Solves the problem, given that no multiplier but `gamma` can bound the Lagrangian.
cdef Outcome solve_at(const ScaledProblem* p, double gamma, Candidate* found,
                      Arena spare) noexcept nogil
# If A0 is singular and q0 is level along its null space, both to rounding: the shortest minimiser
# of q0, moved within that space until it is feasible. It is left as for the outcome SINGLE.
cdef bint find_short_minimiser(const ScaledProblem* p, Candidate* found, Arena spare) noexcept nogil
# A single multiplier to working precision, from one with half its digits.
cdef double correct(const ScaledProblem* p, double gamma, Arena spare) noexcept nogil
