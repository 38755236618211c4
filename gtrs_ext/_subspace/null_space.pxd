from gtrs_ext._factor.schedule cimport Schedule
from gtrs_ext._iterative.problem cimport Point, Problem
from gtrs_ext._matrix.matrix cimport Matrix
from gtrs_ext._matrix.pencil cimport Weights


cdef enum Stationarity:
    STATIONARY  # x + d is, for data within rounding of the caller's
    FALLS  # the function falls by more than the budget from x to x + d
    SLOPED  # what is left of the residual seems to lie in the null space
    UNCONVERGED


cdef class NullSpace:
    cdef Problem problem
    cdef Schedule schedule
    cdef Py_ssize_t step_limit
    cdef list probed  # the sizes of the rows of A0 and A1, where those have no entries to read
    cdef double drop  # see `find_stationary`

    cdef object row_sizes(self, Weights weights)
    cdef double terms_along(self, Weights weights, const double* u) except -1
    cdef Matrix preconditioner(self, Weights weights, Matrix other, Matrix metric)
    cdef int is_mostly_expanded(self, Weights weights) except -1
    cdef int is_semidefinite(self, Weights weights, Matrix metric) except -1
    cdef int find_stationary(self, Point* x, Weights weights, double budget, Matrix other,
                             double* d) except -1
    cdef int project(self, Weights weights, Matrix other, double* v, Py_ssize_t limit) except -1
