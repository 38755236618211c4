from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._subspace.projection cimport HELD, Projection
from gtrs_ext._linalg.vectors cimport Vectors


cdef struct Products:  # the inner products that a pass over the basis can collect
    double guest_with[3][HELD]  # w with the columns of V, A0 V and A1 V
    double guest_with_gradient[2]
    double guest_square
    double gradient_with[2][HELD]  # g_i with the columns of V
    double g1_square


cdef class Basis:
    cdef Problem problem
    cdef Projection projection
    cdef Point* point
    cdef Vectors vectors
    cdef int held  # columns in use, besides the guest
    cdef double guest_scale  # normalises the guest; 0 if there is none
    cdef bint guest_measured
    cdef Products products  # of the latest pass
    cdef double residual_square, g1_square  # at the iterate

    cdef double* column(self, int array, int j) noexcept nogil
    cdef double* guest(self) noexcept nogil
    cdef int restart(self) except -1 nogil
    cdef void sweep(self, void* context) noexcept nogil
    cdef void advance(self, bint measure_guest) noexcept nogil
    cdef void stand(self) noexcept nogil
    cdef int precondition(self, Matrix P) except -1 nogil
    cdef int admit(self) except -1 nogil
    cdef int insert(self, const double* direction) except -1 nogil
    cdef void expand(self, const double* coefficients, double* out) noexcept nogil
    cdef int remultiply(self) except -1 nogil
