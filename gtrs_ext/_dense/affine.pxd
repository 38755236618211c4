from gtrs_ext._dense.problem cimport Finding, Outcome, Problem


# The minimum of q0 over the span of k orthonormal rows.
cdef Outcome solve_on_subspace(const Problem* p, Py_ssize_t k, const double* rows, Finding* found,
                               double* spare) noexcept nogil
# The problem with A1 = 0 and b1 != 0.
cdef Outcome solve_linear(const Problem* p, Finding* found, double* spare) noexcept nogil

# FALLING along found.first, a vector of a null space, with found.second cleared. UNDECIDED if
# weight0 A0 + weight1 A1 curves upwards along it, as it may where it is tiny next to its norm.
cdef Outcome falls_if_flat(const Problem* p, double weight0, double weight1, Finding* found,
                           double* spare) noexcept nogil
