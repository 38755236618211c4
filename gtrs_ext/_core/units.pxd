cdef class Units:
    cdef readonly object x  # an array, or None for 1
    cdef readonly double q0, q1

    cdef Units times(self, Units other)
    cdef Units inverse(self)
    cpdef object inward(self, x)
    cdef object outward(self, x)
