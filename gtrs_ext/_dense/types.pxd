# The arguments of the dense engine.

from gtrs_ext._core.evidence cimport Findings, Reading
from gtrs_ext._core.tolerances cimport Tolerance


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
    # False for a projected problem. The caller then judges x itself, so MINIMUM only means that x
    # was found; and each entry of A0 is taken to have the rounding errors of the largest.
    bint certify
    bint (*interrupted)(void* context) noexcept nogil  # asked between costly steps, unless NULL
    void* context


cdef struct DenseAnswer:  # its evidence, but for the vectors
    Findings findings
    Reading reading  # of x, which for EMPTY is the witness
    bint has_point  # x is feasible
    bint has_direction
    bint has_other  # `direction` holds a second minimiser, which the rule accepts as it does x
    Py_ssize_t nit
