from gtrs_ext._core.arena cimport Arena
from gtrs_ext._dense.problem cimport Candidate, Outcome, ScaledProblem


# The minimum of q0 over the span of k orthonormal rows.
cdef Outcome solve_on_subspace(const ScaledProblem* p, Py_ssize_t k, const double* rows,
                               Candidate* found, Arena spare) noexcept nogil
# The problem with A1 = 0 and b1 != 0.
cdef Outcome solve_linear(const ScaledProblem* p, Candidate* found, Arena spare) noexcept nogil

# FALLING along found.first, a vector of a null space, with found.second cleared. UNDECIDED if
# weight0 A0 + weight1 A1 curves upwards along it, as it may where it is tiny next to its norm.
cdef Outcome falls_if_flat(const ScaledProblem* p, double weight0, double weight1, Candidate* found,
                           Arena spare) noexcept nogil
