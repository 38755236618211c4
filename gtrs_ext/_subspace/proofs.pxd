from gtrs_ext._matrix.pencil cimport Pencil, Weights


cdef class Proofs:
    cdef Pencil pencil
    cdef list proved  # (gamma, mu)
    cdef Py_ssize_t tests  # the randomised tests that all runs so far have made
    cdef double failure_probability  # the largest of those runs'

    cdef int begin_run(self) except -1
    cdef void end_run(self) noexcept
    cdef int add(self, double gamma, double mu) except -1
    cdef double floor(self, Weights weights) except? -1
