from gtrs_ext._core.control cimport Control
from gtrs_ext._linalg.products cimport Layout


cdef class Ordering:
    cdef object array
    cdef Py_ssize_t* place  # of each variable
    cdef Py_ssize_t banded  # the variables in the band, which come first
    cdef Py_ssize_t width  # the band's subdiagonals
    cdef bint natural  # place[i] == i


cdef Ordering bordered_band(const Layout* A0, const Layout* A1, Py_ssize_t widest, Control control)
