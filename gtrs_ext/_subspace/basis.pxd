from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._subspace.projection cimport WIDE, Projection
from gtrs_ext._linalg.vectors cimport Vectors


cdef struct Products:  # the inner products that a pass over the basis can collect
    double candidate_with_gradient[2]
    double candidate_square
    double g1_square
    double with_columns[5 * WIDE]  # five rows of the basis's width: see `Basis.with_columns`


cdef class Basis:
    cdef Problem problem
    cdef Projection projection
    cdef Point* point
    cdef Vectors vectors
    cdef int width  # the most columns that outlast an iteration
    cdef int held  # columns in use, besides the candidate
    cdef double candidate_scale  # normalises the candidate; 0 if there is none
    cdef bint candidate_measured
    cdef Products products  # of the latest pass
    cdef double residual_square, g1_square  # at the iterate

    cdef double* column(self, int array, int j) noexcept nogil
    cdef double* candidate(self) noexcept nogil
    cdef double* with_columns(self, int row) noexcept nogil
    cdef void follow(self, Point* point) noexcept nogil
    cdef int restart(self) except -1 nogil
    cdef void sweep(self, void* context) noexcept nogil
    cdef void advance(self, bint measure_candidate) noexcept nogil
    cdef void refresh_residual(self) noexcept nogil
    cdef int precondition(self, Matrix P) except -1 nogil
    cdef int admit(self) except -1 nogil
    cdef int insert(self, const double* direction) except -1 nogil
    cdef void expand(self, const double* coefficients, double* out) noexcept nogil
    cdef int remultiply(self) except -1 nogil
