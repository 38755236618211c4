from gtrs_ext._factor.factor cimport Factor
from gtrs_ext._krylov.lanczos cimport Lanczos
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Weights
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._linalg.vectors cimport Vectors


cdef enum Finding:
    BOUNDED = 0  # `bound` is proved, and reaches the target
    DESCENT = 1  # the function falls under the target along `direction`
    CURVATURE = 2  # the matrix is not clearly definite along `direction`
    NO_VERDICT = 3
    FACTORISE = 4  # only between the Certifier's own methods


cdef class Certifier:
    cdef Problem problem
    cdef Factor factor
    cdef Matrix preconditioner  # or None
    cdef Py_ssize_t step_limit
    cdef double bound
    cdef double* direction
    cdef double sharpness  # how far a Ritz value must have settled, relative to its size

    cdef Vectors vectors
    cdef Point* x
    cdef Point z
    cdef bint moved  # z is in use, else x stands for it
    cdef double* residual
    cdef Weights weights
    cdef double target, value, rho  # value is the function at z, and rho is r'Pr

    cdef int attempt(self, Point* x, Weights weights, double target, double estimate) except -1
    cdef int measure(self, Matrix P) except -1 nogil
    cdef int refine(self, Matrix P, double mu, bint euclidean) except -1 nogil
    cdef int with_known(self, Matrix P, double mu, bint euclidean) except -1
    cdef int with_factor(self) except -1
    cdef int with_lanczos(self, double estimate) except -1
    cdef int find_curvature(self, Weights weights, Py_ssize_t limit) except -1
    cdef int converge(self, Lanczos run, double noise) except -1 nogil
