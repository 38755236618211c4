from gtrs_ext._matrix.matrix cimport Matrix


cdef class Factor(Matrix):
    cdef readonly double cost  # the work of a factorisation, in stored entries; `work` is a solve's
    cdef readonly double size  # the memory that it needs, in bytes

    cpdef int factorise(self, double weight0, double weight1, shifts) except -1


cdef class PythonFactor(Factor):
    cdef object back_end
