# What the parts of the dense engine share: the problem, what is found out about it, tolerances.
#
# A last argument `spare` is the unused rest of the workspace.

from libc.float cimport DBL_EPSILON
from libc.math cimport NAN, fabs, isinf, sqrt

from gtrs_ext._core.arena cimport Arena
from gtrs_ext._core.tolerances cimport Tolerance
from gtrs_ext._dense.types cimport Coefficients, DenseOptions
from gtrs_ext._core.sums cimport Sum, accumulate


cdef enum:
    BLOCK = 256  # long sums are cut into blocks, so that their error does not grow with n


cdef struct Progress:
    const DenseOptions* options
    bint polls  # whether a step lasts long enough to ask for interruptions
    bint stopped
    Py_ssize_t steps


cdef struct ScaledProblem:
    Py_ssize_t n
    bint diagonal
    Coefficients q0
    Coefficients q1
    double lb
    double ub
    bint centred  # q1 is semidefinite, b1 = 0 = c1, and the bounds may be taken at their word
    double b0_terms  # the size of what cancelled in b0 when the origin was moved; else 0
    double b1_terms
    bint lopsided  # some coefficient is so small beside the others that a value may underflow
    bint q0_underflowed  # in the scaling
    bint q1_underflowed
    Tolerance tolerance
    double loose_gap  # allowed to an infimum that is not attained
    Progress* progress


cdef enum Outcome:
    MINIMISER  # x and gamma, yet to be certified
    SINGLE  # likewise, but the Lagrangian is best evaluated at `first`
    NOT_ATTAINED  # like SINGLE, with x within the loose gap
    ELIMINATED  # x is the minimiser over an affine set or a slab: no multiplier certifies it
    AT_EXTREME  # the bound is near or past q1's extreme, a minimum if gamma > 0, taken at x
    FALLING  # q0 is unbounded; `first` and `second` span the directions that showed it
    UNDECIDED


cdef struct Candidate:
    double* x
    double* first
    double* second
    double gamma
    double gamma_hat  # a multiplier with a definite A(gamma), or gamma if none is known


cdef struct Value:
    double value  # x'Ax + 2b'x, without c
    double terms  # |x|'|A||x| + 2|b|'|x|


# gradient = Ax + b and sizes = |A||x| + |b|. With a NULL b, that is the quadratic form alone.
cdef Value evaluate(const ScaledProblem* p, const double* A, const double* b, const double* x,
                    double* gradient, double* sizes) noexcept nogil
cdef Value evaluate_gradient(const ScaledProblem* p, const double* A, const double* b,
                             const double* x, double* gradient, Arena spare) noexcept nogil
cdef Value curvature(const ScaledProblem* p, const double* A, const double* v,
                     Arena spare) noexcept nogil
# x'Ax + 2b'x in twice the working precision, and the gradient rounded only once. Unless it is
# NULL, `low` gets what that rounding took.
cdef Sum evaluate_precisely(const ScaledProblem* p, const double* A, const double* b,
                            const double* x, double* gradient, double* low) noexcept nogil
cdef double row_sum_norm(Py_ssize_t n, const double* A) noexcept nogil
# Sets to 0 the entries that are rounding errors of `scale`. True if that changed any.
cdef bint drop_negligible(Py_ssize_t n, double* v, double scale) noexcept nogil


cdef inline double noise(const ScaledProblem* p) noexcept nogil:
    """A rank or a range is judged at this fraction of the terms before they cancel."""
    return 8 * DBL_EPSILON * (1 if p.diagonal else p.n)


cdef inline double doubt() noexcept nogil:
    """Over this fraction of its terms, a slope along a computed null vector is surely not 0.

    An eigenvalue of M'M at rounding level goes with slopes of up to sqrt(eps) in M'y.
    """
    return 2.0 ** -24


cdef inline double vanishing() noexcept nogil:
    """A size in scaled data: far under any rounding error, and far over what underflow can lose."""
    return 2.0 ** -800


cdef inline double tilt_of(double slope, double b_terms, double Az_terms) noexcept nogil:
    """A slope left on a null space at the minimiser z over the rest, relative to its terms.

    NaN if it is a fair share of b, and small only since a nearly null direction makes z huge.
    """
    if slope > sqrt(doubt()) * b_terms and slope <= doubt() * (b_terms + Az_terms):
        return NAN
    return slope / (b_terms + Az_terms) if slope else 0.0


cdef inline bint interrupted(const ScaledProblem* p) noexcept nogil:
    if p.progress.polls and not p.progress.stopped:
        p.progress.stopped = p.progress.options.interrupted(p.progress.options.context)
    return p.progress.stopped


cdef inline double clip(double value, double lower, double upper) noexcept nogil:
    return min(max(value, lower), upper)


cdef inline double unless_noise(double value, double level) noexcept nogil:
    return value if fabs(value) > level else 0.0


cdef inline double excess(Sum value, double c, double bound) noexcept nogil:
    """value + c - bound, rounded once."""
    if isinf(bound):
        return -bound
    accumulate(&value, c)
    accumulate(&value, -bound)
    return value.high + value.low
