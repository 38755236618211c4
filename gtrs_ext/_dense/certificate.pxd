from gtrs_ext._core.arena cimport Arena
from gtrs_ext._core.sums cimport Sum
from gtrs_ext._dense.problem cimport Candidate, Outcome, ScaledProblem


cdef struct Assessment:  # of a point x
    bint feasible
    bint closed  # feasible, with a gap that is tolerated
    bint rough  # cancellation has cost x or the gap digits, which a solve from x could regain
    bint singular  # the factor of A(gamma) has a pivot that may be rounding
    Sum value  # q0(x) - c0
    double gap  # q0(x) less the proved bound; infinite if none is proved
    double doubt  # the gap, of either sign, if only the rounding allowance closes it; else 0
    double violation
    double terms0  # |x|'|A0||x| + 2|b0|'|x|
    double terms1


# Polish found.x and found.gamma on the data of p, and say what is proved about them. The second
# works in twice the precision from the start, for a point that the first would only disturb.
cdef Assessment prove(const ScaledProblem* p, Outcome outcome, Candidate* found,
                      Arena spare) noexcept nogil
cdef Assessment prove_precisely(const ScaledProblem* p, Candidate* found,
                                Arena spare) noexcept nogil
# For a lower bound on q0 - c0 that has been proved in other coordinates. It leaves x as it is.
cdef Assessment prove_by_bound(const ScaledProblem* p, double* x, Sum bound, bint is_attained,
                               Arena spare) noexcept nogil
# In the hard case, writes the other point at which a null vector of A(gamma) through x meets the
# bound. False if there is none that seems to be a minimiser too.
cdef bint find_mirror(const ScaledProblem* p, const double* x, double gamma, double* mirror,
                      Arena spare) noexcept nogil
# Brings x within the bounds, as far as a small step can. Proves no bound.
cdef Assessment make_feasible(const ScaledProblem* p, double* x, Arena spare) noexcept nogil
# Whether side * (q1 - bound) > 0 everywhere, for the bound on that side and a z near the extreme.
cdef bint is_infeasible(const ScaledProblem* p, double side, double* z, Arena spare) noexcept nogil
