from gtrs_ext._core.arena cimport Arena
from gtrs_ext._core.sums cimport Sum
from gtrs_ext._dense.problem cimport Evidence, Outcome, ScaledProblem


cdef struct Assessment:  # of a point x
    bint feasible
    bint closed  # feasible, with a gap that is tolerated
    bint rough  # cancellation has cost x or the gap digits, which a solve from x could regain
    Sum value  # q0(x) - c0
    double gap  # q0(x) less the proved bound; infinite if none is proved
    double allowance  # the rounding allowance if it alone closes the gap, and else 0
    double forgiven  # the gap, of either sign, that it then closes
    double terms0  # |x|'|A0||x| + 2|b0|'|x|
    double terms1


# Polish found.x and found.gamma on the data of p, and say what is proved about them. The second
# works in twice the precision from the start, for a point that the first would only disturb.
cdef Assessment judge(const ScaledProblem* p, Outcome outcome, Evidence* found,
                      Arena spare) noexcept nogil
cdef Assessment judge_precisely(const ScaledProblem* p, Evidence* found, Arena spare) noexcept nogil
# For a lower bound on q0 - c0 that has been proved in other coordinates. It leaves x as it is.
cdef Assessment judge_by_bound(const ScaledProblem* p, double* x, Sum bound, bint is_attained,
                               Arena spare) noexcept nogil
# Brings x within the bounds, as far as a small step can. Proves no bound.
cdef Assessment make_feasible(const ScaledProblem* p, double* x, Arena spare) noexcept nogil
# Whether side * (q1 - bound) > 0 everywhere, for the bound on that side and a z near the extreme.
cdef bint is_infeasible(const ScaledProblem* p, double side, double* z, Arena spare) noexcept nogil
