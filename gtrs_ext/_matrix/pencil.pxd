from libc.stdint cimport uint64_t

from gtrs_ext._core.control cimport Control
from gtrs_ext._linalg.slices cimport Sliced
from gtrs_ext._linalg.vectors cimport Space, Vectors
from gtrs_ext._matrix.matrix cimport Matrix


cdef struct Weights:  # of A0 and A1, or of q0 and q1
    double of0
    double of1


cdef class Storage:
    cdef Matrix A0, A1
    cdef bint explicit
    cdef Sliced merged  # or None
    cdef Vectors summed  # the merged values at `summed_at`
    cdef Weights summed_at
    cdef Vectors scratch

    cdef int sum_values(self, Weights weights, int threads) except -1
    cdef int pair(self, const double* v, double* out0, double* out1, int threads) except -1 nogil
    cdef int apply(self, Weights weights, const double* v, double* out, Space space,
                   int threads) except -1 nogil


cdef class Pencil:
    cdef readonly Matrix A0, A1
    cdef readonly Control control
    cdef Space space
    cdef int threads  # for products
    cdef double work  # of a pair of products, in stored entries
    cdef bint explicit
    cdef Py_ssize_t products  # over all the runs that it has served
    cdef Py_ssize_t last_product  # the count at which the run stalls; 0 for none
    cdef Py_ssize_t tuning_product  # the count at which to `tune`
    cdef Storage storage, first_storage  # the same until `tune`
    cdef uint64_t fingerprint  # 0 until it is needed

    cdef int attach(self, Control control) except -1
    cdef int count(self) except -1 nogil
    cdef void expect_few_products(self) noexcept
    cdef int tune(self) except -1
    cdef int pair(self, const double* v, double* out0, double* out1) except -1 nogil
    cdef int apply(self, Weights weights, const double* v, double* out) except -1 nogil
    cdef int random_vector(self, double* out) except -1 nogil
    cdef int shake(self, const double* x, double* out) except -1 nogil
    cdef double norm(self, Weights weights) noexcept nogil
    cdef double noise(self, Weights weights) noexcept nogil
    cdef double diagonal_terms(self, Weights weights, Py_ssize_t i) noexcept nogil
    cdef double radius(self, Weights weights, Py_ssize_t i) noexcept nogil
    cdef double floor_of_terms(self, Weights weights) noexcept nogil
    cdef double floor(self, Weights weights) noexcept nogil
    cdef bint is_semidefinite(self, Weights weights) noexcept nogil
