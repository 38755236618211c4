# The arguments of the dense engine.

from gtrs_ext._core.claims cimport Status, Tolerance


cdef struct Coefficients:  # x'Ax + 2b'x + c, all finite
    const double* A  # symmetric, n * n in full; or the n entries of a diagonal
    const double* b
    double c


cdef struct DenseProblem:  # min q0(x) subject to lb <= q1(x) <= ub
    Py_ssize_t n
    bint diagonal
    Coefficients q0
    Coefficients q1
    double lb
    double ub


cdef struct DenseOptions:
    Tolerance tolerance
    # False for a projected problem. The caller then judges x itself, so OPTIMAL only means that x
    # was found; and each entry of A0 is taken to have the rounding errors of the largest.
    bint certify
    bint (*interrupted)(void* context) noexcept nogil  # asked between costly steps, unless NULL
    void* context


cdef struct DenseAnswer:
    Status status  # STOPPED if interrupted
    const char* message  # static text
    bint has_point
    bint has_direction
    bint is_attained  # false for an infimum that x only comes close to
    double fun
    double lower_bound
    double multiplier
    Py_ssize_t nit
    double allowance  # the rounding allowance if it alone closes the gap, and else 0
