from gtrs_ext._core.control cimport Control
from gtrs_ext._krylov.lanczos cimport Lanczos


cdef class Eigenpair:
    cdef Lanczos run
    cdef Control control
    cdef double unit  # the caller's matrix is the run's times this
    cdef Py_ssize_t limit  # on the steps
    cdef double value, residual  # in the caller's units

    cdef double norm(self) noexcept nogil
    cdef double coarseness(self) noexcept nogil
    cdef int read(self, bint highest, double* vector) except -1
    cdef int find(self, bint highest, double* vector) except -1
    cdef int compare(self, double mu) except -1
    cdef int decide(self, double mu) except -1
