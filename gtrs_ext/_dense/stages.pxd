from gtrs_ext._core.arena cimport Arena
from gtrs_ext._core.tolerances cimport Tolerance
from gtrs_ext._dense.problem cimport Progress
from gtrs_ext._dense.types cimport DenseAnswer, DenseProblem


cdef struct Request:
    Tolerance tolerance
    bint may_recentre
    const double* cancelled[2]  # the terms of b0 and b1 before the origin was moved; or NULL
    Progress* progress


cdef void solve_in_stages(const DenseProblem* given, Request request, double* x, double* direction,
                          DenseAnswer* answer, Arena spare) noexcept nogil
