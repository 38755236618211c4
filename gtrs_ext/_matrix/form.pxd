from gtrs_ext._matrix.matrix cimport Matrix


cdef class Form:
    cdef readonly Matrix A
    cdef readonly object b
    cdef readonly double c
    cdef readonly double least  # a value that q is known never to fall under, or -inf
    cdef public bint is_single  # its expanded matrix was rounded to single precision
    cdef readonly tuple squares  # Gram objects
    cdef readonly Form rest  # q less the squares; None if there are none, or nothing else

    cdef Form private(self)
    cdef Form in_units(self, units)
    cdef Form resized(self, int length, int size)


cdef double level_in(double level, int size) noexcept
