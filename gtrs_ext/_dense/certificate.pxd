from gtrs_ext._dense.problem cimport Evidence, Outcome, ScaledProblem


cdef struct Assessment:
    bint feasible
    bint closed
    double value  # q0(x) - c0
    double gap  # q0(x) less the proved bound; infinite if none is proved


# Polishes found.x and found.gamma on the data of p, and says what is proved about them.
cdef Assessment judge(const ScaledProblem* p, Outcome outcome, Evidence* found,
                      double* spare) noexcept nogil
# Brings x within the bounds, as far as a small step can. Proves no bound.
cdef Assessment make_feasible(const ScaledProblem* p, double* x, double* spare) noexcept nogil
# Whether side * (q1 - bound) > 0 everywhere, for the bound on that side and a z near the extreme.
cdef bint is_infeasible(const ScaledProblem* p, double side, double* z,
                        double* spare) noexcept nogil
