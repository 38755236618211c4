from libc.stdint cimport uint64_t

from gtrs_ext._linalg.vectors cimport Vectors
from gtrs_ext._matrix.maps cimport LinearMap
from gtrs_ext._matrix.matrix cimport Matrix


cdef struct Misfit:  # of a sum of squares at a point, with rho = Mx - y
    double value  # rho'W rho
    double square  # |rho|^2, with each entry weighted by the size of its row of W
    double data_square  # likewise of |M||x| + |y|


cdef class Gram(Matrix):
    cdef readonly LinearMap M
    cdef readonly object y  # or None for 0
    cdef readonly Matrix W  # or None for the identity
    cdef readonly double factor
    cdef readonly object units  # of the variables, or None for 1
    cdef object squared_columns  # the diagonal of M'WM once it is known; one list for all copies
    cdef uint64_t probed  # the fingerprint, if M or W is an operator
    cdef const double* y_entries
    cdef const double* unit_entries
    cdef Vectors by_column, by_row  # scratch, in a private copy

    cdef Gram copy(self)
    cdef int open_scratch(self) except -1
    cdef const double* outer(self, const double* v) noexcept nogil
    cdef const double* weigh(self, const double* u, int threads) except NULL nogil
    cdef int pull_back(self, const double* u, double* out, int threads) except -1 nogil
    cdef double weighted_square(self, const double* u) noexcept nogil
    cdef int evaluate(self, const double* x, bint homogeneous, bint precise, double* gradient,
                      Misfit* misfit, int threads) except -1 nogil
    cdef int measure_data(self, const double* x, const double* shaken, bint homogeneous,
                          Misfit* misfit, int threads) except -1 nogil
