from libc.stdint cimport int64_t


cdef struct Row:  # as in Result.history
    int64_t nit
    int64_t nmatvec
    double fun
    double lower_bound
    double multiplier
    double violation
    double residual


cdef class History:
    cdef object array
    cdef Row* rows
    cdef Py_ssize_t count, stride

    cdef int add(self, Row row) except -1 nogil
    cdef int allocate(self) except -1
    cdef object ending_with(self, Row last)
