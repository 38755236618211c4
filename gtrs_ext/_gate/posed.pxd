from gtrs_ext._core.sums cimport Sum
from gtrs_ext._matrix.form cimport Form


cdef class PosedValue:
    cdef Sum total
    cdef readonly object x
    cdef readonly object gradient  # half of it
    cdef object low  # what rounding took from `gradient`
    cdef readonly double misfit  # the weighted length of all residuals Mx - y
    cdef readonly double allowance  # for the rounding of the form as it was posed, and for noise
    cdef readonly double noise  # what the operators' noise may have done to the value

    cpdef double excess(self, double bound) noexcept
    cpdef bint is_within(self, double lb, double ub) noexcept


cdef class Posed:
    cdef readonly Form form
    cdef readonly Form rest  # the terms that are not sums of squares, or None
    cdef readonly list weights  # for each sum of squares, the bounding diagonal of W, or None for I
    cdef list columns  # and the squared lengths of its weighted columns
    cdef readonly object rest_sizes  # the bounding diagonal of the rest's matrix
    cdef readonly object sizes  # the diagonal that the terms of A would have if none cancelled
    cdef readonly object matrix_noise  # a bounding diagonal of the error in the rest's A, or None
    cdef readonly object column_noise  # the squared errors of the weighted columns, or None
    cdef readonly double work  # of a product with every M
    cdef Py_ssize_t n, rows

    cpdef PosedValue at(self, x, bint precise=*, bint homogeneous=*, int workers=*)
    cdef int add_squares(self, PosedValue out, Py_ssize_t index, bint precise, bint homogeneous,
                         int workers) except -1
    cdef int add_rest(self, PosedValue out, bint precise, bint homogeneous, int workers) except -1
    cpdef object margins(self, double growth)
