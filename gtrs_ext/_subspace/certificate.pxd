from gtrs_ext._factor.schedule cimport Margin, Schedule
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._krylov.conjugate cimport ConjugateGradients
from gtrs_ext._krylov.lanczos cimport Lanczos
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._subspace.null_space cimport NullSpace
from gtrs_ext._subspace.proofs cimport Proofs


cdef enum Finding:
    BOUNDED = 0  # `drop` is proved, and is within the budget
    DESCENT = 1  # the function falls by more than the budget along `direction`
    CURVATURE = 2  # the matrix is not clearly definite along `direction`
    NULL_SLOPE = 3  # the function seems to fall linearly along a null vector
    NO_VERDICT = 4
    FACTORISE = 5  # only between the Certifier's own methods


cdef inline bint is_good_floor(double floor, double estimate) noexcept nogil:
    """Whether a known bound on the least eigenvalue costs less than proving a better one."""
    return floor > 0 and floor > 1e-4 * estimate


cdef class Certifier:
    cdef Problem problem
    cdef Schedule schedule
    cdef Proofs proofs
    cdef NullSpace null_space
    cdef Py_ssize_t step_limit
    cdef double sharpness  # how far a Ritz value must have settled, relative to its size
    cdef bint may_deflate  # nothing has shown that the lowest eigenvalue has close neighbours
    cdef double next_estimate  # the second eigenvalue as the next attempt expects it; or 0

    # What the latest attempt was asked, and what it found.
    cdef Point* x
    cdef Weights weights
    cdef double budget
    cdef Matrix preconditioner  # or None
    cdef double drop
    cdef double* direction

    cdef ConjugateGradients solver  # its d is z - x, and its r the residual at z
    cdef bint moved  # d is in use; else z = x
    cdef double fall, rho  # L(x) - L(z), and r'Pr

    cdef void expect_gap(self, double next_estimate) noexcept nogil
    cdef int attempt(self, Point* x, Weights weights, double budget, double estimate,
                     Matrix preconditioner) except -1
    cdef bint is_strict(self, Weights weights) noexcept nogil
    cdef Margin margin(self, Weights weights) noexcept nogil
    cdef int measure(self, Matrix P) except -1
    cdef int descend(self, Matrix P, double mu, bint euclidean, bint may_factorise) except -1 nogil
    cdef int with_known(self, Matrix P, double mu, bint euclidean, bint may_factorise) except -1
    cdef double share_of_factor(self) noexcept
    cdef int with_factor(self, double floor, double estimate) except -1
    cdef int with_deflation(self, double next_estimate) except -1
    cdef int with_lanczos(self, Matrix P, double estimate, bint may_factorise) except -1
    cdef int with_null_space(self) except -1
    cdef int find_curvature(self, Weights weights, Py_ssize_t limit) except -1
    cdef int settle_ritz_value(self, Lanczos run, double noise, bint may_factorise) except -1 nogil
