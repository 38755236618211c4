from gtrs_ext._linalg.vectors cimport Vectors
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Pencil, Weights


cdef class ConjugateGradients:
    cdef Pencil pencil
    cdef Weights weights
    cdef Matrix P  # or None
    cdef Vectors vectors
    cdef double* d
    cdef double* r  # r0 + A d
    cdef double* p  # the latest search direction
    cdef double* Ap
    cdef double* Pr
    cdef double square, rho, previous_rho  # r'r, r'Pr, and the latter a step before
    cdef double gain  # the fall of 2 r0'd + d'Ad by the latest step

    cdef int restart(self, Weights weights, Matrix P) except -1 nogil
    cdef int precondition(self) except -1 nogil
    cdef int step(self) except -1 nogil


cdef class ConjugateResiduals:
    cdef Pencil pencil
    cdef Weights weights
    cdef Matrix P
    cdef Vectors vectors
    cdef double* r
    cdef double curvature  # z'Az for z = Pr

    cdef int restart(self) except -1 nogil
    cdef int step(self, double* d) except -1 nogil
