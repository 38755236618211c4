from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Pencil, Storage, Weights
from gtrs_ext._linalg.vectors cimport Vectors


cdef enum LanczosVerdict:
    UNDECIDED = 0
    PROVED = 1  # no eigenvalue lies under mu, but for the failure probability
    EXPOSED = 2  # a Ritz value lies under mu, and so does an eigenvalue


cdef struct Ritz:
    double value
    double residual  # the norm of the Ritz pair's residual


cdef class Lanczos:
    cdef Pencil pencil
    cdef Weights weights
    cdef Matrix preconditioner  # or None
    cdef Vectors dual
    cdef const double* aside  # a unit vector to which the run is kept orthogonal; or NULL
    cdef list chunks  # storage for the start and the kept vectors, allocated as needed
    cdef double** slots
    cdef Py_ssize_t kept, allocated
    cdef Py_ssize_t early_steps  # that were taken with the pencil's first storage
    cdef readonly Py_ssize_t steps
    cdef readonly double norm  # the largest |alpha| + beta so far
    cdef double spread  # see `test`; 0 unless the start is random
    cdef object table
    cdef Py_ssize_t capacity
    cdef double* alpha
    cdef double* length  # length[0] is the start's, and length[j + 1] is beta_j
    cdef double* coefficients  # of a combination of the Lanczos vectors

    cdef double* start_vector(self) noexcept nogil
    cdef double* vector(self, Py_ssize_t j) noexcept nogil
    cdef double* dual_vector(self, Py_ssize_t j) noexcept nogil
    cdef int start(self, Weights weights) except -1 nogil
    cdef int start_random(self, Weights weights) except -1 nogil
    cdef int start_beside(self, Weights weights, const double* u) except -1 nogil
    cdef int normalise(self, Py_ssize_t j, double square) except -1 nogil
    cdef int recur(self, Py_ssize_t j, Storage storage) except -1 nogil
    cdef bint exhausted(self) noexcept nogil
    cdef int step(self) except -1 nogil
    cdef int grow(self) except -1
    cdef int add_slots(self) except -1
    cdef int test(self, double mu, double p, Py_ssize_t limit) except -1 nogil
    cdef Ritz ritz(self, bint highest) noexcept nogil
    cdef int expand(self, double* out) except -1 nogil
