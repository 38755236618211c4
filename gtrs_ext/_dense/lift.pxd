# Keeps x from following the rounding errors of a matrix, by adding those to its diagonal.
#
# A matrix that is semidefinite but for its rounding then is so in truth. The answer to the lifted
# problem is an answer for data within rounding of the caller's. It replaces the plain one only if
# it is clearly shorter, and no worse than rounding explains.

from gtrs_ext._dense.types cimport DenseAnswer, DenseOptions, DenseProblem


cdef inline Py_ssize_t lift_room(Py_ssize_t n) noexcept nogil:
    return 2 * n * n + 5 * n


cpdef double lift_share(bint is_single) noexcept nogil
cpdef bint may_follow_rounding(double gamma, double terms0, double terms1, double constants1,
                               bint is_single0, bint is_single1) noexcept nogil
cpdef bint is_improvement(double plain_lift, double lift, double loss,
                          double rounding) noexcept nogil
cpdef bint is_slight(double lift, double gain, bint is_single) noexcept nogil

# For a batch: replaces x and its answer where that is an improvement. `room` is `lift_room` long.
cdef void solve_without_rounding(void* workspace, const DenseProblem* problem,
                                 const DenseOptions* options, const bint* is_single, double* x,
                                 DenseAnswer* answer, double* room) noexcept nogil
