from gtrs_ext._core.arena cimport Arena
from gtrs_ext._core.sums cimport Sum
from gtrs_ext._dense.problem cimport ScaledProblem, Value


cdef enum Precision:  # what is evaluated in twice the working precision
    NEITHER
    CONSTRAINT  # as gamma would magnify the rounding errors of q1 beyond the allowed gap
    BOTH  # set by the caller, and then kept


cdef struct PrimalDual:  # a point and a multiplier
    double* x
    double gamma
    Precision precise
    double* g0  # A0 x + b0
    double* g1
    double* low0  # with BOTH, what rounding took from g0
    double* low1
    double* sizes0  # |A0||x| + |b0|
    double* sizes1  # what the error of g1 is relative to
    Value q0
    Value q1
    Sum value  # q0(x) - c0
    Sum level  # q1(x) - c1
    double* factor
    bint factored  # whether `factor` shows that A(gamma) is semidefinite


cdef PrimalDual new_pair(const ScaledProblem* p, double* x, double gamma, Precision precise,
                         Arena* spare) noexcept nogil
# After x has changed.
cdef void evaluate_pair(const ScaledProblem* p, PrimalDual* at) noexcept nogil

# The gap that rtol and atol allow; and the larger of that and the rounding allowance.
cdef double requested_gap(const ScaledProblem* p, const PrimalDual* at) noexcept nogil
cdef double tolerated_gap(const ScaledProblem* p, const PrimalDual* at) noexcept nogil
# q1(x) less the bound of gamma, or less the nearest feasible level if gamma = 0.
cdef double violation(const ScaledProblem* p, const PrimalDual* at, double gamma) noexcept nogil
# |g1|'|x|: rounding x changes q1 by up to eps times this.
cdef double sensitivity(const ScaledProblem* p, const PrimalDual* at) noexcept nogil
cdef bint is_on_bound(const ScaledProblem* p, const PrimalDual* at) noexcept nogil

# A(gamma), with its rounding errors added (way = 1) or subtracted (-1) on the diagonal.
cdef bint factorise(const ScaledProblem* p, PrimalDual* at, double way) noexcept nogil
# In the hard case gamma may lie just outside Gamma: this moves it in, towards gamma_hat.
cdef void factorise_nearby(const ScaledProblem* p, PrimalDual* at, double gamma_hat) noexcept nogil
# v <- A(gamma)^-1 v.
cdef void divide(const ScaledProblem* p, const PrimalDual* at, double* v) noexcept nogil
# Whether each entry of r = A(gamma) x + b(gamma) is a few roundings of its terms.
cdef bint is_stationary(const ScaledProblem* p, const PrimalDual* at, Arena spare) noexcept nogil
# r'A(gamma)^-1 r: how far the Lagrangian at x lies over its minimum.
cdef double loss(const ScaledProblem* p, const PrimalDual* at, Arena spare) noexcept nogil
# q0(x) less the bound that x and gamma prove.
cdef double dual_gap(const ScaledProblem* p, const PrimalDual* at, Arena spare) noexcept nogil

# Newton's method on A(gamma) x + b(gamma) = 0 and q1(x) = bound: until the residual is a rounding
# error; or with BOTH, for as long as the steps shrink. The second says if x reached its last digit.
cdef void polish(const ScaledProblem* p, PrimalDual* at, double gamma_hat,
                 Arena spare) noexcept nogil
cdef bint polish_precisely(const ScaledProblem* p, PrimalDual* at, double gamma_hat,
                           Arena spare) noexcept nogil
# Exact steps along A(gamma)^-1 g1, which costs the Lagrangian least, or else along g1.
cdef void step_to_bound(const ScaledProblem* p, PrimalDual* at, Arena spare) noexcept nogil
