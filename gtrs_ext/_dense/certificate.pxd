from gtrs_ext._dense.problem cimport Finding, Outcome, Problem


cdef struct Verdict:
    bint feasible
    bint closed
    double value  # q0(x) - c0
    double gap  # q0(x) less the proved bound; infinite if none is proved


# Polishes found.x and found.gamma on the data of p, and says what is proved about them.
cdef Verdict judge(const Problem* p, Outcome outcome, Finding* found, double* spare) noexcept nogil
# Brings x within the bounds, as far as a small step can. Proves no bound.
cdef Verdict make_feasible(const Problem* p, double* x, double* spare) noexcept nogil
# Whether side * (q1 - bound) > 0 everywhere, for the bound on that side and a z near the extreme.
cdef bint is_infeasible(const Problem* p, double side, double* z, double* spare) noexcept nogil
