from gtrs_ext._core.units cimport Units


cdef class Incumbent:
    cdef readonly object x, direction  # or None
    cdef readonly double fun, lower_bound, multiplier

    cpdef object offer(self, x, double fun, double multiplier)
    cpdef object replace(self, x, double fun, double multiplier, direction=*)
    cdef void forget_point(self) noexcept
    cpdef void raise_bound(self, double lower_bound) noexcept nogil
    cdef void forget_bound(self) noexcept nogil
    cdef int change_units(self, Units units) except -1
